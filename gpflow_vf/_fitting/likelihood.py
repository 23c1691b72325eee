"""The loss of one level: minus the log density of its rows given those below, and of its priors.

The rows are N(rho mu + m, rho^2 Sigma + K + noise), where the level below is N(mu, Sigma).
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import blas, lapack

from .._data.tables import Rows
from .._numerics import linalg
from .._posteriors.chain import Chain
from .._prior import priors, roles
from .._prior.level import Level, scaled_rho
from . import autodiff, terms
from .coordinates import NoClosedForm
from .newton import Expansion
from .space import Form, Space

# With more output columns than this, the curvature is estimated from as many random sums of them.
_COLUMNS_FOR_CURVATURE = 3
# Predictions linearise a link, which holds over this many standard deviations of its input.
_BLUR = 2.0


@dataclass(frozen=True)
class Sample:
    """Rows of a level, with the posterior of the level below at their inputs.

    Attributes:
        mu: [N, P], zero at level 0.
        Sigma: [N, N], or None where it is zero.
        round_off: [N], the round-off in Sigma.
    """

    rows: Rows
    mu: np.ndarray
    Sigma: np.ndarray | None
    round_off: np.ndarray

    @staticmethod
    def of(chain: Chain, rows: Rows, t: int) -> "Sample":
        """Evaluate `chain`, conditioned on the levels below t, at the rows."""
        mu, Sigma, round_off = np.zeros_like(rows.Y), None, np.zeros(len(rows.X))
        if t:
            below = chain.pinned_points(tf.constant(rows.X), t - 1).pruned()
            mu = chain.mean(below).numpy()
            if below.weights and not chain.process.levels[t].nonlinear:
                Sigma = np.array(chain.covariance(below, chain.features(below)))
                count = len(rows.X) + sum(len(block.L) for block in chain.blocks)
                round_off = np.array(linalg.round_off(count) * chain.process.variance(below))
        return Sample(rows, mu, Sigma, round_off)

    def __len__(self) -> int:
        return len(self.mu)

    def __getitem__(self, index: np.ndarray) -> "Sample":
        Sigma = None if self.Sigma is None else self.Sigma[np.ix_(index, index)]
        rows = Rows(*(part[index] for part in self.rows))
        return Sample(rows, self.mu[index], Sigma, self.round_off[index])


class Value(NamedTuple):
    """The loss, the quadratic form R^T K^-1 R within it, and the noise too small to matter."""

    loss: float
    quadratic: float
    floor: float


class Predicted(NamedTuple):
    """Errors [N, P] of predictions for some rows, and their variances [N]."""

    errors: np.ndarray
    variances: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        """Each row's error [N] in standard deviations, as a root mean square over the outputs."""
        return np.sqrt(np.mean(self.errors**2, axis=1) / self.variances)


REJECTED = Value(np.inf, np.nan, np.nan)


class Solved(NamedTuple):
    """One evaluation.

    Attributes:
        whitened: L^-1 times the residuals [N, P], ones [N, 1], and the derivative [N, P] in rho.
        precisions: of the constant and of rho, given all else.
        tilt: what the loss has beyond the log posterior, for the sake of its mode.
    """

    value: Value
    L: Any = None
    rows: Any = None
    constant: Any = None
    whitened: Any = None
    precisions: Any = None
    tilt: float = 0.0


class _Number:
    """Stands in for `Autodiff` where the part is one number, or fixed."""

    def __init__(self, read: Any, factor: Any, logarithm: bool) -> None:
        self._read, self._factor, self._logarithm = read, factor, logarithm

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self._factor * self._read(z))

    def derivatives(self, z: np.ndarray) -> list[tuple[int, np.ndarray]]:
        return [(i, self(z) if self._logarithm else self._factor) for i in self._read.positions]


def _mean(level: Level, X: tf.Tensor) -> tf.Tensor:
    return level.mean_function(X)


def _noise(level: Level, X: tf.Tensor) -> tf.Tensor:
    return level.noise_variance * tf.ones_like(X[:, 0])


