"""The single measurements behind benchmarks.speed. Each is meant for a process of its own."""

import gc
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import gpflow
import numpy as np
import psutil
import tensorflow as tf
from scipy.linalg import blas, lapack

import gpflow_vf as vf
from gpflow_vf.problems import PROBLEMS, Problem, paper_6d

HIGH_ROWS = 100
TEST_ROWS = 2000

# The 6-D problem is a sum over its inputs, which a search finds. Once rotated, it is not.
_TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
ROTATED = Problem(
    "rotated_6d",
    paper_6d.bounds,
    tuple(lambda X, f=f: f((X - 0.5) @ _TURN + 0.5) for f in paper_6d.levels),
    paper_6d.noise,
)


class Fit(NamedTuple):
    seconds: float
    rrms: float


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(works: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """Median seconds of each work, after a warm-up; taking turns shares out the machine's noise."""
    rounds = [[timed(work) for work in works] for _ in range(repeats + 1)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def case(name: str, sizes: Sequence[int], seed: int) -> tuple[Any, np.ndarray, np.ndarray]:
    problem = {**PROBLEMS, ROTATED.name: ROTATED}[name]
    return problem.sample(sizes, seed), *problem.test_set(TEST_ROWS, seed)


def six_d_fit(
    rows: int,
    seed: int,
    base_points: int | None = None,
    blackbox: bool = False,
    extrapolate: bool = False,
    search: bool = False,
    rotated: bool = False,
) -> Fit:
    """Time construction, `fit()` and `posterior()`. The blackbox is as noisy as its sample."""
    bounds = paper_6d.bounds.copy()
    if extrapolate:
        bounds[0, 1] = 0.5
    problem = ROTATED if rotated else paper_6d
    data = replace(problem, bounds=bounds).sample([rows, HIGH_ROWS], seed)
    rng = np.random.default_rng(seed)

    def solver(X: np.ndarray) -> np.ndarray:
        return problem.levels[0](X) + paper_6d.noise[0] * rng.standard_normal(len(X))

    start = time.perf_counter()
    if blackbox:
        model = vf.BlackboxCoKriging(data, solver)
    else:
        model = vf.NystromCoKriging(data, base_points) if base_points else vf.CoKrigingGPR(data)
    model.fit(progress=False, search=search)
    posterior = model.posterior()
    seconds = time.perf_counter() - start
    X, Y = problem.test_set(TEST_ROWS, seed)
    error = vf.rrms(posterior.predict_mean(X), Y)
    return Fit(seconds, error)


def _ours_and_gpr() -> tuple[vf.CoKrigingGPR, gpflow.models.GPR]:
    data = paper_6d.sample([3000 - HIGH_ROWS, HIGH_ROWS])
    X, Y = vf.stack_levels(data)
    kernel = gpflow.kernels.SquaredExponential(lengthscales=np.ones(6))
    return vf.CoKrigingGPR(data), gpflow.models.GPR((X[:, :-1], Y), kernel)


def loss_and_gradient() -> list[float]:
    """Seconds for two levels of ours and for GPR, both compiled, on the same rows."""

    def compiled(model: Any) -> Callable[[], Any]:
        @tf.function
        def evaluate() -> Any:
            with tf.GradientTape() as tape:
                loss = model.training_loss()
            return loss, tape.gradient(loss, model.trainable_variables)

        return evaluate

    return in_turns([compiled(model) for model in _ours_and_gpr()], 7)


def one_point() -> list[float]:
    """Seconds for our posterior, our model, and GPR's compiled predict_f."""
    model, gpr = _ours_and_gpr()
    x = np.full((1, 6), 0.3)
    predictors = (model.posterior().predict_f, model.predict_f, tf.function(gpr.predict_f))
    return in_turns([lambda predict=predict: predict(x) for predict in predictors], 15)


def many_points(name: str, sizes: Sequence[int]) -> list[float]:
    """Seconds to predict 10,000 points with variances, after a default fit and a plain one."""
    data = case(name, sizes, 0)[0]
    X = np.random.default_rng(0).random((10_000, data[0][0].shape[1]))
    models = [vf.CoKrigingGPR(data) for _ in range(2)]
    for model, search in zip(models, (True, False), strict=True):
        model.fit(progress=False, search=search)
    return in_turns([lambda model=model: model.predict_y(X) for model in models], 9)


def cholesky_seconds(rows: int) -> float:
    K = np.asfortranarray(np.eye(rows) + 0.5)
    copies = [K.copy(order="F") for _ in range(6)]
    return in_turns(
        [lambda: lapack.dpotrf(copies.pop(), lower=True, overwrite_a=True, clean=False)], 5
    )[0]


def dgemm_seconds(rows: int, columns: int) -> float:
    """Seconds for 2 rows columns^2 flops, at dgemm's rate on 20,000 of the rows."""
    rng = np.random.default_rng(0)
    A, B = rng.random((columns, 20_000)).T, rng.random((columns, columns)).T
    C = np.zeros_like(A)
    return in_turns([lambda: blas.dgemm(1.0, A, B, c=C, overwrite_c=True)], 9)[0] * rows / len(A)


def pass_seconds(sizes: Sequence[int]) -> list[float]:
    models = (vf.NystromCoKriging(paper_6d.sample([rows, HIGH_ROWS])) for rows in sizes)
    return [timed(model.posterior) for model in models]


def small_fit(seed: int) -> float:
    data = case("currin", [50, 10], seed)[0]
    return timed(lambda: vf.CoKrigingGPR(data).fit(progress=False))


def memory_growth(kernel: str) -> float:
    """Megabytes gained between the 10th and the 30th small fit and prediction."""
    used = []
    for seed in range(30):
        data, X, _ = case("forrester", [50, 10], seed)
        model = vf.CoKrigingGPR(data, kernels=[getattr(gpflow.kernels, kernel)() for _ in data])
        model.fit(progress=False)
        model.predict_f(X)
        gc.collect()
        used.append(psutil.Process().memory_info().rss / 1e6)
    return used[-1] - used[9]
