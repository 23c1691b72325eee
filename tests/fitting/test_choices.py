"""What a default fit chooses, and that it leaves the user's own choices alone."""

import warnings

import gpflow
import numpy as np
import pytest
import tensorflow_probability as tfp
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf._models import factors
from gpflow_vf._posteriors.leave_one_out import in_closed_form
from gpflow_vf.problems import booth, currin, forrester, perdikaris

from ..toy import KINDS, build

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("untraced")]

X_TEST = np.random.default_rng(9).random((300, 3))


def h(X):
    a, b = X.T[:2]
    return np.sin(5 * a) + 2 * b**2 + a * b


def low(X):
    return 0.8 * h(X) + 0.5 * X[:, 0] - 0.3 * np.cos(2 * X[:, 1])


def levels(cheap=low, expensive=h, rows=(60, 12), seed=0, inputs=2):
    rng = np.random.default_rng(seed)
    pairs = zip((rng.random((n, inputs)) for n in rows), (cheap, expensive), strict=True)
    return [(X, f(X)) for X, f in pairs]


def grid(*shape):
    axes = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij")
    return np.stack(axes, -1).reshape(-1, len(shape))


def scores(model, f):
    """The RRMS, and the coverage of 95% intervals."""
    X = X_TEST[:, : model.level_data[0][0].shape[1]]
    mean, variance = map(np.ravel, model.predict_y(X))
    return vf.rrms(mean, f(X)), np.mean(np.abs(mean - f(X)) < 1.96 * np.sqrt(variance))


def fitted(data, **options):
    model = vf.CoKrigingGPR(data, **options)
    return model, model.fit()


@pytest.mark.parametrize(
    ("f", "kernels"),
    [
        (lambda X: np.sin(9 * X[:, 0] * X[:, 1]), ["smooth"]),
        (lambda X: np.abs(X[:, 0] - X[:, 1]), ["Matern 3/2", "Matern 5/2"]),
        (lambda X: np.sin(12 * X).sum(axis=1), ["additive"]),
    ],
)
def test_the_kernel_suits_the_function(f, kernels):
    (level,) = fitted(levels(f)[:1])[1].levels
    assert level.kernel in kernels and level.kernel_probability > 0.4


def test_an_exact_quadratic_is_found():
    model, report = fitted(booth.sample([50, 10]))
    X, Y = booth.test_set(200)
    assert report.levels[1].kernel == "quadratic"
    assert vf.rrms(model.predict_mean(X), Y) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_a_square_is_learnt_unasked(kind):
    cheap, expensive = perdikaris.levels
    model = build(kind, perdikaris.sample([50, 15], nested=True), cheap)
    report = model.fit()
    error, coverage = scores(model, expensive)
    assert report.levels[1].link == "nonlinear" and "follows level 0 nonlinearly" in str(report)
    assert error < 0.04 and coverage > 0.88
    assert report.error < report.error_alone / 3 and "cheap rows cut the error" in str(report)


@pytest.mark.parametrize(("unit", "normalize"), [(1.0, True), (1e-4, False)])
def test_a_factor_that_varies_is_learnt_unasked(unit, normalize):
    def expensive(X):
        return unit * ((4 * X[:, 0] - 1.5) * np.sin(30 * X[:, 0]) + X[:, 0])

    X0, X1 = grid(60), np.random.default_rng(0).random((12, 1))
    data = [(X0, unit * np.sin(30 * X0)), (X1, expensive(X1))]
    model, report = fitted(data, normalize=normalize)
    assert report.levels[1].link == "varying" and scores(model, expensive)[0] < 1e-3


@pytest.mark.parametrize(
    "useless",
    [lambda X: np.random.default_rng(1).normal(size=len(X)), lambda X: np.cos(7 * X[:, 1])],
    ids=["noise", "unrelated"],
)
def test_a_useless_cheap_level_does_no_harm(useless):
    def f(X):
        return np.sin(4 * X[:, 0] * X[:, 1]) + np.exp(X[:, 0])

    data = levels(useless, f, (60, 15))
    (model, report), (alone, _) = fitted(data), fitted(data[1:])
    error, coverage = scores(model, f)
    assert report.levels[1].link == "none" and model.rho[0].numpy() == 0
    assert error < 1.25 * scores(alone, f)[0] and coverage > 0.88
    assert "hardly helped" in str(report)


