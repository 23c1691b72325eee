"""Weighing a level's forms by their evidence."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._numerics.linalg import LOG_2PI
from . import search
from .likelihood import Likelihood, Sample
from .newton import Optimum, inverse_root
from .space import Form, Space

# A link that trails the best by more nats than this is not tried with every kernel.
_WITHIN_REACH = 8.0
# No kernel is the true one, and the evidence between them is then surer than it should be. Only
# this share of it counts. That between links counts in full, or a useless level would leak in.
_TEMPER = 0.5


class Candidate(NamedTuple):
    """A form at the mode of its marginal loss, and its log evidence times its prior odds."""

    form: Form
    optimum: Optimum
    evidence: float

    @staticmethod
    def of(loss: Likelihood, optimum: Optimum) -> "Candidate":
        """Integrate around the optimum by Laplace's method."""
        if not np.isfinite(optimum.loss):
            return Candidate(loss.form, optimum, -np.inf)
        root = inverse_root(optimum.curvature)
        volume = np.linalg.slogdet(root)[1] + len(root) * LOG_2PI / 2
        # Whether the level below matters at all is an even bet, however many links there are.
        links = sum(link is not None for link in loss.space.links)
        odds = 0.0 if loss.form.link is None else -np.log(links)
        evidence = volume + loss.solved(optimum.z).tilt - optimum.loss
        return Candidate(loss.form, optimum, evidence + odds)


def weights(candidates: Sequence[Candidate]) -> np.ndarray:
    """Return the probability of each candidate."""
    evidence = np.maximum([candidate.evidence for candidate in candidates], -1e300)
    result = softmax(evidence)
    for link in {candidate.form.link for candidate in candidates}:
        same = np.array([candidate.form.link is link for candidate in candidates])
        result[same] = result[same].sum() * softmax(_TEMPER * evidence[same])
    return result


def reweighed(before: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Return probabilities [J] after more `evidence` [J]."""
    with np.errstate(divide="ignore"):
        return softmax(np.log(before) + _TEMPER * evidence)


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Put the heaviest first."""
    return sorted(candidates, key=lambda candidate: -candidate.evidence)


def _fitted(space: Space, form: Form, sample: Sample, near: Candidate) -> Candidate:
    """Fit a form from the optimum of a similar one, and from a fresh start."""
    loss, z = Likelihood(space, form, sample, marginal=True), near.optimum.z
    starts = [z, search.start(loss, z, 0.0, 1e-4)]
    return Candidate.of(loss, search.race(loss, starts, finalists=2))


def weighed(space: Space, sample: Sample, plain: Candidate) -> list[Candidate]:
    """Return the forms that the user left open, heaviest first, given the plain one."""
    found = {plain.form: plain}

    def best(link: object) -> Candidate:
        return ranked(c for form, c in found.items() if form.link is link)[0]

    def add(form: Form, near: Candidate) -> None:
        if form not in found:
            found[form] = _fitted(space, form, sample, near)

    for kernel in space.kernels:
        add(plain.form._replace(kernel=kernel), plain)
    leader = best(plain.form.link)
    for link in space.links:
        add(leader.form._replace(link=link), leader)
        add(plain.form._replace(link=link), plain)
    for link in space.links:
        if best(link).evidence > ranked(found.values())[0].evidence - _WITHIN_REACH:
            for kernel in space.kernels:
                add(Form(kernel, link), best(link))
    return ranked(found.values())


def error_alone(space: Space, sample: Sample, known: Sequence[Candidate]) -> np.ndarray:
    """Return the leave-one-out errors [N, P] of the best form that ignores the levels below."""
    found = {c.form.kernel: c for c in known if c.form.link is None}
    for kernel in space.kernels:
        if kernel not in found:
            near = ranked(found.values() or known)[0]
            found[kernel] = _fitted(space, Form(kernel, None), sample, near)
    best = ranked(found.values())[0]
    return Likelihood(space, best.form, sample, marginal=True).left_out(best.optimum.z).errors
