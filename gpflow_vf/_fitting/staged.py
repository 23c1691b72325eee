"""The paper's fit: one level after another, each given the posterior of those below.

The likelihood has several optima, and a subsample can prefer the wrong one. So for each level:

1. Starts of the plain form race on a small sample: the present values, and others that span long
   to short lengthscales and little to much noise.
2. The other forms start from the best so far, and from typical values.
3. The sample grows, for the best form and at first a close second. Each stage scans a common factor
   on the lengthscales, and the noise, and then descends.
4. A Nystrom level, or an additive kernel, stops growing early. All rows enter the posterior.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .._data.dataset import LevelData
from .._posteriors.approximation import Approximation
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan
from .._prior import roles
from .._prior.forms import KernelForm
from .._prior.level import Level, settled
from .._prior.priors import Sizes
from . import metric, neighbours, search, wrong_rows
from .base_points import fit_to_base_points
from .candidates import Candidate, ranked, weighed, weights
from .gaps import gap_polynomials
from .likelihood import Likelihood, Sample
from .space import Space, leaves_kernel, make_plain

# Many starts and forms are tried on a sample this small; it then grows by at most this factor at
# a time. Up to `FEW_ROWS` are not worth a second stage.
_FIRST_ROWS, _GROWTH = 200, 3.0
FEW_ROWS = 300
# An approximated level is fitted exactly on as many rows as it has base points, within these.
_SUBSAMPLE_LIMITS = (1000, 2000)
# The second-best form goes on to the second stage if it trails by fewer nats per value than this.
_CLOSE = 0.05
# Nats by which independent noise must beat shared noise.
_EVIDENCE_FOR_INDEPENDENT = 2.0
# A refit drops the forms that are less probable than this.
_UNLIKELY = 0.01


def sample_sizes(rows: int) -> list[int]:
    """Return the growing sample sizes that end at `rows`."""
    if rows <= FEW_ROWS:
        return [rows]
    stages = int(np.ceil(np.log(rows / _FIRST_ROWS) / np.log(_GROWTH)))
    return [round(size) for size in np.geomspace(_FIRST_ROWS, rows, stages + 1)]


def too_few(level: Level, data: LevelData) -> bool:
    """Say whether rho and the mean pass through the rows, which then say nothing of the rest.

    The kernel then keeps its start values as its own parameters.
    """
    linear = [*roles.parameters(level.rho), *roles.parameters(level.mean_function)]
    values = len(data.informative) * data.scaling.scale.shape[1]
    return values <= sum(p.shape.num_elements() for p in linear if p.trainable)


def space_of(
    levels: Sequence[Level],
    sizes: Sequence[Sizes],
    t: int,
    keep_form: bool,
    hold: Sequence[Any] = (),
    search: bool = True,
) -> Space:
    """Return the space of level t without the parts `hold`, or any that a lower level has too."""
    held = [p for part in (*levels[:t], *hold) for p in roles.parameters(part)]
    return Space(levels[t], sizes[t], held, keep_form, search)


def space_for_draws(
    levels: Sequence[Level], sizes: Sequence[Sizes], data: LevelData, search: bool
) -> Space:
    """Return the top level's space. One row would only hand back the priors of rho and the mean."""
    top = levels[-1]
    hold = [top.rho, top.mean_function] if len(data.informative) == 1 else []
    return space_of(levels, sizes, data.level, too_few(top, data) or not search, hold)


class Outcome(NamedTuple):
    """How the fit of a level went.

    Attributes:
        loss, z: the chosen form's loss on the last sample, and its optimum.
        weighed: the forms that were weighed, heaviest first; empty if there was no search.
        base_points: [M, D], if the level has any.
        discounted: the rows that were left out as wrong.
        neighbours: what held-out rows made of them, if they were tried.
    """

    loss: Likelihood
    z: np.ndarray
    weighed: list[Candidate]
    converged: bool
    seconds: float
    base_points: np.ndarray | None
    discounted: np.ndarray
    suspect_row: int | None
    neighbours: neighbours.Choice | None


class Start(NamedTuple):
    """What a refit takes from the last `Outcome` of a level."""

    weighed: list[Candidate]
    discounted: np.ndarray


