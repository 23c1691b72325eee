"""The staged MAP fit, its priors and its report."""

import warnings

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

import gpflow_vf as vf
from gpflow_vf.problems import currin, forrester, hartmann3, paper_6d, perdikaris

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("untraced")]

tfd = tfp.distributions


def error(model, problem):
    X, Y = problem.test_set(500)
    return vf.rrms(model.predict_mean(X), Y)


def fitted(model, **options):
    model.fit(**options)
    return model


def noisy_levels(seed=0, sd=(0.1, 0.05), rows=(60, 25)):
    """Nested rows of two stochastic solvers."""
    rng = np.random.default_rng(seed)
    X = rng.random((rows[0], 2))
    low = np.sin(5 * X[:, 0]) + X[:, 1] ** 2
    high = 1.5 * low + np.cos(3 * X[:, 1])
    pairs = zip((low, high), sd, rows, strict=True)
    return [(X[:n], (Y + s * rng.standard_normal(len(X)))[:n]) for Y, s, n in pairs]


def full_grid(*shape):
    axes = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    return np.stack(axes, -1).reshape(-1, len(shape))


def gain_from_scipy(model):
    before = float(model.training_loss())
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    return before - float(model.training_loss())


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_difference_is_found_from_six_rows(seed):
    model = fitted(vf.CoKrigingGPR(forrester.sample([30, 6], seed)), seed=seed)
    assert model.rho[0].numpy() == pytest.approx(2, abs=1e-2)
    assert error(model, forrester) < 1e-3


@pytest.mark.parametrize("unit", [1e-4, 1.0, -1e4])
def test_an_exact_rho_is_found_from_rows_that_hardly_vary(unit):
    cheap, accurate = forrester.levels
    X, X_high = np.linspace(0, 1, 40)[:, None], np.c_[[0.05, 0.07, 0.1, 0.17, 0.25, 0.58]]
    assert accurate(X_high).std() < 0.15 * cheap(X).std()
    model = fitted(vf.CoKrigingGPR([(X, cheap(X)), (X_high, unit * accurate(X_high))]))
    assert model.rho[0].numpy() == pytest.approx(2 * unit, rel=1e-3)


def test_round_off_does_not_keep_a_line_from_extrapolating():
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, 200)[:, None]
    samples = [[(X, 3 * X)] for X in rng.uniform(0.3, 1, (5, 15, 1))]

    def typical_error(priors):
        models = [fitted(vf.CoKrigingGPR(data, priors=priors)) for data in samples]
        return np.median([vf.rrms(model.predict_mean(grid), 3 * grid) for model in models])

    assert typical_error("default") < min(2e-6, typical_error(None) / 4)


@pytest.mark.parametrize(("dense", "decimals"), [(17, 16), (80, 16), (150, 6)])
@pytest.mark.parametrize(("levels", "base_points"), [(1, 1000), (2, 1000), (1, 80)])
def test_a_finer_sweep_of_one_input_does_not_spoil_the_other(dense, decimals, levels, base_points):
    def f(X):
        return np.exp(X[:, 0]) * np.sin(3 * X[:, 1])

    grid = full_grid(dense, 5)
    X_low, X = np.random.default_rng(0).random((2, 150, 2))
    data = [(X_low, f(X_low[:, ::-1])), (grid, f(grid).round(decimals))][-levels:]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The levels look swapped")
        model = fitted(vf.NystromCoKriging(data, base_points))
    # Five by five rows give 0.0007; the optimum of the likelihood here gives 0.02 to 1.
    assert vf.rrms(model.predict_mean(X), f(X)) < 0.002


@pytest.mark.parametrize("shape", [(20, 3), (30, 3), (50, 2), (50, 3), (50, 4)])
def test_the_intervals_span_the_gaps_of_an_input_with_few_settings(shape):
    def f(X):
        return np.sin(3 * X[:, :1]) + np.cos(2 * X[:, 1:]) * (1 + X[:, :1])

    grid, X = full_grid(*shape), np.random.default_rng(0).random((200, 2))
    mean, variance = fitted(vf.CoKrigingGPR([(grid, f(grid))])).predict_y(X)
    assert np.mean(np.abs(mean - f(X)) < 2 * np.sqrt(variance)) > 0.9


