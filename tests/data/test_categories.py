"""Inputs of words and codes."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow import kernels
from numpy.testing import assert_allclose, assert_array_equal

import gpflow_vf as vf
from gpflow_vf._prior.forms import KernelForm
from gpflow_vf.plotting import plot_leave_one_out, plot_slice

from .. import reference
from ..toy import build, each_kind, moments

pytestmark = pytest.mark.usefixtures("untraced")

OFFSETS = {"iron": 0.0, "zinc": 1.0, "": -0.5}


def solver(X):
    X = np.asarray(X, object)
    return np.sin(4 * X[:, 0].astype(float)) + [OFFSETS[word] for word in X[:, 1]]


def frame(rows, seed):
    words = np.array(list(OFFSETS))[np.arange(rows) % 3]
    return pd.DataFrame({"a": np.random.default_rng(seed).random(rows), "metal": words})


LOW, HIGH, TEST = frame(39, 0), frame(9, 1), frame(6, 2)
DATA = [(LOW, solver(LOW)), (HIGH, 2 * solver(HIGH) + 1)]


def coded(X, codes=(7, 20, 3)):
    return X.assign(metal=X.metal.map(dict(zip(OFFSETS, codes, strict=True))))


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda X: X.astype({"metal": "category"}), {}),
        (lambda X: X.replace("", None), {}),
        (lambda X: X.assign(metal=" " + X.metal), {}),
        (lambda X: X.to_numpy(), {}),
        (lambda X: X.to_numpy().tolist(), {}),
        (lambda X: X.to_numpy().astype(str), {}),
        (
            lambda X: coded(X).astype({"metal": float}).astype(str if X is LOW else float),
            {"categorical": 1},
        ),
        (
            lambda X: (
                tf.constant(coded(X, (0.1, 0.2, 0.4)), tf.float32)
                if X is TEST
                else coded(X, (0.1, 0.2, 0.4))
            ),
            {"categorical": 1},
        ),
        (coded, {"categorical": ["metal"]}),
        (lambda X: coded(X).astype({"metal": "category"}), {}),
        (lambda X: coded(X, (0.1, 0.3, np.nan)).to_numpy(), {"categorical": -1}),
    ],
)
def test_every_way_to_write_categories_gives_the_same(convert, options):
    model = vf.CoKrigingGPR([(convert(X), y) for X, y in DATA], **options)
    assert_allclose(moments(model, convert(TEST)), moments(vf.CoKrigingGPR(DATA), TEST), atol=1e-6)


@pytest.mark.parametrize("form", KernelForm)
def test_each_form_matches_dense_algebra(form):
    model = vf.CoKrigingGPR(DATA[1:], normalize=False, noise_variances=[0.1])
    kernel, positions = model.kernel, np.random.default_rng(0).random((3, 3))
    kernel.form.assign(form.value)
    kernel.likeness.positions.assign(positions)
    kernel.lengthscales.assign([0.4, 0.9])
    kernel.additive_lengthscales.assign([0.3, 0.7])
    middle, radius = (HIGH.a.min() + HIGH.a.max()) / 2, np.array([np.ptp(HIGH.a), 1, 1, 1]) / 2**0.5

    def placed(X):
        return np.c_[X.a, positions[[model.categories[1].index(word) for word in X.metal]]]

    def covariance(A, B):
        r = reference.distance(A, B, np.array([0.4, 0.9, 0.9, 0.9]))
        curves = [
            np.exp(-(reference.distance(A[:, s], B[:, s], scale) ** 2) / 2)
            for s, scale in (([0], 0.3), ([1, 2, 3], 0.7))
        ]
        a, b = ((Z - [middle, 0, 0, 0]) / radius for Z in (A, B))
        smooth = np.exp(-(r**2) / 2)
        return (
            float(kernel.variance.numpy())
            * [
                smooth,
                (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
                (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
                smooth + sum(curves) / 2,
                smooth + (1 + a @ b.T) ** 2,
            ][form]
        )

    prior = reference.Prior([covariance], [lambda X: np.zeros((len(X), 1))], [], [0.1], [False])
    mean, C = reference.Exact(prior, [(placed(HIGH), DATA[1][1][:, None])]).predict(placed(TEST))
    assert_allclose(moments(model, TEST), [mean, np.diag(C)[:, None]], rtol=1e-7)


@each_kind
def test_words_go_through_update_suggest_plots_and_files(kind, tmp_path):
    model = build(kind, DATA, solver)
    assert model.categories == {1: ("", "iron", "zinc")}
    runs = vf.suggest(model, TEST[["metal", "a"]], [np.inf, 1], 2)
    assert {tuple(row) for row in runs.X} <= set(TEST.itertuples(index=False, name=None))
    model.update(runs.X, 2 * solver(runs.X) + 1)
    assert_array_equal(model.level_data[1][0], np.vstack([HIGH, runs.X]))
    assert_allclose(model.predict_mean(runs.X)[:, 0], 2 * solver(runs.X) + 1, atol=0.05)
    vf.save(model, tmp_path / "model")
    loaded = vf.load(tmp_path / "model", solver if kind == "blackbox" else None)
    assert_allclose(moments(loaded, TEST), moments(model, TEST), atol=1e-7)
    ax = plot_slice(model, {"a": 0.5, "metal": "iron"}, along="metal")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["(empty)", "iron", "zinc"]
    assert "zinc" in plot_slice(model, [0.5, "zinc"]).get_title()
    assert "of 11 in" in plot_leave_one_out(model).get_legend().get_texts()[0].get_text()


def test_a_tensor_holds_each_words_place():
    model = vf.per_output(vf.BlackboxCoKriging, DATA, solver, link="nonlinear")
    numbers = tf.constant(coded(TEST, (1, 2, 0)).to_numpy())
    assert_array_equal(moments(model, numbers), moments(model, TEST))
    assert_array_equal(model.data[0][:3, 1], [1, 2, 0])
    with pytest.raises(ValueError, match="known categories"):
        model.predict_f(numbers + 0.5)


def test_an_unknown_category_is_refused_with_the_known_ones():
    model, gold = vf.CoKrigingGPR(DATA), TEST.replace("zinc", "gold")
    message = "'metal' of .* has 'gold' at row 1.*are '', 'iron', 'zinc'"
    for call in (
        model.predict_f,
        lambda X: model.update(X, X.a),
        lambda X: vf.suggest(model, X, [1, 2]),
    ):
        with pytest.raises(ValueError, match=message):
            call(gold)
    with pytest.raises(ValueError, match="has '1' at row 0"):
        model.predict_f(coded(TEST, (1, 2, 0)))
    with pytest.raises(ValueError, match=r"has '8' at row 0.*are 3, 7, 20"):
        vf.CoKrigingGPR([(coded(X), y) for X, y in DATA], categorical=1).predict_f([[0.5, 8]])


def test_the_next_code_is_not_the_empty_cell():
    model = vf.CoKrigingGPR([(coded(X, (1, 2, np.nan)), y) for X, y in DATA], categorical=1)
    with pytest.raises(ValueError, match="has '3' at row 0"):
        model.update(np.array([[0.5, 3]]), [1.0])


def test_a_gap_in_consecutive_codes_is_a_category_without_rows():
    model = vf.CoKrigingGPR([(coded(X, (0, 1, 3)), y) for X, y in DATA], categorical=1)
    with pytest.warns(UserWarning, match="the code 2, which the model was built without"):
        variance = model.predict_f([[0.5, 1], [0.5, 2]])[1].numpy()
    assert variance[1] > 100 * variance[0]
    with pytest.raises(ValueError, match="known categories"):
        model.predict_f([[0.5, 4]])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*map(str, LOW.a[:-1]), "failed"], r"row 38, column 0 \('a'\).* holds 'failed'"),
        ([*LOW.a[:10], *["n/a"] * 29], "row 10, column 0"),
        ([str(a).replace(".", ",") for a in LOW.a], "row 0, column 0"),
        ([f"{a:.2f} mm" for a in LOW.a], "row 0, column 0"),
        ([f"run{i}" for i in range(39)], "39 different values, such as 'run0'"),
    ],
)
def test_numbers_and_names_are_not_taken_for_categories(cells, message):
    with pytest.raises(ValueError, match=message):
        vf.CoKrigingGPR([(LOW.assign(a=cells), DATA[0][1])])


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"Each of categorical .* one of \['a', 'metal'\]"):
        vf.CoKrigingGPR(DATA, categorical=["steel"])
    with pytest.raises(ValueError, match="holds categories"):
        vf.CoKrigingGPR(DATA, log_inputs="metal")
    with pytest.warns(UserWarning, match="categories of input 'metal' as ordered numbers"):
        vf.CoKrigingGPR(DATA, kernels=[kernels.Matern52(), None])


@pytest.mark.slow
def test_likeness_is_learnt_and_carries_to_categories_that_the_top_lacks():
    rng, phases = np.random.default_rng(0), np.array([0, 0.05, 2, 2.05, 4, 4.05])

    def table(rows, among):
        X = pd.DataFrame({"a": rng.random(rows), "kind": rng.choice(among, rows)})
        return X.assign(kind=np.array(list("ABCDEF"))[X.kind]), np.sin(5 * X.a + phases[X.kind])

    low, (X, y), (X_test, y_test) = table(60, 6), table(12, [0, 2, 4]), table(200, [1, 3, 5])
    model = vf.CoKrigingGPR([low, (X, 2 * y + X.a)])
    assert "input 'kind': 6 categories ('A', " in str(model.fit())
    positions = model.kernels[0].likeness.positions.numpy()
    distance = reference.distance(positions, positions, 1.0) + 9 * np.eye(6)
    assert distance.argmin(axis=1).tolist() == [1, 0, 3, 2, 5, 4]
    true, (lower, upper) = (
        (2 * y_test + X_test.a).to_numpy()[:, None],
        model.predict_interval(X_test),
    )
    assert vf.rrms(model.predict_mean(X_test), true) < 0.05
    assert np.mean((lower <= true) & (true <= upper)) > 0.88
    model.fit(search=False)
    assert len(np.unique(model.kernels[0].likeness.positions)) == 2