@pytest.mark.parametrize(
    ("level", "rows", "value"),
    [(1, [3], -999), (1, [3, 7], -999), (0, [3, 7, 20], -999), (1, [3], 1e30)],
)
def test_failed_runs_are_discounted_and_named(level, rows, value):
    data = levels()
    without = list(data)
    without[level] = tuple(np.delete(part, rows, 0) for part in data[level])
    data[level][1][rows] = value
    with pytest.warns(UserWarning, match=f"level {level}: row 3.*discount=False"):
        model, report = fitted(data)
    assert [list(r.discounted_rows) for r in report.levels] == [rows * (t == level) for t in (0, 1)]
    assert f"row {rows[-1]}" in str(report)
    assert scores(model, h)[0] < max(3 * scores(fitted(without)[0], h)[0], 1e-3)
    assert_allclose(model.leave_one_out()[0][:, 0], h(data[1][0]), atol=0.1)
    assert len(model.level_data[level][0]) == len(data[level][0])


@pytest.mark.filterwarnings("ignore:level")
def test_failed_runs_beyond_a_large_levels_subsample_are_discounted():
    data = levels(rows=(3000, 12))
    data[0][1][::500] = -999
    model = vf.NystromCoKriging(data, 60)
    assert model.fit().levels[0].discounted_rows == tuple(range(0, 3000, 500))
    assert scores(model, h)[0] < 0.01


@pytest.mark.parametrize("options", [{"discount": False}, {"search": False}])
def test_discounting_can_be_turned_off(options):
    data = levels()
    data[1][1][3] = -999
    with pytest.warns(UserWarning, match="row 3"):
        model, _ = fitted(data)
    assert model.fit(**options).levels[1].discounted_rows == ()
    assert scores(model, h)[0] > 10


@pytest.mark.parametrize("seed", range(2))
def test_a_sound_row_in_a_steep_corner_stays(seed):
    data = levels(seed=seed)
    for X, _ in data:
        X[0] = 0.01
    pairs = zip(data, (low, h), strict=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        report = fitted([(X, f(X) + 0.3 / (X.sum(axis=1) + 0.05)) for (X, _), f in pairs])[1]
    assert [level.discounted_rows for level in report.levels] == [(), ()]


def test_a_sound_peak_that_one_of_ten_rows_shows_stays():
    assert fitted(currin.sample([50, 10], seed=9)[1:])[1].levels[0].discounted_rows == ()


def test_full_grids_in_three_inputs_leave_their_gaps_in_doubt():
    def expensive(X):
        return h(X) + X[:, 2] ** 2

    X0, X1 = grid(5, 5, 5), grid(3, 3, 3)
    error, coverage = scores(fitted([(X0, low(X0) + X0[:, 2]), (X1, expensive(X1))])[0], expensive)
    assert error < 0.1 and coverage > 0.88


@pytest.mark.parametrize("settings", [2, 3, 4])
def test_a_coarse_grid_over_a_fine_one_leaves_its_gaps_in_doubt(settings):
    def f(X):
        return np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1])

    def expensive(X):
        return 2 * f(X) + X[:, 0]

    X0, X1 = grid(16, 16), grid(settings, settings)
    assert scores(fitted([(X0, f(X0)), (X1, expensive(X1))])[0], expensive)[1] > 0.88


def test_the_doubt_about_gaps_vanishes_at_the_settings_however_far_from_zero():
    X = 1e5 + grid(6, 3)
    y = h(X - 1e5)
    mean, variance = fitted([(X, y)], normalize=False)[0].predict_f(X)
    assert_allclose(mean[:, 0], y, atol=1e-3)
    assert np.max(variance) < 1e-5


@pytest.mark.parametrize(
    ("cheap_rows", "inputs"), [(11, [0, 0.4, 1]), (50, [0.2, 0.9]), (50, [0, 0.5])]
)
def test_too_few_rows_to_know_give_wide_intervals(cheap_rows, inputs):
    data = [
        (X, f(X)) for X, f in zip((grid(cheap_rows), np.c_[inputs]), forrester.levels, strict=True)
    ]
    assert scores(fitted(data)[0], forrester.levels[1])[1] > 0.88


def test_a_step_is_covered():
    def stepped(f, size):
        return lambda X: f(X) + size * (X[:, 0] > 0.55)

    models = [fitted(levels(stepped(low, 2.4), stepped(h, 3), (80, 20), s))[0] for s in range(3)]
    assert np.mean([scores(model, stepped(h, 3))[1] for model in models]) > 0.88


@pytest.mark.parametrize("options", [{"link": "linear"}, {"rho": [1.0]}])
def test_the_users_link_is_not_searched(options):
    top = fitted(perdikaris.sample([50, 15], nested=True), **options)[1].levels[1]
    assert (top.link, top.link_probability) == ("factor", None)
    assert top.kernel_probability is not None


