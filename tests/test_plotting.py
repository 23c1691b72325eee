import importlib
import sys

import matplotlib.pyplot as plt
import numpy as np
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
    x, y = drawn(plot_slice(model, fidelity=0, num_points=2))["mean"].get_data()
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
