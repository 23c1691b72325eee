"""The layered Nystrom model and Theorem 1."""

import tracemalloc

import gpflow
import numpy as np
import pytest

import gpflow_vf as vf

from .. import cases, reference
from ..cases import all_close, assert_agrees, close, inputs, make_data, marginals, options, pair


@pytest.mark.parametrize("noise", ["shared", "independent"])
@pytest.mark.parametrize(("levels", "design"), [(2, "nested"), (2, "partly"), (3, "apart")])
@pytest.mark.parametrize("kind", ["nystrom", "all-nystrom", "joint"])
def test_agrees_with_the_reference(kind, levels, design, noise):
    assert_agrees(*pair(kind, make_data(levels, design), noise))


@pytest.mark.parametrize("kind", ["nystrom", "joint"])
def test_the_low_level_is_predicted_from_all_the_data(kind):
    assert_agrees(*pair(kind), [0])


@pytest.mark.parametrize("kind", ["nystrom", "joint"])
def test_several_outputs(kind):
    model, dense = pair(kind, make_data(outputs=2))
    close(model.log_marginal_likelihood(), dense.log_likelihood())
    all_close(model.predict_f(inputs(5)), marginals(*dense.predict(inputs(5))))


@pytest.mark.parametrize("approximated", [(0, 1), (1,)])
def test_a_middle_level_can_be_approximated(approximated):
    data = make_data(3)
    Z = [Z if t in approximated else None for t, Z in enumerate(cases.base_points("all", 3))]
    model = vf.NystromCoKriging(data, base_points=Z, **options(3))
    assert_agrees(model, reference.Layered(cases.prior(3), data, None, Z))


def test_theorem_one_adds_the_papers_noise():
    model, dense = pair("joint")
    X = inputs(5)
    smooth = dense.posterior([reference.Values(X, 1, smooth_from=0)])
    mean, variance = marginals(*smooth)
    noise = cases.RHO[0] ** 2 * cases.NOISE[0] + cases.NOISE[1]
    all_close(model.predict_y(X), (mean, variance + noise))


@pytest.mark.parametrize("kind", ["nystrom", "joint"])
def test_variances_are_the_diagonal_with_a_white_kernel(kind):
    low, high = options()["kernels"]
    model = pair(kind, kernels=[low + gpflow.kernels.White(0.1), high])[0]
    X = inputs(5)
    close(np.diag(model.predict_f(X, full_cov=True)[1][0]), model.predict_f(X)[1][:, 0])


def test_rows_at_the_inputs_of_an_exact_level_stay_exact():
    model, dense = pair("nystrom", make_data(design="nested"))
    X = dense.data[1][0]
    all_close(model.predict_f(X, fidelity=0), (cases.solver(X), np.zeros((len(X), 1))))


def test_far_from_the_data_the_variance_is_the_priors():
    variance = cases.RHO[0] ** 2 * (cases.VARIANCES[0] + cases.NOISE[0]) + cases.VARIANCES[1]
    close(pair("all-nystrom")[0].predict_f([[9.0, 9.0]])[1], [[variance]])


@pytest.mark.parametrize("method", ["layered", "joint"])
def test_every_row_as_base_point_is_exact(method):
    data = make_data(design="apart")
    # A level needs more rows than base points to be approximated, so observe some inputs twice.
    twice = [(np.vstack([X, X[:2]]), np.vstack([Y, Y[:2] + 0.1])) for X, Y in data]
    model = vf.NystromCoKriging(
        twice, base_points=[X for X, _ in data], method=method, **options(noise="independent")
    )
    assert [len(Z) for Z in model.base_points] == [24, 12]
    dense = pair(data=twice, noise="independent")[1]
    close(model.log_marginal_likelihood(), dense.log_likelihood())
    # Theorem 1 omits the residual variance, which is zero at the base points only.
    X = inputs(5) if method == "layered" else data[1][0]
    all_close(model.predict_f(X), marginals(*dense.predict(X)))