def test_the_users_kernel_fixed_values_and_priors_are_not_searched():
    data = levels(lambda X: np.sin(12 * X).sum(axis=1))[:1]
    own = fitted(data, kernels=[gpflow.kernels.Matern52()])[1].levels[0]
    assert (own.kernel, own.kernel_probability) == ("Matern52", None)
    prior = tfp.distributions.LogNormal(np.log(0.2), 0.01)
    with_prior = fitted(data, priors={"lengthscales": prior})[1].levels[0]
    assert (with_prior.kernel, with_prior.kernel_probability) == ("smooth", None)
    model = vf.CoKrigingGPR(data)
    gpflow.set_trainable(model.kernel.lengthscales, False)
    before = model.kernel.lengthscales.numpy()
    assert model.fit().levels[0].kernel == "smooth"
    assert_array_equal(model.kernel.lengthscales.numpy(), before)


def test_a_plain_fit_undoes_a_search():
    data = perdikaris.sample([50, 15], nested=True)
    (model, _), fresh = fitted(data), vf.CoKrigingGPR(data)
    for each in (model, fresh):
        each.rho[0].assign(1.0)
        gpflow.set_trainable(each.rho[0], False)
        report = each.fit(search=False)
        assert [(r.kernel, r.link) for r in report.levels] == [
            ("smooth", None),
            ("smooth", "factor"),
        ]
    X = X_TEST[:, :1]
    assert_allclose(model.predict_f(X), fresh.predict_f(X), atol=0.02)


def test_joint_refinement_moves_a_model_that_ignores_a_level():
    rng = np.random.default_rng(0)
    X = rng.random((40, 2))
    noise = 0.2 * rng.normal(size=(3, 40))
    middle = np.sin(5 * X[:, 0])
    data = [(X, noise[0]), (X[:25], (middle + noise[1])[:25]), (X, 2 * middle + noise[2] / 4)]
    staged, joint = vf.CoKrigingGPR(data), vf.CoKrigingGPR(data)
    assert staged.fit().levels[1].link == "none"
    joint.fit(joint=True)
    assert joint.rho[0].numpy() == 0 and joint.training_loss() < staged.training_loss() - 1e-3


def test_rows_beyond_the_cheap_ones_are_predicted_surely_through_a_bent_link(tmp_path):
    def cheap(x):
        return np.sin(14 * x)

    rng = np.random.default_rng(0)
    x0, x1, x2 = rng.uniform(0, 0.5, 40), rng.uniform(0, 0.5, 25), np.linspace(0, 1, 50)
    y2 = cheap(x2) ** 2 + x2
    model = vf.CoKrigingGPR([(x0, cheap(x0)), (x1, cheap(x1) ** 2), (x2, y2)])
    report = model.fit()
    assert report.levels[1].link in ("varying", "nonlinear") and report.levels[2].link != "none"
    vf.save(model, tmp_path / "model.vf")
    for each in (model, vf.load(tmp_path / "model.vf")):
        assert np.sqrt(each.predict_f(x2[:, None])[1]).max() < 0.03 * y2.std()
    between = (x2[1:] + x2[:-1])[:, None] / 2
    lower, upper = np.array(model.predict_interval(between))
    truth = cheap(between) ** 2 + between
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.88


def test_doubt_that_a_level_rules_out_does_not_return_above_it():
    def middle(x):
        return np.sin(14 * x) ** 2 + x

    x0 = np.random.default_rng(0).uniform(0, 0.5, 40)
    x1, x2 = np.linspace(0, 1, 50), np.linspace(0.02, 0.48, 8)
    model = vf.CoKrigingGPR([(x0, np.sin(14 * x0)), (x1, middle(x1)), (x2, 2 * middle(x2) + 0.1)])
    assert model.fit().levels[1].link in ("varying", "nonlinear")
    assert np.sqrt(model.predict_f(x1[35:, None])[1]).max() < 0.005


@pytest.mark.filterwarnings("ignore:The levels look swapped")
def test_a_row_left_out_with_its_cheap_twin_moves_by_the_whole_slope():
    x0 = np.sort(np.random.default_rng(0).uniform(0, 0.8, 18))
    x1 = np.r_[x0, np.linspace(0.84, 1, 5)]
    model = vf.CoKrigingGPR([(x0, np.sin(25 * x0)), (x1, np.sin(25 * x1) ** 2)])
    assert model.fit().levels[1].link in ("varying", "nonlinear")
    means = []
    for share in (1.0, 0.01):
        model.levels[1]._slopes.assign(share)
        chain, steps = factors.chain_of(model), factors.plan_of(model).steps()
        means.append(in_closed_form(chain, steps)[0])
    assert_allclose(*means, atol=1e-6)
