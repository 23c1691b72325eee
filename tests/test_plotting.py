import importlib
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpflow_vf as vf
from gpflow_vf import plotting
from gpflow_vf.plotting import plot_leave_one_out, plot_slice


def solver(X):
    return np.column_stack([np.sin(3 * X[:, 0]) + X[:, 1] / 10, 100 * X[:, 0] * X[:, 1]])


X_LOW = np.random.default_rng(0).uniform(0, [1, 10], (15, 2))
X_HIGH = np.array([[0.2, 5], [0.8, 5], [0.5, 6], [0.4, 9], [0.6, 2]])
Y_HIGH = 2 * solver(X_HIGH) + X_HIGH[:, :1]
DATA = [(X_LOW, solver(X_LOW)), (X_HIGH, Y_HIGH)]


@pytest.fixture(scope="module")
def model():
    return vf.CoKrigingGPR(DATA)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    return {artist.get_label(): artist for artist in [*ax.lines, *ax.collections]}


@pytest.mark.parametrize(
    "build",
    [
        lambda: vf.CoKrigingGPR(DATA),
        lambda: vf.NystromCoKriging(DATA, 8),
        lambda: vf.per_output(vf.BlackboxCoKriging, DATA, solver),
    ],
    ids=["exact", "nystrom", "blackbox per output"],
)
def test_slice_shows_the_mean_and_its_interval(build):
    model, x = build(), np.linspace(1, 8, 7)
    artists = drawn(plot_slice(model, [0.3, 0], 1, output=1, bounds=(1, 8), num_points=7))
    mean, variance = (m[:, 1] for m in model.predict_f(np.column_stack([0.3 + 0 * x, x])))
    assert_allclose(artists["mean"].get_xydata(), np.column_stack([x, mean]))
    outline = artists["95% interval"].get_paths()[0].vertices
    edges = np.array([np.sort(outline[outline[:, 0] == value, 1])[[0, -1]] for value in x])
    assert_allclose(edges - mean[:, None], np.outer(np.sqrt(variance), [-1.96, 1.96]), rtol=1e-4)


def test_slice_defaults_to_the_middle_of_the_data_and_takes_a_level(model):
    inputs = np.vstack([X_LOW, X_HIGH])
    lower, upper = inputs.min(axis=0), inputs.max(axis=0)
    x, y = drawn(plot_slice(model, fidelity=0, num_points=2))["mean of level 0"].get_data()
    assert_allclose(x, [lower[0], upper[0]])
    X = np.column_stack([x, np.full(2, (lower[1] + upper[1]) / 2)])
    assert_allclose(y, model.predict_mean(X, fidelity=0)[:, 0])


def test_rows_off_the_slice_are_hollow_and_fade(model):
    artists = drawn(plot_slice(model, [0, 5], output=1, data_levels=[1], nearest=2))
    rows = np.column_stack([X_HIGH[:, 0], Y_HIGH[:, 1]])
    on, off = artists["level 1"], artists["level 1, off the slice (2 of 3)"]
    assert_allclose(on.get_offsets(), rows[:2])
    assert_allclose(off.get_offsets(), rows[[2, 4]])
    assert len(on.get_facecolors()) and not len(off.get_facecolors())
    assert 1 > off.get_edgecolors()[0, 3] > off.get_edgecolors()[1, 3]
    assert not any(label.startswith("level 0") for label in artists)


def test_with_one_input_every_row_within_the_bounds_is_on_the_slice():
    x = np.linspace(0, 1, 21)
    model = vf.CoKrigingGPR([(x[:, None], x**2), (x[::10, None], x[::10])])
    artists = drawn(plot_slice(model, bounds=(0, 0.6)))
    assert_allclose(artists["level 1"].get_offsets(), [[0, 0], [0.5, 0.5]])
    assert not any("off" in label for label in artists)


def test_leave_one_out_shows_predictions_against_values(model):
    (bars,) = plot_leave_one_out(model, output=1).containers
    mean, variance = (moment.numpy()[:, 1] for moment in model.leave_one_out())
    margin = 1.959964 * np.sqrt(variance)
    assert_allclose(bars.lines[0].get_xydata(), np.column_stack([Y_HIGH[:, 1], mean]))
    ends = np.array(bars.lines[2][0].get_segments())[:, :, 1]
    assert_allclose(ends, np.column_stack([mean - margin, mean + margin]))
    assert f"RRMS {vf.rrms(mean, Y_HIGH[:, 1]):.2g}" in bars.get_label()
    assert f"{np.sum(abs(mean - Y_HIGH[:, 1]) <= margin)} of 5" in bars.get_label()