@pytest.mark.parametrize("shape", [(20, 6, 5), (350, 2), (175, 4), (7, 7, 7)])
def test_a_grid_at_the_edge_of_positive_definiteness_is_fitted(shape):
    grid = full_grid(*shape)
    model = fitted(vf.CoKrigingGPR([(grid, grid.sum(axis=1))]), seed=1)
    X = np.random.default_rng(0).random((100, len(shape)))
    assert vf.rrms(model.predict_mean(X), X.sum(axis=1)) < 1e-3


@pytest.mark.parametrize(("rows", "bad_level", "size"), [(60, 0, 0.3), (400, 0, 1e3), (60, 1, 5)])
def test_the_report_names_a_failed_run(rows, bad_level, size):
    data = currin.sample([rows, 30])
    assert [level.suspect_row for level in vf.CoKrigingGPR(data).fit().levels] == [None, None]
    data[bad_level][1][17] += size * data[bad_level][1].std()
    report = vf.CoKrigingGPR(data).fit()
    assert report.levels[bad_level].suspect_row == 17
    assert f"level {bad_level}: row 17" in str(report)


def test_outputs_whose_units_change_unequally_are_reported():
    (X0, Y0), (X1, Y1) = currin.sample([30, 8])
    with pytest.warns(
        UserWarning, match="output 1 changes by a factor of .* use per_output"
    ) as log:
        vf.CoKrigingGPR([(X0, Y0 * [1, 0.01]), (X1, Y1 * [1, 1])]).fit(search=False)
    assert log[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        vf.CoKrigingGPR([(X0, Y0 * [1, 0.01]), (X1, Y1 * [1e3, 10])]).fit(search=False)


def test_base_points_leave_the_long_lengthscales_of_a_subsample():
    # 1,000 of these rows choose lengthscales near 4, and take the rest for noise.
    model = fitted(vf.NystromCoKriging(paper_6d.sample([5000, 100], seed=1)), search=False)
    assert model.log_marginal_likelihood() > -4650  # staying there gives -4860
    assert np.all(model.kernels[0].lengthscales.numpy() < 1.3)


@pytest.mark.parametrize("priors", ["default", None])
def test_one_level_ends_at_the_optimum_of_the_training_loss(priors):
    assert gain_from_scipy(fitted(vf.CoKrigingGPR(noisy_levels()[:1], priors=priors))) < 1e-3


def test_the_top_level_ends_at_its_optimum_given_the_one_below():
    (low, _), (_, high) = noisy_levels(0), noisy_levels(1)
    model = fitted(vf.CoKrigingGPR([low, high]))
    gpflow.set_trainable(model.levels[0], False)
    assert gain_from_scipy(model) < 1e-3


def test_joint_refinement_reaches_the_joint_optimum():
    staged = fitted(vf.CoKrigingGPR(noisy_levels()))
    joint = fitted(vf.CoKrigingGPR(noisy_levels()), joint=True)
    assert joint.training_loss() < staged.training_loss() - 1e-3
    assert gain_from_scipy(joint) < 2e-2


def test_the_same_seed_gives_the_same_model():
    data = currin.sample([350, 12])
    first, second = (fitted(vf.NystromCoKriging(data, 40), seed=3) for _ in range(2))
    for name, value in gpflow.utilities.read_values(first).items():
        np.testing.assert_array_equal(value, gpflow.utilities.read_values(second)[name])


def test_fixed_parameters_stay_fixed():
    model = vf.NystromCoKriging(noisy_levels(), 30, rho=[1.25], noise_variances=[0.02, 0.01])
    fixed = [model.rho[0], model.kernels[0].lengthscales, model.levels[1].noise_variance]
    gpflow.set_trainable(fixed, False)
    before, variance = [p.numpy() for p in fixed], model.kernel.variance.numpy()
    model.fit()
    for parameter, value in zip(fixed, before, strict=True):
        np.testing.assert_array_equal(parameter.numpy(), value)
    assert model.kernel.variance.numpy() != variance


def test_priors_can_be_replaced_or_switched_off():
    data = noisy_levels()
    assert all(p.prior is not None for p in vf.CoKrigingGPR(data).trainable_parameters)
    assert vf.CoKrigingGPR(data, priors=None).log_prior_density() == 0
    model = fitted(vf.CoKrigingGPR(data, priors={"rho": tfd.Normal(0.5, 1e-4), "noise": None}))
    assert model.rho[0].numpy() == pytest.approx(0.5, abs=1e-3)
    assert model.levels[0].noise_variance.prior is None


def test_a_kernel_keeps_its_own_prior_and_bounds():
    kernel = gpflow.kernels.Matern52()
    kernel.variance.prior = tfd.LogNormal(np.log(7.0), np.float64(1e-3))
    bounded = tfp.bijectors.Sigmoid(np.float64(2), np.float64(3))
    kernel.lengthscales = gpflow.Parameter(2.5, transform=bounded)
    fitted(vf.CoKrigingGPR(noisy_levels()[:1], kernels=[kernel]))
    assert kernel.variance.numpy() == pytest.approx(7, rel=1e-2)
    assert 2 <= kernel.lengthscales.numpy() < 2.4


def test_the_hyperprior_follows_the_lengthscales():
    X = np.random.default_rng(0).random((150, 2))
    rough, smooth = (fitted(vf.CoKrigingGPR([(X, np.sin(f * X).prod(axis=1))])) for f in (15, 1))
    rough, smooth = (model.levels[0].common_lengthscales[0].numpy() for model in (rough, smooth))
    assert rough < 0.5 and smooth > 2


@pytest.mark.parametrize("name", ["variance", "rho"])
def test_default_priors_are_densities_that_match_their_samples(name):
    model = vf.CoKrigingGPR(noisy_levels())
    prior = (model.kernel.variance if name == "variance" else model.rho[0]).prior
    forward, inverse = (np.exp, np.log) if name == "variance" else (np.asarray, np.asarray)
    grid = np.linspace(-150, 150, 60_001)
    cdf = np.cumsum(prior.prob(forward(grid))) * (grid[1] - grid[0])
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    draws = inverse(prior.sample(20_000, seed=[0, 1]))
    for share in (0.1, 0.5, 0.9):
        assert np.mean(draws < grid[np.searchsorted(cdf, share)]) == pytest.approx(share, abs=0.015)


def test_auto_chooses_the_noise_model_that_made_the_data():
    (X, low), (X_high, _) = independent = noisy_levels(sd=(0.2, 0.01))
    shared = [(X, low), (X_high, 1.5 * low[: len(X_high)] + np.cos(3 * X_high[:, 1]))]
    assert fitted(vf.CoKrigingGPR(independent)).noise_models[0] == "independent"
    assert fitted(vf.CoKrigingGPR(shared)).noise_models[0] == "shared"


def test_the_report_is_in_the_users_units():
    (X0, Y0), (X1, Y1) = data = noisy_levels(rows=(250, 60))
    plain = vf.CoKrigingGPR(data).fit()
    report = vf.CoKrigingGPR([(X0 * [10, 1], 100 * Y0), (X1 * [10, 1], 1000 * Y1)]).fit()
    low, high = report.levels
    assert (low.rows, high.rows, low.rho, report.converged) == (250, 60, None, True)
    assert high.rho == pytest.approx(15, rel=0.05)
    assert np.sqrt(low.noise_variance) == pytest.approx([10], rel=0.15)
    np.testing.assert_allclose(low.lengthscales, plain.levels[0].lengthscales * [10, 1], rtol=1e-2)
    assert f"{high.rho:.4g}" in str(report) and "lengthscales" in str(report)


def test_the_progress_bar_shows_only_when_watched_or_asked(capsys):
    model = vf.CoKrigingGPR(noisy_levels()[:1])
    model.fit()
    assert capsys.readouterr().err == ""
    model.fit(progress=True)
    assert "fit:" in capsys.readouterr().err


def test_more_rows_resolve_what_a_subsample_takes_for_noise():
    X = np.random.default_rng(0).random((900, 2))

    def f(X):
        return 3 * X[:, 0] ** 2 + X[:, 1] + 0.05 * np.sin(45 * X[:, 0]) * np.sin(45 * X[:, 1])

    grid = np.random.default_rng(1).uniform(0.05, 0.95, (500, 2))
    # Treating the ripple as noise would leave an error of 0.025.
    assert vf.rrms(fitted(vf.CoKrigingGPR([(X, f(X))])).predict_mean(grid), f(grid)) < 0.005


def test_three_levels_beat_the_top_level_alone():
    data = hartmann3.sample([80, 35, 15])
    alone = error(fitted(vf.CoKrigingGPR(data[-1:])), hartmann3)
    assert error(fitted(vf.CoKrigingGPR(data)), hartmann3) < alone / 3


def test_a_large_upper_level_is_fitted_through_base_points():
    model = vf.NystromCoKriging(currin.sample([500, 320]), 80)
    report = model.fit()
    assert [level.base_points for level in report.levels] == [80, 80]
    assert error(model, currin) < 0.02


def test_a_nested_blackbox_is_as_accurate_as_the_noise_allows():
    model = vf.BlackboxCoKriging(paper_6d.sample([150, 100]), paper_6d.levels[0])
    assert error(fitted(model), paper_6d) < 3e-4


def test_a_varying_rho_fits_what_a_constant_cannot():
    rng = np.random.default_rng(0)
    X0, X1, X = np.linspace(0, 1, 60)[:, None], rng.random((9, 1)), rng.random((200, 1))

    def high(X):
        return (4 * X - 1.5) * np.sin(30 * X) + X

    data = [(X0, np.sin(30 * X0)), (X1, high(X1))]
    constant = fitted(vf.CoKrigingGPR(data, link="linear"))
    varying = fitted(vf.CoKrigingGPR(data, rho=[gpflow.functions.Linear([[0.0]], [1.0])]))
    assert vf.rrms(constant.predict_mean(X), high(X)) > 0.3
    assert vf.rrms(varying.predict_mean(X), high(X)) < 0.01


def test_known_noise_discounts_the_noisy_rows():
    rng = np.random.default_rng(0)
    X, variance = rng.random((80, 1)), np.tile([1e-4, 1.0], 40)
    data = [(X, np.sin(8 * X[:, 0]) + np.sqrt(variance) * rng.standard_normal(80))]
    told, untold = (fitted(vf.CoKrigingGPR(data, known_noise=k)) for k in ([variance], None))
    errors = [vf.rrms(model.predict_mean(X), np.sin(8 * X)) for model in (told, untold)]
    assert errors[0] < min(0.02, errors[1] / 5)


@pytest.mark.parametrize("nested", [True, False])
def test_a_nonlinear_link_learns_a_square(nested):
    data = perdikaris.sample([50, 15], nested=nested)
    assert error(fitted(vf.CoKrigingGPR(data, link="nonlinear")), perdikaris) < 0.05


@pytest.mark.parametrize("search", [True, False])
@pytest.mark.parametrize("rows", [1, 2])
def test_rows_that_rho_and_the_mean_explain_leave_the_intervals_open(rows, search):
    X, Y = currin.test_set(200)
    mean, variance = fitted(vf.CoKrigingGPR(currin.sample([40, rows])), search=search).predict_y(X)
    assert np.mean(np.abs(mean - Y) < 1.96 * tf.sqrt(variance)) > 0.8