def test_levels_with_few_rows_are_exact():
    model = vf.NystromCoKriging(make_data(), 24, **options())
    assert model.base_points == [None, None]
    assert_agrees(model, pair()[1])


@pytest.mark.parametrize("backend", ["lapack", "tensorflow"])
@pytest.mark.parametrize("chunk_size", [1, 7, 1000])
def test_chunk_size_does_not_matter(chunk_size, backend):
    model, dense = pair("all-nystrom", chunk_size=chunk_size, backend=backend)
    close(model.log_marginal_likelihood(), dense.log_likelihood())


@pytest.mark.parametrize("method", ["layered", "joint"])
@pytest.mark.parametrize("strategy", ["pivoted", "covariance"])
def test_chosen_base_points_are_distinct_rows_and_are_used(strategy, method):
    data = make_data(design="apart")
    model = vf.NystromCoKriging(data, 14, base_points=strategy, method=method, **options())
    chosen = [(Z, X) for Z, (X, _) in zip(model.base_points, data, strict=True) if Z is not None]
    assert sum(reference.equal(X, Z).any(axis=1).sum() for Z, X in chosen) == 14
    form = reference.TheoremOne if method == "joint" else reference.Layered
    assert_agrees(model, form(cases.prior(), data, None, model.base_points))


def test_self_covariance_sampling_prefers_rows_of_large_variance():
    X = np.vstack([1e-3 * inputs(200), 1 + inputs(200)])
    kernel = gpflow.kernels.Linear() * gpflow.kernels.Matern32()
    model = vf.NystromCoKriging(
        [(X, cases.solver(X))], 20, base_points="covariance", **options(1, kernels=[kernel])
    )
    assert model.base_points[0].min() > 1


def test_pivoting_explains_more_of_clustered_rows():
    X = np.vstack([0.02 * inputs(60), inputs(20, seed=1)])
    pivoted, sampled = (
        vf.NystromCoKriging([(X, cases.solver(X))], 20, base_points=strategy, **options(1))
        for strategy in ("pivoted", "covariance")
    )
    assert pivoted.unexplained_variance[0] < 0.2 * sampled.unexplained_variance[0]


def test_unexplained_variance_is_a_share_of_the_outputs_variance():
    model, dense = pair("nystrom", make_data(design="apart"))
    unexplained = dense.run([])[2][0][2]
    close(model.unexplained_variance, [unexplained / dense.data[0][1].var(), 0])


def test_a_memory_mapped_level_is_streamed(tmp_path):
    rows, columns, count = 60_000, 20, 100
    rng = np.random.default_rng(0)
    np.save(tmp_path / "X.npy", rng.random((rows, columns)))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    data = [(X, np.sin(X[:, 0])), (rng.random((5, columns)), rng.random(5))]
    model = vf.NystromCoKriging(data, count, chunk_size=256)
    before = model.log_marginal_likelihood()  # traces the graphs, which is not what is measured
    model.kernels[0].variance.assign(2.0)
    tracemalloc.start()
    try:
        after = model.log_marginal_likelihood()
        peak = tracemalloc.get_traced_memory()[1]
        again = vf.NystromCoKriging(data, count, chunk_size=256)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert after != before
    assert peak < 8 * rows * count / 8
    assert held < X.nbytes / 3
    assert len(again.base_points[0]) == count


def test_an_exact_model_too_large_for_memory_is_refused_before_any_solver_runs():
    X = np.linspace(0, 1, 1_000_000)[:, None]
    data, calls = [(X, X), (X[:5] + 2, X[:5])], []
    with pytest.raises(MemoryError, match="NystromCoKriging"):
        vf.CoKrigingGPR(data)
    with pytest.raises(MemoryError, match="num_base_points"):
        vf.BlackboxCoKriging(data, calls.append)
    assert not calls
