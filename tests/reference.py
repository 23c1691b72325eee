"""The models as dense NumPy algebra, with no code from the package.

Equations are those of Zaytsev and Burnaev (2017), for any number of levels.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


def distance(A, B, lengthscales):
    return np.sqrt((((A[:, None] - B[None]) / lengthscales) ** 2).sum(axis=-1))


def squared_exponential(variance, lengthscales):
    return lambda A, B: variance * np.exp(-0.5 * distance(A, B, lengthscales) ** 2)


def matern52(variance, lengthscales):
    def kernel(A, B):
        r = np.sqrt(5) * distance(A, B, lengthscales)
        return variance * (1 + r + r**2 / 3) * np.exp(-r)

    return kernel


def equal(A, B):
    return (A[:, None] == B[None]).all(axis=-1)


def log_density(K, R):
    per_column = np.linalg.slogdet(K)[1] + len(K) * np.log(2 * np.pi)
    return -0.5 * (np.sum(R * np.linalg.solve(K, R)) + R.shape[1] * per_column)


def leave_out(K, R, Y):
    """Predict each of the last rows, whose values are Y, by solving without it."""
    means, variances = [], []
    for y, i in zip(Y, range(len(K) - len(Y), len(K)), strict=True):
        rest = np.arange(len(K)) != i
        weights = np.linalg.solve(K[rest][:, rest], K[rest, i])
        means.append(y - R[i] + weights @ R[rest])
        variances.append(K[i, i] - weights @ K[rest, i])
    return np.array(means), np.outer(variances, np.ones(Y.shape[1]))


class Values(NamedTuple):
    """f_t at X, without the shared noise of the levels from `smooth_from` upwards."""

    X: np.ndarray
    t: int
    smooth_from: float = np.inf


@dataclass
class Prior:
    """f_t = rho_t f_(t-1) + d_t. Each list has an entry per level; `rho` has one per link."""

    kernels: list
    means: list
    rho: list
    noise: list
    shared: list
    white: tuple = (0.0, 0.0, 0.0)

    def factor(self, a, j):
        """The factor [N, 1] on d_j."""
        product = np.ones((len(a.X), 1))
        for rho in self.rho[j : a.t]:
            product = product * (rho(a.X) if callable(rho) else rho)
        return product

    def mean(self, groups):
        return np.vstack(
            [sum(self.factor(a, j) * self.means[j](a.X) for j in range(a.t + 1)) for a in groups]
        )

    def between(self, a, b):
        total = 0.0
        for j in range(min(a.t, b.t) + 1):
            K = self.kernels[j](a.X, b.X)
            if self.shared[j] and j < min(a.smooth_from, b.smooth_from):
                K = K + (self.noise[j] + self.white[j]) * equal(a.X, b.X)
            elif a is b:
                K = K + self.white[j] * np.eye(len(K))
            total = total + self.factor(a, j) * K * self.factor(b, j).T
        return total

    def covariance(self, groups, others=None):
        return np.block([[self.between(a, b) for b in others or groups] for a in groups])

    def observation_noise(self, t):
        return 0.0 if self.shared[t] else self.noise[t]


@dataclass
class Exact:
    """Section 3: one covariance matrix over the rows of all levels."""

    prior: Prior
    data: list
    known_noise: list | None = None

    def known(self, t):
        noise = self.known_noise and self.known_noise[t]
        return np.zeros(len(self.data[t][0])) if noise is None else noise

    def system(self):
        """The covariance and the residuals of the rows."""
        rows = [Values(X, t) for t, (X, _) in enumerate(self.data)]
        noise = np.hstack([self.prior.observation_noise(a.t) + self.known(a.t) for a in rows])
        R = np.vstack([Y for _, Y in self.data]) - self.prior.mean(rows)
        return self.prior.covariance(rows) + np.diag(noise), R

    def posterior(self, queries):
        """The joint mean and covariance of a list of `Values`."""
        K, R = self.system()
        C = self.prior.covariance([Values(X, t) for t, (X, _) in enumerate(self.data)], queries)
        weights = np.linalg.solve(K, C).T
        return self.prior.mean(queries) + weights @ R, self.prior.covariance(queries) - weights @ C

    def log_likelihood(self):
        return log_density(*self.system())

    def leave_one_out(self):
        return leave_out(*self.system(), self.data[-1][1])

    def predict(self, X, t=-1):
        return self.posterior([Values(X, t % len(self.data))])

    def given_low(self, X, Y_low, t=-1):
        """Each point given its own level-0 observation: means, and the covariance of the errors."""
        n = len(X)
        mean, C = self.posterior([Values(X, t % len(self.data)), Values(X, 0)])
        C[n:, n:] += self.prior.observation_noise(0) * np.eye(n)
        variance = np.diag(C)[n:]
        gain = np.diag(C, n) / np.where(variance > 1e-12, variance, np.inf)
        errors = np.hstack([np.eye(n), -np.diag(gain)])
        return mean[:n] + gain[:, None] * (Y_low - mean[n:]), errors @ C @ errors.T

    def with_rows(self, X, Y, t):
        data = list(self.data)
        data[t] = (np.vstack([data[t][0], X]), np.vstack([data[t][1], Y]))
        return replace(self, data=data)


@dataclass
class Layered(Exact):
    """Level by level; a row of a level with base points sees only its projection onto them."""

    base_points: list | None = None
    unexplained: list | None = None  # per block, to hold it fixed as rows are added

    def blocks(self):
        for t, Z in enumerate(self.base_points):
            X = self.data[t][0]
            exact = np.full(len(X), Z is None)
            for (above, _), base in list(zip(self.data, self.base_points, strict=True))[t + 1 :]:
                if base is None:
                    exact |= equal(X, above).any(axis=1)
            yield from ((t, rows, base) for rows, base in [(~exact, Z), (exact, None)] if any(rows))

    def run(self, queries):
        """Return the queries' mean and covariance, and each block's (K, R, unexplained)."""
        blocks, groups = list(self.blocks()), []
        for t, rows, Z in blocks:
            X = self.data[t][0][rows]
            groups += [Values(X, t)] if Z is None else [Values(X, t, t), Values(Z, t, t)]
        mean, C = self.prior.mean(groups + queries), self.prior.covariance(groups + queries)
        systems = []
        for t, rows, Z in blocks:
            n = end = rows.sum()
            H, unexplained, noise = np.eye(n, len(C)), 0.0, self.prior.observation_noise(t)
            if Z is not None:
                end = n + len(Z)
                H = np.zeros((n, len(C)))
                H[:, n:end] = np.linalg.solve(C[n:end, n:end], C[n:end, :n]).T
                unexplained = np.mean(np.diag(C[:n, :n] - H @ C @ H.T))
                if self.unexplained:
                    unexplained = self.unexplained[len(systems)]
                noise = self.prior.noise[t] + unexplained
            K = H @ C @ H.T + np.diag(noise + self.known(t)[rows])
            R = self.data[t][1][rows] - mean[:n]
            gain = np.linalg.solve(K, H @ C).T
            mean, C = (mean + gain @ R)[end:], (C - gain @ H @ C)[end:, end:]
            systems.append((K, R, unexplained))
        return mean, C, systems

    def posterior(self, queries):
        return self.run(queries)[:2]

    def log_likelihood(self):
        return sum(log_density(K, R) for K, R, _ in self.run([])[2])

    def leave_one_out(self):
        return leave_out(*self.run([])[2][-1][:2], self.data[-1][1])


@dataclass
class TheoremOne(Exact):
    """Section 4, in the paper's symbols."""

    base_points: list | None = None

    def terms(self):
        base = [Values(Z, t, 0) for t, Z in enumerate(self.base_points)]
        rows = [Values(X, t) for t, (X, _) in enumerate(self.data)]
        noise = [self.nuggets([a]).diagonal() + self.prior.observation_noise(a.t) for a in rows]
        R = np.diag(np.hstack([part + self.known(t) for t, part in enumerate(noise)]) ** -0.5)
        V11 = np.linalg.cholesky(self.prior.covariance(base)).T
        V = R @ self.prior.covariance(rows, base) @ np.linalg.inv(V11)
        return base, R, V11, V, np.vstack([Y for _, Y in self.data]) - self.prior.mean(rows)

    def nuggets(self, groups):
        smooth = [a._replace(smooth_from=0) for a in groups]
        return self.prior.covariance(groups) - self.prior.covariance(smooth)

    def system(self):
        _, R, _, V, y = self.terms()
        inverse = np.linalg.inv(R)
        return inverse @ (V @ V.T + np.eye(len(V))) @ inverse, y

    def posterior(self, queries):
        base, R, V11, V, y = self.terms()
        left = self.prior.covariance(queries, base) @ np.linalg.inv(V11)
        middle = np.linalg.inv(np.eye(len(V11)) + V.T @ V)
        mean = self.prior.mean(queries) + left @ middle @ V.T @ R @ y
        return mean, left @ middle @ left.T + self.nuggets(queries)


def across_nonlinear_link(upper, X, lower_mean, lower_variance):
    """Integrate `upper`, a GP on (x, lower value), over a Gaussian lower value on a fine grid."""
    z = np.linspace(-8, 8, 161)
    weights = np.exp(-0.5 * z**2) / np.exp(-0.5 * z**2).sum()
    means, variances = [], []
    for x, centre, variance in zip(X, lower_mean[:, 0], lower_variance, strict=True):
        values = centre + np.sqrt(max(variance, 0)) * z
        mean, C = upper.predict(np.c_[np.tile(x, (len(z), 1)), values])
        means.append(weights @ mean[:, 0])
        variances.append(weights @ (np.diag(C) + (mean[:, 0] - means[-1]) ** 2))
    return np.c_[means], np.c_[variances]