@dataclass
class StagedFit:
    """One run of the fit. It assigns the parameters of `levels`.

    Attributes:
        plan: its rows shrink by those that are discounted.
        chain: conditioned on the levels fitted so far.
        undecided: per level, whether the fit chooses between shared and independent noise.
        search: whether to weigh forms, or to fit the plain one.
        discount: whether to look for wrong rows.
        starts: per level, if this is a refit, which tries no other forms and no other starts.
    """

    levels: Sequence[Level]
    sizes: Sequence[Sizes]
    plan: Plan
    chain: Chain
    undecided: Sequence[bool]
    approximation: Approximation | None
    search: bool
    discount: bool
    rng: np.random.Generator
    bar: tqdm
    starts: Sequence[Start] = ()

    def fit_level(self, t: int) -> Outcome:
        """Fit level t and condition on it."""
        started, data = time.perf_counter(), self.plan.dataset.levels[t]
        order = self.rng.permutation(data.informative)
        approximation = self.approximation if self.plan.approximated[t] else None
        if approximation is not None:
            order = order[: int(np.clip(approximation.count, *_SUBSAMPLE_LIMITS))]
        far = wrong_rows.far_out(data, self.sizes[t].variance) if self.discount else order[:0]
        space = self._prepared(t, order[~np.isin(order, far)])
        weigh = self.search and space.proper
        again = self._again(space, t, order, weigh) if self.starts else None
        candidates, rows, wrong = again or self._stages(space, t, order, far, weigh)
        if not np.isin(far, rows).any():  # the rest of a large table is like its sample
            wrong = np.union1d(wrong, far)
        wrong = data.with_copies(wrong)
        self.plan = self.plan.without(t, wrong)

        loss = Likelihood(space, candidates[0].form, self._sample(t, rows), marginal=False)
        best = candidates[0].optimum
        if len(order) <= FEW_ROWS:  # a marginal loss, and a rough optimum, did for the weighing
            best = search.polish(loss, best.z, 2e-3)
        suspect = wrong_rows.suspect(loss, best.z)
        loss, z = search.released(loss, best.z)
        space.write(loss.form, loss.in_effect(z), loss.solved(z).constant, loss.value(z).floor)

        base = self._base_points(approximation, t, loss, best.z) if approximation else None
        if weigh and leaves_kernel(space.level):
            kernel = space.level.kernel
            kernel.gaps.assign(gap_polynomials(kernel, data[rows].X, space.sizes))
        near = self._condition(t, base, approximation)
        return Outcome(
            loss=loss,
            z=z,
            weighed=candidates if weigh else [],
            converged=best.converged,
            seconds=time.perf_counter() - started,
            base_points=base,
            discounted=wrong,
            suspect_row=None if suspect is None else int(rows[suspect]),
            neighbours=near,
        )

    def _prepared(self, t: int, rows: np.ndarray) -> Space:
        """Undo what an earlier fit added to level t, learn its metric, and return its space."""
        level = self.levels[t]
        level._slopes.assign(1.0)
        if not self.search:
            make_plain(level)
        few = too_few(level, self.plan.dataset.levels[t])
        if leaves_kernel(level):
            level.kernel.gaps.assign(0 * level.kernel.gaps)
            if self.search and not (self.starts or few) and metric.has_metric(level.kernel):
                sample = self._sample(t, rows[: metric.ROWS])
                metric.learn(level.kernel, t and self.levels[t - 1].kernel, sample, self.sizes[t])
        hold = [level.kernel, *level.common_lengthscales, level.noise_variance] if few else []
        return space_of(self.levels, self.sizes, t, few, hold, self.search)

    def _base_points(
        self, approximation: Approximation, t: int, loss: Likelihood, z: np.ndarray
    ) -> np.ndarray:
        self._show(f"level {t}, base points")
        z = loss.in_effect(z)
        return fit_to_base_points(
            loss.space, loss.form, z, self.chain, self.plan, approximation, t, self.rng
        )

    def _condition(
        self, t: int, base: np.ndarray | None, approximation: Approximation | None
    ) -> neighbours.Choice | None:
        self._refresh(t)
        self._show(f"level {t}, all rows")
        steps, spans = self.plan.level_steps(t, base), self.sizes[t].spans
        self.chain, near = neighbours.conditioned(
            self.chain, steps, approximation, spans, self.search, self.rng
        )
        self.bar.update()
        return near

    def _again(
        self, space: Space, t: int, order: np.ndarray, weigh: bool
    ) -> tuple[list[Candidate], np.ndarray, np.ndarray] | None:
        """Like `_stages`, by descent from the last optima; None if those do not serve."""
        last, wrong = self.starts[t]
        starts = [(space.plain, space.read())]
        if last:
            likely = np.flatnonzero(weights(last) >= min(_UNLIKELY, weights(last)[0]))
            starts = [(last[i].form, last[i].optimum.z) for i in likely]
        if bool(last) != weigh or len(starts[0][1]) != space.size:
            return None
        additive = any(form.kernel is KernelForm.ADDITIVE for form, _ in starts)
        most = max(
            _SUBSAMPLE_LIMITS[0], len(order) / np.sqrt(1 + additive * len(space.sizes.spans))
        )
        rows = np.sort(order[~np.isin(order, wrong)][: int(most)])
        sample, marginal = self._sample(t, rows), weigh and len(rows) <= FEW_ROWS
        pairs = ((Likelihood(space, form, sample, marginal), z) for form, z in starts)
        found = ranked(Candidate.of(loss, search.polish(loss, z)) for loss, z in pairs)
        return (found, rows, wrong) if np.isfinite(found[0].optimum.loss) else None

    def _stages(
        self, space: Space, t: int, order: np.ndarray, far: np.ndarray, weigh: bool
    ) -> tuple[list[Candidate], np.ndarray, np.ndarray]:
        """Fit on more and more of the rows `order`; return the forms, their rows and the wrong."""
        first, *later = sample_sizes(len(order))
        if t and self.undecided[t - 1]:
            self._share(t - 1, True)
        rows, wrong = self._screened(space, t, order[:first], far, None)
        candidates = self._first_stage(space, t, rows, weigh)
        for size in later:
            leader, *others = candidates
            # An additive kernel holds a matrix for each input, and needs few rows.
            parts = len(space.sizes.spans) if leader.form.kernel is KernelForm.ADDITIVE else 0
            if size > max(_SUBSAMPLE_LIMITS[0], len(order) / np.sqrt(1 + parts)):
                break
            close = _CLOSE * len(rows) * len(space.sizes.centre) if size == later[0] else 0.0
            rivals = [c for c in others[:1] if c.evidence > leader.evidence - close]
            rows, wrong = self._screened(space, t, order[:size], np.r_[far, wrong], leader)
            sample, candidates = self._sample(t, rows), []
            for old in (leader, *rivals):
                loss = Likelihood(space, old.form, sample, marginal=False)
                optimum = search.with_more_rows(loss, old.optimum.z, forget=size == later[0])
                candidates = ranked([*candidates, Candidate.of(loss, optimum)])
        if not np.isfinite(candidates[0].optimum.loss):
            raise np.linalg.LinAlgError(
                f"The fit of level {t} found no parameters with a finite likelihood and prior. "
                "Check its kernel, its priors and the values of its fixed parameters."
            )
        return candidates, rows, wrong

    def _screened(
        self, space: Space, t: int, rows: np.ndarray, doubted: np.ndarray, fitted: Candidate | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split rows into the sound and the wrong, by a `fitted` form or else by fitting anew."""
        self._show(f"level {t}, {len(rows)} rows")
        rows = np.sort(rows)
        if not self.discount:
            return rows, rows[:0]
        form, z = (space.plain, space.read()) if fitted is None else (fitted.form, fitted.optimum.z)
        aside = np.isin(rows, doubted)
        wrong = wrong_rows.contradicted(space, form, self._sample(t, rows), z, aside, not fitted)
        return rows[~wrong], rows[wrong]

    def _first_stage(self, space: Space, t: int, rows: np.ndarray, weigh: bool) -> list[Candidate]:
        """Fit the plain form from many starts, choose the noise model below, and weigh forms."""
        z = space.read()
        loss = Likelihood(space, space.plain, self._sample(t, rows), marginal=weigh)
        best = search.from_many_starts(loss, z, self.rng)

        # Without nested rows, the two noise models differ only in what they call this level's.
        if t and self.undecided[t - 1]:
            self._share(t - 1, False)
            other_loss = Likelihood(space, space.plain, self._sample(t, rows), marginal=weigh)
            other = search.polish(other_loss, best.z)
            levels = self.plan.dataset.levels
            nested = np.isin(levels[t].keys[rows], levels[t - 1].keys).any()
            if (
                nested
                and abs(other_loss.value(best.z).loss - best.loss) > _EVIDENCE_FOR_INDEPENDENT
            ):
                other = search.from_many_starts(other_loss, other.z, self.rng)
            if other.loss < best.loss - _EVIDENCE_FOR_INDEPENDENT:
                loss, best = other_loss, other
            else:
                self._share(t - 1, True)
        plain = Candidate.of(loss, best)
        return weighed(space, loss.sample, plain) if weigh else [plain]

    def _show(self, stage: str) -> None:
        self.bar.set_postfix_str(stage, refresh=False)
        self.bar.update(0)

    def _sample(self, t: int, rows: np.ndarray) -> Sample:
        return Sample.of(self.chain, self.plan.dataset.levels[t][rows], t)

    def _share(self, t: int, shared: bool) -> None:
        self.levels[t].shared.assign(float(shared))
        self._refresh(t)

    def _refresh(self, t: int) -> None:
        process = self.chain.process.with_level(t, settled(self.levels[t]))
        self.chain = replace(self.chain, process=process)