def test_a_posterior_has_a_slice_but_no_rows_to_leave_out():
    model = vf.CoKrigingGPR(DATA)
    posterior = model.posterior()
    model.rho[0].assign(5.0)
    x, y = drawn(plot_slice(posterior, [0, 5], num_points=3, data_levels=1))["mean"].get_data()
    assert_allclose(y, posterior.predict_mean(np.c_[x, [5] * 3])[:, 0])
    with pytest.raises(TypeError, match="Pass its model"):
        plot_leave_one_out(posterior)


@pytest.mark.parametrize("form", [dict, pd.Series, lambda point: pd.DataFrame([point])])
def test_names_choose_the_slice_and_label_it(model, form):
    frames = [
        (pd.DataFrame(X, columns=["angle", "speed"]), pd.DataFrame(Y, columns=["lift", "drag"]))
        for X, Y in DATA
    ]
    named = vf.CoKrigingGPR(frames)
    ax = plot_slice(named, form({"speed": 5, "angle": 0.3}), "speed", output="drag")
    expected = drawn(plot_slice(model, [0.3, 5], 1, output=1))["mean"].get_xydata()
    assert_allclose(drawn(ax)["mean"].get_xydata(), expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("speed", "drag")
    assert ax.get_title().split() == ["angle", "=", "0.3"]
    assert plot_leave_one_out(named, output="drag").get_title() == "drag"
    with pytest.raises(ValueError, match="'sped'"):
        plot_slice(named, form({"sped": 5, "angle": 0.3}))


def test_two_levels_on_one_axes_are_each_named_once(model):
    ax = plot_slice(model, fidelity=1, ax=plot_slice(model, fidelity=0))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(set(labels)) == len(labels) == 6


def test_leave_one_out_says_when_lower_rows_stay_in(model):
    X = np.vstack([X_LOW, X_HIGH])
    nested = vf.CoKrigingGPR([(X, solver(X)), DATA[1]])
    plots = [(model, False), (nested, False), (nested, True)]
    bars = [plot_leave_one_out(m, all_levels=flag).containers[0] for m, flag in plots]
    assert ["given the lower" in bar.get_label() for bar in bars] == [False, True, False]
    assert_allclose(bars[2].lines[0].get_ydata(), nested.leave_one_out(all_levels=True)[0][:, 0])
    assert plot_leave_one_out(nested).containers[0].get_label() == bars[2].get_label()


@pytest.mark.parametrize("plot", [plot_slice, plot_leave_one_out])
def test_plots_use_the_given_axes_and_leave_the_style_alone(model, plot):
    _, ax = plt.subplots()
    style = dict(plt.rcParams)
    assert plot(model, ax=ax) is ax
    assert len(plt.get_fignums()) == 1
    assert dict(plt.rcParams) == style


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": 2}, "along must be an index from 0 to 1"),
        ({"output": "stress"}, "output must be an index"),
        ({"data_levels": [2]}, "data_levels must be an index"),
        ({"point": [1, 2, 3]}, "each of 2 inputs"),
        ({"bounds": (1, 1)}, "is empty"),
        ({"bounds": [[0, 1], [0, 10]]}, "of the input that varies"),
        ({"point": {"a": 1, "b": 2}}, "inputs have none"),
        ({"nearest": -1}, "at least 0"),
    ],
)
def test_bad_arguments_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        plot_slice(model, **options)


def test_without_matplotlib_the_module_imports_and_names_the_extra(model, monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="plot extra: pip install matplotlib"):
        importlib.reload(plotting).plot_leave_one_out(model)


def test_dollar_signs_in_names_are_not_read_as_tex():
    X = pd.DataFrame(np.random.default_rng(0).random((6, 3)), columns=["$t_1$", "cost_$", "fee_$"])
    ax = plot_slice(vf.CoKrigingGPR([(X, X.sum(axis=1))]))
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "$t_1$"
    assert ax.get_title().count(r"_\$") == 2
