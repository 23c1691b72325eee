"""A few plain sentences on whether to trust a model, and what would help."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from .assessment import Assessment, Score
from .subject import Subject

# The largest RRMS of a model that is called accurate, and of one that is called a rough guide.
_ACCURATE, _ROUGH = 0.15, 0.5
_CLEAR_GAIN = 1.2  # leave-one-out errors of few rows differ by this factor by chance
# The hyperparameters saw the rows that are left out, which matters with fewer rows than this.
_FEW_ROWS, _FEW_ROWS_PER_INPUT, _MANY_ROWS = 10, 3, 50
# Intervals are too narrow if they hold less than this, and chance would rarely explain it.
_LOW_COVERAGE, _RARELY = 0.9, 0.05
_MOST_NAMED = 3


class Verdict(NamedTuple):
    """A `grade` of "good", "fair", "poor" or "unknown", and the reasons."""

    grade: str
    headline: str
    sentences: list[str]


def grade(score: Score | None) -> str:
    """Grade one output."""
    if score is None:
        return "unknown"
    if score.error > _ROUGH:
        return "poor"
    return "fair" if score.error > _ACCURATE or _too_narrow(score) else "good"


def _too_narrow(score: Score) -> bool:
    """Say whether the 95% intervals missed clearly more rows than they should."""
    return score.coverage < _LOW_COVERAGE and binom.cdf(score.inside, score.rows, 0.95) < _RARELY


def percent(share: float) -> str:
    """Write a share with two digits."""
    if not share < 10:
        return "over 1,000%"
    return "under 0.01%" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):,g}%"


def judge(subject: Subject, assessment: Assessment) -> Verdict:
    """Sum up the scores of all outputs."""
    scores = {p: score for p, score in enumerate(assessment.scores) if score is not None}
    if not scores:
        reason = "A check needs at least three expensive runs whose results differ. Add some."
        return Verdict("unknown", "This model cannot be checked yet.", [reason])
    rows = min(score.rows for score in scores.values())
    categories = sum(map(len, subject.categories.values()))
    unknowns = _FEW_ROWS_PER_INPUT * len(subject.numeric) + categories
    few = rows < min(max(_FEW_ROWS, unknowns), _MANY_ROWS)
    sentences = [_accuracy(subject, scores), _intervals(subject, scores)]
    if unchecked := [p for p in range(len(subject.outputs)) if p not in scores]:
        sentences.append(f"Too few results differ to check {_names(subject, unchecked)}.")
    helped, gain = _gain(subject, assessment, scores)
    sentences += gain
    if few:
        sentences.append(
            f"With only {rows} expensive runs, these figures are uncertain and may be too good."
        )
    if not assessment.at_new_inputs:
        sentences.append(
            "Cheap runs at the same inputs stayed in, so errors at wholly new inputs may be larger."
        )
    if wrong := sum(int(mask.any(axis=1).sum()) for mask in subject.discounted):
        runs = (
            "One run looks wrong, and is" if wrong == 1 else f"{wrong:,} runs look wrong, and are"
        )
        sentences.append(f"{runs} left out of the fit and of these figures.")
    doubts = few or not assessment.at_new_inputs or bool(subject.discounted[-1].any())
    overall, headline = _headline(subject, scores, doubts)
    if overall != "good":
        sentences.append(_advice(subject, scores, helped))
    return Verdict(overall, headline, sentences)


def _headline(subject: Subject, scores: dict[int, Score], doubts: bool) -> tuple[str, str]:
    poor, fair = ([p for p, s in scores.items() if grade(s) == g] for g in ("poor", "fair"))
    if poor:
        which = f" for {_names(subject, poor)}" if len(poor) < len(scores) else ""
        return "poor", f"Do not rely on this model{which} yet."
    if rough := [p for p in fair if scores[p].error > _ACCURATE]:
        if len(rough) < len(scores):
            return "fair", f"This model is only a rough guide to {_names(subject, rough)}."
        return "fair", "Use this model as a rough guide only."
    if fair:
        return "fair", "This model is accurate, but too sure of itself."
    if doubts:
        return "fair", "This model looks accurate, but confirm it with a few more runs."
    return "good", "This model can be trusted for designs like its runs."


def _accuracy(subject: Subject, scores: dict[int, Score]) -> str:
    ranked = sorted(scores, key=lambda p: scores[p].error)
    (best, low), (worst, high) = ((subject.outputs[p], scores[p]) for p in (ranked[0], ranked[-1]))
    start = "Predicting each expensive run from the others, it is typically off by"
    if len(scores) == 1:
        return f"{start} {low.rms:.2g}, which is {percent(low.error)} of the spread of {best}."
    return (
        f"{start} {percent(low.error)} of the spread for its best output, {best}, and by "
        f"{percent(high.error)} for its worst, {worst}."
    )


def _intervals(subject: Subject, scores: dict[int, Score]) -> str:
    inside, rows = np.sum([(score.inside, score.rows) for score in scores.values()], axis=0)
    held = f"Its 95% intervals held {inside:,} of {rows:,} results"
    if narrow := [p for p, score in scores.items() if _too_narrow(score)]:
        which = f" for {_names(subject, narrow)}" if len(scores) > 1 else ""
        return f"{held}, and are too narrow{which}."
    return f"{held}."


def _gain(
    subject: Subject, assessment: Assessment, scores: dict[int, Score]
) -> tuple[bool, list[str]]:
    """Return whether the cheap runs helped, and a sentence on it if there are any."""
    # Anyone can reach an error of 1, with the average, so what is worse counts as that.
    pairs = [(alone.error, scores[p].error) for p in scores if (alone := assessment.alone[p])]
    gains = [min(alone, 1.0) / np.clip(error, 1e-16, 1.0) for alone, error in pairs]
    if not gains:
        return False, []
    gain, which = float(np.median(gains)), " for the median output" if len(gains) > 1 else ""
    if gain > _CLEAR_GAIN:
        times = f"{float(f'{gain:.2g}'):,.10g}" if gain < 1e4 else "over 10,000"
        return True, [f"The cheap runs cut the error {times} times{which}."]
    if gain < 1 / _CLEAR_GAIN:
        return False, [f"The expensive runs alone did better than with the cheap ones{which}."]
    return False, [f"The cheap runs made little difference{which}."]


def _advice(subject: Subject, scores: dict[int, Score], helped: bool) -> str:
    if subject.model.num_levels > 1 and not helped:
        return "More expensive runs would help most, or a cheap solver that follows them closer."
    unexplained = float(np.sqrt(np.max(subject.model.unexplained_variance)))
    if unexplained > max(score.error for score in scores.values()) / 2 > _ACCURATE / 2:
        return "More base points may help, as the present ones miss much of the detail."
    return "More runs would help, and gpflow-vf suggest says where to make them."


def _names(subject: Subject, outputs: list[int]) -> str:
    *names, last = (subject.outputs[p] for p in outputs)
    if len(outputs) > _MOST_NAMED:
        return f"{len(outputs)} of its {len(subject.outputs)} outputs"
    return f"{', '.join(names)} and {last}" if names else last
