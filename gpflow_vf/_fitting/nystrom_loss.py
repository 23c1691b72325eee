"""The loss of a level that is seen through base points, for scans."""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from .._posteriors import nystrom
from .._posteriors.chain import Chain
from .._posteriors.streaming import Basis, Stream, Sums, sums
from .coordinates import Coordinates
from .objective import REJECTED, Value

# The noise floor, as a share of the unexplained variance. It hardly changes the likelihood, but
# least squares spreads what the base points miss, and so errs even where they miss nothing.
_NOISE_FLOOR = 0.1


class NystromLoss:
    """The layered block's loss. Its sums are reused when only variance and noise move."""

    def __init__(
        self,
        chain: Chain,
        stream: Stream,
        base: np.ndarray,
        coordinates: Coordinates,
        sizes: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        """`sizes` and `noise` are the positions in z of the log variances and of the log noise."""
        self._chain, self._stream, self._base = chain, stream, tf.constant(base)
        self._decoder, self._sizes, self._noise = coordinates.decoder, sizes, noise
        self.count = len(stream.index) * chain.process.output_dim
        self.scales_with_variance = not chain.blocks and not stream.data.table.has_known_noise
        self._last: tuple[np.ndarray, Basis, Sums] | None = None

    def _pass(self, z: np.ndarray, chain: Chain) -> tuple[Basis, Sums]:
        if self._last is not None and self.scales_with_variance:
            earlier, basis, plain = self._last
            moved = z - earlier
            log_factor = moved[self._sizes[0]] if len(self._sizes) else 0.0
            moved[self._noise] = 0
            moved[self._sizes] -= log_factor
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

    @property
    def unexplained(self) -> float:
        """The mean variance that the base points missed in the latest pass over the rows."""
        return (
            np.inf if self._last is None else float(self._last[2].unexplained / self._last[2].count)
        )

    def value(self, z: np.ndarray) -> Value:
        """Evaluate at z."""
        level, log_prior = self._decoder(tf.constant(z))
        process = self._chain.process.with_level(self._stream.data.level, level)
        try:
            basis, plain = self._pass(z, replace(self._chain, process=process))
            block = nystrom.layered_block(basis, self._stream, plain)
        except np.linalg.LinAlgError:
            return REJECTED
        loss = -float(block.log_density + log_prior)
        value = Value(
            loss, float(block.quadratic), _NOISE_FLOOR * float(block.unexplained) + 1e-300
        )
        return value if np.isfinite(loss) else REJECTED
