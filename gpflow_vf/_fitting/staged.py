"""The paper's fit: one level after another, each given the posterior of those below."""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import gpflow
import numpy as np
from tqdm import tqdm

from .._numerics.tree import snapshot
from .._posteriors.approximation import Approximation
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan, advance
from .._prior import roles
from .._prior.priors import Sizes
from .._prior.process import Level
from . import round_off
from .conditional import Sample
from .descent import Optimum
from .nystrom_loss import NystromLoss
from .objective import ExactLoss, LeftOut
from .search import Search

# Many starts are tried on a sample this small; it then grows by at most this factor at a time.
_FIRST_ROWS = 200
_GROWTH = 3.0
_ONE_STAGE = 300  # up to this many rows are not worth a second stage
# An approximated level is fitted exactly on as many rows as it has base points, within these
# limits, and then scanned through its base points on a few times as many.
_SUBSAMPLE_LIMITS = (1000, 2000)
_SCANNED_ROWS_PER_BASE_POINT = 5
_TOLERANCE_PER_VALUE = 2e-4  # nats, at the last stage; ten times that before
# Nats by which independent noise must beat shared noise.
_EVIDENCE_FOR_INDEPENDENT = 2.0
# Fewer standard deviations than this happen by chance, however few the rows.
_SUSPECT_DEVIATIONS = 3.5


def sample_sizes(rows: int) -> list[int]:
    """Return the growing sample sizes that end at `rows`."""
    if rows <= _ONE_STAGE:
        return [rows]
    stages = int(np.ceil(np.log(rows / _FIRST_ROWS) / np.log(_GROWTH)))
    return [round(size) for size in np.geomspace(_FIRST_ROWS, rows, stages + 1)]


def _evaluations(rows: int) -> int:
    return 100 if rows < 2000 else 30


def _suspect(left_out: LeftOut, rows: np.ndarray) -> int | None:
    """Return the one of `rows` that on its own accounts for most of the misfit, if there is one."""
    surprise = left_out.squares * left_out.precision  # about 1 for each row of a sound fit
    stands_out = surprise.max() > max(len(rows) / 2, _SUSPECT_DEVIATIONS**2)
    return int(rows[surprise.argmax()]) if stands_out else None


class Outcome(NamedTuple):
    """How the fit of a level went, and its base points [M, D] if it has any."""

    converged: bool
    seconds: float
    base_points: np.ndarray | None
    suspect_row: int | None