class Likelihood:
    """The loss of one form as a function of z. No gradient passes through a factorisation.

    The mean's constant is solved for. With few rows, it and rho fit them closely by themselves, and
    the mode has far too little variance; a `marginal` loss integrates those two out instead.
    A `coarse` loss adds `Space.coarse_noise`.
    """

    def __init__(
        self, space: Space, form: Form, sample: Sample, marginal: bool, coarse: bool = True
    ) -> None:
        self.space, self.form, self.sample = space, form, sample
        self.marginal = marginal
        self.active, self.count = space.active(form), sample.mu.size
        level, at, (X, Y, known) = space.level, space.at, sample.rows
        self._Sigma = None if form.link is None else sample.Sigma
        self.scales_with_variance = self._Sigma is None and not np.any(known)

        def part(function: autodiff.Part, owner: Any, closed: Callable[[], Any]) -> Any:
            with contextlib.suppress(NoClosedForm):
                if not callable(owner):
                    return closed()
            return autodiff.Autodiff(function, at, at.of(*roles.parameters(owner)), X)

        ones, rho = np.ones(len(X)), 0.0 if form.link is None else level.rho
        unit, noise = float(level._unit) * ones, level.noise_variance
        self._rho = part(scaled_rho, rho, lambda: _Number(at.reader(rho, False), unit, False))
        self._noise = part(_noise, noise, lambda: _Number(at.reader(noise), ones, True))
        self._rho_sharpness = (priors.LINEAR_SPREAD * space.sizes.ratio * unit[0]) ** -2
        self._mean = None
        self._constant_prior: tuple[Any, float] = 0.0, 0.0  # its centre and precision
        if space.constant is not None and space.constant.prior is not None:
            prior = space.constant.prior
            self._constant_prior = np.ravel(prior.loc), float(np.mean(prior.scale)) ** -2
        elif space.constant is None and len(at.of(*roles.parameters(level.mean_function))):
            self._mean = part(_mean, level.mean_function, lambda: None)
        elif space.constant is None:
            Y = Y - np.asarray(level.mean_function(tf.constant(X)))
        self._Y = Y

        inputs = np.hstack([X, sample.mu]) if level.nonlinear else X
        try:
            parts = [terms.of_kernel(level.kernel, at, inputs, form.kernel)]
        except NoClosedForm:
            parts = [autodiff.kernel_term(at, space.of_kernel(form), inputs, form.kernel)]
        self._blur, self._lower = 0.0, space.lower_lengthscale(form)
        if len(self._lower) and sample.Sigma is not None and level._link is not None:
            self._blur = (
                _BLUR * np.abs(sample.Sigma.diagonal()).mean() ** 0.5 / float(level._link.spread)
            )
        if form.link and level._link is not None:
            parts.append(self._blurred(terms.of_link(level._link, form.link, at, X, sample.mu)))
        self._term = terms.total(parts)
        self._round_off = linalg.noise_floor(len(X))
        # Below this, the outputs are their own round-off.
        self._least = linalg.EPS**2 * (np.mean(sample.rows.Y**2) or 1.0)
        self.coarse_noise = space.coarse_noise(len(X)) if coarse else 0.0
        self._least += self.coarse_noise
        self._work = np.empty((len(X), len(X)))  # fresh memory is slow to touch
        self._last: tuple[bytes, Solved] | None = None

    def in_effect(self, z: np.ndarray) -> np.ndarray:
        """Return the z of the level that this loss describes at z.

        A nonlinear link cannot resolve the level below more finely than that is known.
        """
        z = z.copy()
        z[self._lower] = np.log(np.hypot(np.exp(z[self._lower]), self._blur))
        return z

    def _blurred(self, link: terms.Term) -> terms.Term:
        def term(z: np.ndarray) -> tuple[np.ndarray, terms.Derivative]:
            blurred = self.in_effect(z)
            K, blurred_rows = link(blurred)

            def rows(M: np.ndarray, out: np.ndarray) -> None:
                own = np.zeros_like(out)
                blurred_rows(M, own)
                out += own * np.exp(2 * (z - blurred))

            return K, rows

        return term if self._blur else link

    def _distribution(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, Any]:
        """Return the covariance, the residuals before the constant, the noise floor, and `rows`."""
        (own, rows), rho, K = self._term(z), self._rho(z), self._work
        self._last = None
        np.copyto(K, own)
        floor = self._round_off * own.diagonal().mean() + self._least
        if self._Sigma is not None:
            K += rho[:, None] * self._Sigma * rho
            floor += np.mean(rho**2 * self.sample.round_off)
        K.flat[:: len(K) + 1] += self._noise(z) + self.sample.rows.noise + floor
        R = self._Y - rho[:, None] * self.sample.mu
        return K, R if self._mean is None else R - self._mean(z), floor, rows

    @np.errstate(all="ignore")  # a wild step overflows, and is then rejected
    def solved(self, z: np.ndarray) -> Solved:
        """Evaluate at z by one Cholesky factorisation. The result holds until the next call."""
        if self._last is not None and self._last[0] == z.tobytes():
            return self._last[1]
        K, R, floor, rows = self._distribution(z)
        L, (n, P) = linalg.try_factor(K), R.shape
        if L is None:
            return Solved(REJECTED._replace(floor=floor))
        W = _whiten(L, np.hstack([R, np.ones((n, 1)), self.sample.mu]))
        W, ones, below = W[:, :P], W[:, P : P + 1], W[:, P + 1 :]
        loss = self.space.prior.loss(z, self.active, density=self.marginal)
        constant, precisions, tilt = None, [np.inf, np.inf], 0.0
        rho_sharpness = self._rho_sharpness
        if self.space.constant is not None:
            centre, sharpness = self._constant_prior
            precisions[0] = np.sum(ones**2) + sharpness
            constant = (np.sum(ones * W, axis=0) + sharpness * centre) / precisions[0]
            shift = np.sum(ones * below, axis=0) / precisions[0]  # of the constant, per unit of rho
            W, below = W - ones * constant, below - ones * shift
            rho_sharpness += sharpness * np.sum(shift**2)
            loss += sharpness * np.sum((constant - centre) ** 2) / 2
            loss += P / 2 * np.log(precisions[0] / (sharpness or 1.0)) if self.marginal else 0.0
        if self.marginal and isinstance(self._rho, _Number) and self.active[self.space.rho].any():
            precisions[1] = np.sum(below**2) + rho_sharpness
            tilt = np.log(precisions[1]) / 2
        quadratic = float(np.sum(W**2))
        loss += tilt + P * np.log(L.diagonal()).sum() + (quadratic + n * P * linalg.LOG_2PI) / 2
        if not np.isfinite(loss):
            return Solved(REJECTED)
        value = Value(float(loss), quadratic, floor)
        result = Solved(value, L, rows, constant, (W, ones, below), precisions, tilt)
        self._last = z.tobytes(), result
        return result

    def value(self, z: np.ndarray) -> Value:
        """Return the loss at z; a failed factorisation gives an infinite one."""
        return self.solved(z).value

    @np.errstate(all="ignore")
    def expansion(self, z: np.ndarray) -> Expansion:
        """Return the gradient, and the average information (Gilmour et al., 1995) as curvature."""
        value, L, kernel_rows, _, (W, ones, below), precisions, _ = self.solved(z)
        (n, P), rho, mu = W.shape, self._rho(z), self.sample.mu
        rhos, noises = list(self._rho.derivatives(z)), list(self._noise.derivatives(z))

        def rows(M: np.ndarray) -> np.ndarray:
            out = np.zeros((n, len(z)))
            kernel_rows(M, out)
            for i, slope in noises:
                out[:, i] += M.diagonal() * slope
            if self._Sigma is not None:
                for i, slope in rhos:
                    for a, b in (slope, rho), (rho, slope):  # not by @, which wakes NumPy's threads
                        out[:, i] += a * np.einsum("ij,ij,j->i", M, self._Sigma, b)
            return out

        def information(A: np.ndarray) -> np.ndarray:
            """Return A^T K^-1 A, less what the constant takes up."""
            A = _whiten(L, A)
            A = A - ones * np.sum(ones * A, axis=0) / precisions[0]
            return blas.dgemm(1.0, A, A, trans_a=True)

        alpha = _whiten(L, W, back=True)
        gradient, H = self.space.prior.slopes(z, self.active, density=self.marginal)
        for a in _few_columns(alpha).T:
            H += information(rows(np.broadcast_to(a, (n, n)))) / 2
        means = [(i, slope[:, None] * mu) for i, slope in rhos]
        means += [] if self._mean is None else self._mean.derivatives(z)
        if means:
            at = [i for i, _ in means]
            J = np.stack([np.broadcast_to(slope, (n, P)) for _, slope in means], axis=-1)
            np.subtract.at(gradient, at, np.einsum("np,npk->k", alpha, J))
            H[np.ix_(at, at)] += sum(information(J[:, p]) for p in range(P))

        if self.marginal:  # each determinant's gradient is that of one more column of residuals
            more = np.hstack([ones * np.sqrt(P / precisions[0]), below / np.sqrt(precisions[1])])
            alpha = np.hstack([alpha, _whiten(L, more, back=True)])
        self._last = None  # the factor is overwritten
        G = linalg.density_gradient(L, alpha, P)
        trace = G.trace()
        for i, slope in () if self._Sigma is None else rhos:
            gradient[i] -= 2 * trace * np.mean(rho * slope * self.sample.round_off)
        G.flat[:: n + 1] += self._round_off * trace / n  # the floor follows the variance
        return Expansion(value.loss, gradient - rows(G).sum(axis=0), H)

    @np.errstate(all="ignore")
    def left_out(self, z: np.ndarray) -> Predicted:
        """Predict each row from the others, with the constant as it is."""
        solved = self.solved(z)
        if solved.L is None:
            return Predicted(np.full_like(self._Y, np.nan), np.full(len(self._Y), np.nan))
        alpha = _whiten(solved.L, solved.whitened[0], back=True)
        inverse = lapack.dtrtri(solved.L.T, lower=False)[0]
        precision = np.einsum("ij,ij->i", inverse, inverse)
        return Predicted(alpha / precision[:, None], 1 / precision)

    @np.errstate(all="ignore")
    def held_out(self, z: np.ndarray, constant: np.ndarray | None, given: int) -> Predicted:
        """Predict each of the other rows from the first `given`."""
        K, R, *_ = self._distribution(z)
        R = R if constant is None else R - constant
        L = linalg.factor(K[:given, :given].copy, K.diagonal()[:given])
        if L is None:
            return Predicted(np.full_like(R[given:], np.nan), np.full(len(R) - given, np.nan))
        F = _whiten(L, K[:given, given:])
        errors = R[given:] - blas.dgemm(1.0, F, _whiten(L, R[:given]), trans_a=True)
        variances = K.diagonal()[given:] - np.sum(F**2, axis=0)
        return Predicted(errors, np.maximum(variances, linalg.EPS * K.diagonal()[given:]))


def _whiten(L: np.ndarray, B: np.ndarray, back: bool = False) -> np.ndarray:
    """Return L^-1 B, or L^-T B if `back`."""
    return blas.dtrsm(1.0, L.T, B, lower=False, trans_a=not back)


def _few_columns(alpha: np.ndarray) -> np.ndarray:
    """Return a few columns A with A A^T = alpha alpha^T, on average if not exactly."""
    if alpha.shape[1] <= _COLUMNS_FOR_CURVATURE:
        return alpha
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (alpha.shape[1], _COLUMNS_FOR_CURVATURE))
    return alpha @ signs / np.sqrt(_COLUMNS_FOR_CURVATURE)
