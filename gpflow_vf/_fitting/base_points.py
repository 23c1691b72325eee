"""Fitting a level to its base points: what they can resolve, and where they go.

1. Randomly pivoted Cholesky spreads the points over a pool of rows, by the kernel's variance. An
   unfitted model, and `method="joint"`, keep this kind.
2. A scan through them rescales the lengthscales and the noise to what they can resolve.
3. They are chosen again, each where a GP on the earlier ones predicts the outputs worst.

Base points that are not "pivoted" get only the scan.
"""

import functools
from dataclasses import replace

import numpy as np
import tensorflow as tf

from .._posteriors import nystrom
from .._posteriors.approximation import Approximation
from .._posteriors.chain import Chain
from .._posteriors.conditioning import Plan
from .._posteriors.refined import neighbours_of, with_neighbours
from .._posteriors.streaming import Basis, Stream, Sums, sums
from .._prior.level import settled
from .._prior.process import Points
from . import search
from .likelihood import REJECTED, Value
from .space import Form, Space

_SCANNED_ROWS_PER_BASE_POINT, _FEWEST_SCANNED_ROWS = 5, 5000
_NOISE_STEP = 3.0
# The noise floor, as a share of the unexplained variance. It hardly changes the likelihood, but
# least squares spreads what the base points miss, and so errs even where they miss nothing.
_NOISE_FLOOR = 0.1


class NystromLoss:
    """The layered block's loss. Its sums are reused when only variance and noise move."""

    def __init__(
        self, space: Space, form: Form, chain: Chain, stream: Stream, base: np.ndarray
    ) -> None:
        self.space, self.form = space, form
        # Every evaluation asks the neighbours of the levels below about the same inputs.
        X = tf.constant(np.r_[base, stream.data[stream.index].X])
        seen = functools.partial(chain.process.inputs, Points(X, {}))
        near = {t: rows.recalling(seen(t)) for t, rows in neighbours_of(chain.process).items()}
        self._chain = replace(chain, process=with_neighbours(chain.process, near))
        self._stream, self._base = stream, tf.constant(base)
        self._constant = None if space.constant is None else space.constant.numpy()
        self.count = len(stream.index) * chain.process.output_dim
        self.coarse_noise = space.coarse_noise(len(base))
        self.scales_with_variance = not chain.blocks and not stream.data.table.has_known_noise
        self._last: tuple[np.ndarray, Basis, Sums] | None = None

    def _pass(self, z: np.ndarray, chain: Chain) -> tuple[Basis, Sums]:
        if self._last is not None and self.scales_with_variance:
            (earlier, basis, plain), scale = self._last, self.space.scale(self.form)
            moved = z - earlier
            log_factor = moved[scale[0]] if len(scale) else 0.0
            moved[self.space.noise] = 0
            moved[scale] -= log_factor
            if np.allclose(moved, 0, atol=1e-12):
                s = np.exp(log_factor)
                scaled = plain._replace(
                    gram=s * plain.gram,
                    moment=s**0.5 * plain.moment,
                    unexplained=s * plain.unexplained,
                )
                return replace(basis, chain=chain), scaled
        basis = nystrom.level_basis(chain, self._base, self._stream.data.level)
        self._last = (z.copy(), basis, sums(basis, self._stream))
        return self._last[1:]

    def value(self, z: np.ndarray) -> Value:
        """Evaluate at z."""
        space = self.space
        level = settled(space.snapshot(self.form, z, self._constant))
        level.noise_variance += self.coarse_noise
        process = self._chain.process.with_level(self._stream.data.level, level)
        try:
            basis, plain = self._pass(z, replace(self._chain, process=process))
            block = nystrom.layered_block(basis, self._stream, plain)
        except np.linalg.LinAlgError:
            return REJECTED
        loss = space.prior.loss(z, space.active(self.form), False) - float(block.log_density)
        floor = _NOISE_FLOOR * float(block.unexplained) + 1e-300
        return Value(loss, float(block.quadratic), floor) if np.isfinite(loss) else REJECTED


def fit_to_base_points(
    space: Space,
    form: Form,
    z: np.ndarray,
    chain: Chain,
    plan: Plan,
    approximation: Approximation,
    t: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose base points [M, D] for level t, now at z, and rescale it to what they can resolve."""
    count = _SCANNED_ROWS_PER_BASE_POINT * (approximation.count_at(t) or 0)
    rows = np.sort(rng.permutation(plan.used[t])[: max(count, _FEWEST_SCANNED_ROWS)])
    stream = replace(plan.stream(t, rows), executor=None)

    def choose(by_errors: bool) -> tuple[np.ndarray, NystromLoss]:
        process = chain.process.with_level(t, settled(space.level))
        base = approximation.for_level(process, plan, t, rng, by_errors)
        return base, NystromLoss(space, form, chain, stream, base)

    base, loss = choose(by_errors=False)
    value, z = search.between_steps(loss, search.scan(loss, z, _NOISE_STEP, True), _NOISE_STEP)
    if not np.isfinite(value):
        return base
    space.write(form, z, None)
    # Only now may the points follow the errors. They then leave variance where the rows are
    # easy, and a scan would let that stand in for the noise that covers the hard rows.
    if approximation.strategy == "pivoted":
        base, loss = choose(by_errors=True)
    value, z, log_floor = search.profiled(loss, z)
    if np.isfinite(value):
        space.write(form, z, None, np.exp(log_floor))
    return base