@dataclass
class StagedFit:
    """One run of the fit. It assigns the parameters of `levels`.

    Attributes:
        chain: conditioned on the levels fitted so far.
        undecided: per level, whether the fit chooses between shared and independent noise.
    """

    levels: Sequence[Level]
    sizes: Sequence[Sizes]
    plan: Plan
    chain: Chain
    undecided: Sequence[bool]
    approximation: Approximation | None
    rng: np.random.Generator
    bar: tqdm

    def fit_level(self, t: int) -> Outcome:
        """Fit level t and condition on it."""
        started, data = time.perf_counter(), self.plan.dataset.levels[t]
        order = exact = self.rng.permutation(data.informative)
        approximation = self.approximation if self.plan.approximated[t] else None
        if approximation is not None:
            exact = order[: int(np.clip(approximation.count, *_SUBSAMPLE_LIMITS))]

        search = self._search(t, len(order))
        best, loss = self._stages(search, t, exact)
        exact = np.sort(exact)
        suspect = _suspect(loss.leave_one_out(best.z), exact)
        z, on_grid = round_off.corrected(
            search,
            loss,
            best.z,
            data[exact],
            functools.partial(Sample.of, self.chain, t=t),
            _evaluations(len(exact)),
            may_flatten=len(exact) <= _ONE_STAGE and approximation is None,
        )
        self._write(search, t, z, loss.value(z).floor)

        base = None
        if approximation is not None:
            self._show(f"level {t}, base points")
            base = self._base_points(approximation, search, t, order, on_grid)
        self._show(f"level {t}, all rows")
        for step in self.plan.level_steps(t, base):
            self.chain = advance(self.chain, step, prune=True)
        self.bar.update()
        return Outcome(best.converged, time.perf_counter() - started, base, suspect)

    def _search(self, t: int, rows: int) -> Search:
        level = self.levels[t]
        held = [p for lower in self.levels[:t] for p in roles.parameters(lower)]
        search = Search(level, self.sizes[t], held)
        if rows * self.chain.process.output_dim > sum(len(g.positions) for g in search.groups):
            return search
        # Rho and the mean pass through so few rows exactly, which says nothing of the rest.
        rest = [*roles.parameters(level.kernel), *level.common_lengthscales, level.noise_variance]
        return Search(level, self.sizes[t], held + rest)

    def _stages(self, search: Search, t: int, order: np.ndarray) -> tuple[Optimum, ExactLoss]:
        """Find the optimum on more and more of the rows `order`; return it with the last loss."""
        first, *later = sample_sizes(len(order))
        self._show(f"level {t}, {first} rows")
        best, loss = self._first_stage(search, t, order[:first], final=not later)
        for size in later:
            self._show(f"level {t}, {size} rows")
            smaller, loss = loss, search.loss(self._sample(t, order[:size]))
            scans = [search.scan(loss, best.z, 100.0), search.scan_detail(loss, best.z, size)]
            if size == later[0]:
                scans.append(search.scan(loss, search.isotropic(best.z), 100.0))
            z = min(scans, key=lambda scan: scan[0])[1]
            tolerance = _TOLERANCE_PER_VALUE * loss.count * (1 if size == later[-1] else 10)
            best = search.polish(loss, z, tolerance, _evaluations(size), smaller)
        if not np.isfinite(best.loss):
            raise np.linalg.LinAlgError(
                f"The fit of level {t} found no parameters with a finite likelihood and prior. "
                "Check its kernel, its priors and the values of its fixed parameters."
            )
        return best, loss

    def _show(self, stage: str) -> None:
        self.bar.set_postfix_str(stage, refresh=False)
        self.bar.update(0)

    def _sample(self, t: int, index: np.ndarray) -> Sample:
        return Sample.of(self.chain, self.plan.dataset.levels[t][np.sort(index)], t)

    def _refresh(self, t: int) -> None:
        process = self.chain.process.with_level(t, snapshot(self.levels[t]))
        self.chain = replace(self.chain, process=process)

    def _write(self, search: Search, t: int, z: np.ndarray, floor: float) -> None:
        search.coordinates.write(z)
        noise: gpflow.Parameter = self.levels[t].noise_variance
        if len(search.coordinates.of(noise)):
            noise.assign(noise + floor)
        self._refresh(t)

    def _first_stage(
        self, search: Search, t: int, index: np.ndarray, final: bool
    ) -> tuple[Optimum, ExactLoss]:
        """Fit level t from many starts, and choose the noise model of the level below."""

        def share(flag: bool) -> None:
            self.levels[t - 1].shared.assign(float(flag))
            self._refresh(t - 1)

        choose = t > 0 and self.undecided[t - 1]
        if choose:
            share(True)
        loss = search.loss(self._sample(t, index))
        best = search.race(loss, search.starts(loss, self.rng), final)
        if not choose:
            return best, loss
        share(False)
        other_loss = search.loss(self._sample(t, index))
        # Without nested rows, or with a negligible nugget, only this level's noise can differ.
        levels = self.plan.dataset.levels
        nested = np.isin(levels[t].keys[index], levels[t - 1].keys).any()
        starts = [best.z, search.noisier(best.z)]
        if nested and abs(other_loss.value(best.z).loss - best.loss) > _EVIDENCE_FOR_INDEPENDENT:
            starts = search.starts(other_loss, self.rng)
        other = search.race(other_loss, starts, final)
        if other.loss < best.loss - _EVIDENCE_FOR_INDEPENDENT:
            return other, other_loss
        share(True)
        return best, loss

    def _base_points(
        self, approximation: Approximation, search: Search, t: int, order: np.ndarray, on_grid: bool
    ) -> np.ndarray:
        """Choose base points, and rescale the kernel to what they can resolve with more rows."""

        def choose(by_errors: bool) -> tuple[np.ndarray, NystromLoss]:
            process, dataset = self.chain.process, self.plan.dataset
            base = approximation.for_level(process, dataset, t, self.rng, by_errors)
            rows = _SCANNED_ROWS_PER_BASE_POINT * max(len(base), _SUBSAMPLE_LIMITS[0])
            stream = replace(self.plan.stream(t, np.sort(order[:rows])), executor=None)
            return base, NystromLoss(
                self.chain, stream, base, search.coordinates, search.variances, search.noise
            )

        base, loss = choose(by_errors=False)
        z = search.coordinates.read()
        if on_grid and round_off.limits_base_points(search, loss, z, len(base)):
            return base  # the scan would undo the correction
        value, z = search.between_steps(loss, search.scan(loss, z, 3.0, patient=True), 3.0)
        if not np.isfinite(value):
            return base
        self._write(search, t, z, 0.0)
        # Only now may the points follow the errors. They then leave variance where the rows are
        # easy, and a scan would let that stand in for the noise that covers the hard rows.
        if approximation.strategy == "pivoted":
            base, loss = choose(by_errors=True)
        value, z, log_floor = search.profiled(loss, z)
        if np.isfinite(value):
            self._write(search, t, z, np.exp(log_floor))
        return base
