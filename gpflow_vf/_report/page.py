"""The report: one HTML file that needs no other, no script and no network."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from .._storage.paths import local_path, replacing
from .assessment import Assessment, assess
from .omissions import omissions
from .sensitivity import Sensitivity, sensitivity, tied_inputs
from .slices import along
from .subject import Subject
from .verdict import grade, judge, percent

_MOST_SECTIONS, _OPEN_SECTIONS = 8, 3
_MOST_SHARES, _MOST_SLICES = 8, 3
_MOST_OMISSIONS = 200
_ROUGH_SAMPLE = 256


@dataclass(frozen=True)
class _Page:
    """The path of a written report, which a notebook shows as the page."""

    _path: Path
    _text: str = field(repr=False)

    def __fspath__(self) -> str:
        return str(self._path)

    __repr__ = __fspath__

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        return (
            f'<iframe sandbox title="Report" srcdoc="{html.escape(self._text)}" '
            'style="width: 100%; height: 48rem; border: 0"></iframe>'
        )


def write_report(model: Any, path: str | os.PathLike[str]) -> os.PathLike[str]:
    """Write one self-contained HTML page on how far to trust a fitted model.

    It shows each top-level row predicted from the others, the coverage of the intervals, the gain
    over a new model of the top level alone, Sobol indices, slices, and the rows that were left out.
    It needs the `plot` extra. A blackbox is run at the top level's inputs only. An existing file is
    replaced whole or not at all.

    Returns:
        The path, which a notebook shows as the page.
    """
    subject, path = Subject(model), local_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, but a report is one file. Add a file name.")
    try:
        import jinja2  # noqa: F401
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError("Reports need the plot extra: pip install matplotlib jinja2.") from error
    return write_page(subject, assess(subject), path)


def write_page(
    subject: Subject, assessment: Assessment, path: Path, notes: Sequence[str] = ()
) -> _Page:
    """Write the page of a model that has been assessed. `notes` tell how its runs were read."""
    import jinja2

    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters["percent"] = percent
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    text = templates.from_string(template).render(_contents(subject, assessment, notes))
    with replacing(path) as file:
        file.write(text.encode("utf-8", "replace"))
    return _Page(path, text)


def _contents(subject: Subject, assessment: Assessment, notes: Sequence[str]) -> dict[str, Any]:
    names, levels = subject.outputs, range(len(subject.levels))
    outputs = [
        {"name": name, "score": score, "alone": alone, "grade": grade(score)}
        for name, score, alone in zip(names, assessment.scores, assessment.alone, strict=True)
    ]
    if len(outputs) > _MOST_SECTIONS:
        outputs = [outputs[p] for p in assessment.worst_first]
    if logged := ", ".join(names[p] for p in subject.log_outputs):
        notes = [*notes, f"Taken by the logarithm: {logged}."]
    *cheap, expensive = (len(Y) for _, Y in subject.levels)
    runs = f"{expensive:,} expensive and {sum(cheap):,} cheap" if cheap else f"{expensive:,}"
    shown = _shown(assessment)
    shares = sensitivity(subject, shown)
    return {
        "title": f"Surrogate of {_named(names, 3, 'outputs')}",
        "subtitle": f"From {runs} runs over {_named(subject.inputs, 8, 'inputs')}",
        "verdict": judge(subject, assessment),
        "compared": any(assessment.alone),
        "refitted": assessment.refitted,
        "outputs": outputs,
        "sections": _sections(subject, assessment, shown, shares),
        "open_sections": _OPEN_SECTIONS,
        "input_count": len(subject.inputs),
        "caveat": _caveat(subject, shares),
        "centre": subject.origins.row(levels[-1], subject.central_row),
        "omissions": omissions(subject, _MOST_OMISSIONS),
        "levels": [subject.describe_level(t) for t in levels],
        "notes": list(notes),
        "inputs": [(name, subject.describe_input(d)) for d, name in enumerate(subject.inputs)],
    }


def _named(names: list[str], most: int, kind: str) -> str:
    return ", ".join(names) if len(names) <= most else f"{len(names)} {kind}"


def _shown(assessment: Assessment) -> list[int]:
    """Return the outputs that get pictures: all, or some from the worst to the best."""
    scores = assessment.scores
    if len(scores) <= _MOST_SECTIONS:
        return list(range(len(scores)))
    ranked = [p for p in assessment.worst_first if scores[p]] or [0]
    places = np.linspace(0, len(ranked) - 1, min(_MOST_SECTIONS, len(ranked)))
    return [ranked[round(place)] for place in places]


def _sections(
    subject: Subject, assessment: Assessment, shown: list[int], shares: Sensitivity
) -> list[dict[str, Any]]:
    """Return the pictures and the Sobol indices of each output that is shown."""
    from . import figures

    ranks = np.argsort(-shares.total, axis=1, kind="stable").tolist()
    main = [[d for d in ranked if subject.varies(d)][:_MOST_SLICES] for ranked in ranks]
    cuts = {d: along(subject, d) for d in set().union(*main)}

    def section(k: int, p: int) -> dict[str, Any]:
        name, score, logged = subject.outputs[p], assessment.scores[p], p in subject.log_outputs
        own, left_out = [cuts[d] for d in main[k]], assessment.left_out if score else None
        pictures = figures.slices(own, p, name, logged) if own else []
        return {
            "name": name,
            "grade": grade(score),
            "logged": logged,
            "parity": left_out and figures.parity(left_out, p, name, logged),
            "coverage": left_out and figures.coverage(left_out, assessment.left_out_alone, p),
            "shares": [
                (subject.inputs[d], shares.alone[k, d], shares.total[k, d])
                for d in ranks[k][:_MOST_SHARES]
            ],
            "slices": [(cut.name, picture) for cut, picture in zip(own, pictures, strict=True)],
        }

    with figures.own_style():
        return [section(k, p) for k, p in enumerate(shown)]


def _caveat(subject: Subject, shares: Sensitivity) -> str:
    """Say what makes the Sobol indices unsure, if anything."""
    said = []
    if tied := tied_inputs(subject):
        said.append(
            f"The runs hardly vary {tied[0]} apart from {tied[1]}, so read these with care."
        )
    if shares.samples < _ROUGH_SAMPLE:
        said.append(f"They are rough, from {shares.samples} samples for each input.")
    return " ".join(said)
