"""The paper's fit: one level after another, each given the posterior of those below."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import gpflow
import numpy as np
from tqdm import tqdm

from .._posteriors.approximation import Approximation
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan, advance
from .._process import Level
from .._tree import snapshot
from . import roles
from .conditional import Sample
from .descent import Optimum
from .nystrom_loss import NystromLoss
from .objective import ExactLoss
from .priors import Sizes
from .search import Search

# Many starts are tried on a sample this small; it then grows by at most this factor at a time.
_FIRST_ROWS = 200
_GROWTH = 3.0
# An approximated level is fitted exactly on as many rows as it has base points, within these
# limits, and then scanned through its base points on a few times as many.
_SUBSAMPLE_LIMITS = (1000, 2000)
_SCANNED_ROWS_PER_BASE_POINT = 5
_TOLERANCE_PER_VALUE = 2e-4  # nats, at the last stage; ten times that before
# Nats by which independent noise must beat shared noise.
_EVIDENCE_FOR_INDEPENDENT = 2.0


def sample_sizes(rows: int) -> list[int]:
    """Return the growing sample sizes that end at `rows`."""
    if rows <= 1.5 * _FIRST_ROWS:
        return [rows]
    stages = int(np.ceil(np.log(rows / _FIRST_ROWS) / np.log(_GROWTH)))
    return [round(size) for size in np.geomspace(_FIRST_ROWS, rows, stages + 1)]


class Outcome(NamedTuple):
    """How the fit of a level went, and its base points [M, D] if it has any."""

    converged: bool
    seconds: float
    base_points: np.ndarray | None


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
        started = time.perf_counter()
        level, data = self.levels[t], self.plan.dataset.levels[t]
        held = [p for lower in self.levels[:t] for p in roles.parameters(lower)]
        search = Search(level, self.sizes[t], held)
        order = self.rng.permutation(data.informative)
        if len(order) * self.chain.process.output_dim <= sum(
            len(g.positions) for g in search.groups
        ):
            # Rho and the mean pass through so few rows exactly, which says nothing of the rest.
            rest = [
                *roles.parameters(level.kernel),
                *level.common_lengthscales,
                level.noise_variance,
            ]
            search = Search(level, self.sizes[t], held + rest)
        exact_rows = len(order)
        approximation = self.approximation if self.plan.approximated[t] else None
        if approximation is not None:
            exact_rows = min(exact_rows, int(np.clip(approximation.count, *_SUBSAMPLE_LIMITS)))

        first, *later = sample_sizes(exact_rows)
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
            best = search.polish(loss, z, tolerance, 100 if size < 2000 else 30, smaller)
        if not np.isfinite(best.loss):
            raise np.linalg.LinAlgError(
                f"The fit of level {t} found no parameters with a finite likelihood and prior. "
                "Check its kernel, its priors and the values of its fixed parameters."
            )
        z = best.z if later or approximation is not None else search.flatten(loss, best.z)
        self._write(search, t, z, loss.value(z).floor)

        base = None
        if approximation is not None:
            self._show(f"level {t}, base points")
            base = approximation.for_level(self.chain.process, self.plan.dataset, t, self.rng)
            self._adapt_to_base_points(search, t, order, base)
        self._show(f"level {t}, all rows")
        for step in self.plan.level_steps(t, base):
            self.chain = advance(self.chain, step, prune=True)
        self.bar.update()
        return Outcome(best.converged, time.perf_counter() - started, base)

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

    def _adapt_to_base_points(
        self, search: Search, t: int, order: np.ndarray, base: np.ndarray
    ) -> None:
        """Rescale the lengthscales to what the base points can resolve with more rows."""
        rows = _SCANNED_ROWS_PER_BASE_POINT * max(len(base), _SUBSAMPLE_LIMITS[0])
        stream = replace(self.plan.stream(t, np.sort(order[:rows])), executor=None)
        loss = NystromLoss(
            self.chain, stream, base, search.coordinates, search.variances, search.noise
        )
        scanned = search.scan(loss, search.coordinates.read(), 3.0, patient=True)
        value, z = search.between_steps(loss, scanned, 3.0)
        if np.isfinite(value):
            self._write(search, t, z, 0.0)
