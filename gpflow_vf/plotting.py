"""Plots of a fitted model. They need matplotlib, from the `plot` extra."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._data import checks
from ._data.columns import Columns
from ._data.dataset import Dataset
from ._data.logarithms import Logs
from ._data.metrics import rrms
from ._models import common, factors
from ._models.per_output import Model
from ._models.posterior import Posterior
from ._posteriors.leave_one_out import has_closed_form

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_leave_one_out", "plot_slice"]

# A row this close to a slice, as a share of the inputs' ranges, is on it.
_ON_SLICE = 1e-6
_MANY_ROWS = 100  # beyond these, markers shrink so as not to hide the curve


def plot_slice(
    model: Any,
    point: Any = None,
    along: int | str = 0,
    *,
    output: int | str = 0,
    fidelity: int | None = None,
    bounds: tuple[float, float] | None = None,
    num_points: int = 200,
    data_levels: int | Sequence[int] | None = None,
    nearest: int = 10,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the mean of `predict_f` and its 95% interval along one input, with the data.

    Rows on the slice are filled. Rows off it are hollow, and fade with their distance: their other
    inputs differ, so the curve need not pass through them.

    Args:
        model: any model of this package, or a posterior such as `model.averaged_posterior()`. A
            blackbox is run at `num_points` inputs.
        point: the slice passes through this input [D]; by default the centre of the data's box, in
            the commonest categories. A
            frame, series or dict is matched by name if the model's inputs have names.
        along: index or name of the input that varies.
        output: index or name of the output column.
        fidelity: the level to predict; by default the highest.
        bounds: the two ends of the slice; by default the data's range.
        num_points: how many inputs to predict at.
        data_levels: the levels whose rows are shown; by default all.
        nearest: how many rows off the slice to show per level, the nearest first.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    fitted = _model_of(model)
    data, columns = [rows[:2] for rows in common.rows_of(fitted)], fitted._columns
    inputs = np.vstack([X for X, _ in data])
    lower, upper = np.nanmin(inputs, axis=0), np.nanmax(inputs, axis=0)
    logs = fitted._leaves()[0].model._dataset.scaling.logs
    along = checks.index("along", along, len(lower), columns.input_names)
    output = checks.index("output", output, columns.output_dim, columns.output_names)
    shown = range(len(data)) if data_levels is None else data_levels
    shown = [shown] if isinstance(shown, int | np.integer) else shown
    shown = [checks.index("Each of data_levels", t, len(data)) for t in shown]
    box = logs.of_inputs(np.array([lower, upper]))
    point = _middle(inputs, box, columns, logs) if point is None else _point(point, columns)
    if bounds is not None and np.size(bounds) != 2:
        raise ValueError(f"bounds needs (lower, upper) of the input that varies; got {bounds}.")
    start, stop = (lower[along], upper[along]) if bounds is None else np.ravel(bounds)
    categories = columns.categories.get(along)
    if not (start < stop or categories):
        raise ValueError(f"The slice from {start} to {stop} is empty. Give bounds=(lower, upper).")
    if nearest < 0 or num_points < 2:
        raise ValueError("nearest must be at least 0, and num_points at least 2.")

    ax = _axes(ax)
    logarithmic = along in logs.chosen[0] and start > 0
    x = (np.geomspace if logarithmic else np.linspace)(start, stop, num_points)
    x = np.array(categories.numbers) if categories else x
    line = np.tile(point, (len(x), 1))
    line[:, along] = x
    mean = model.predict_f(line, fidelity=fidelity)[0].numpy()[:, output]
    band = np.array(model.predict_interval(line, fidelity=fidelity, noisy=False))[..., output]
    level = len(data) - 1 if fidelity is None else fidelity % len(data)
    colours = [f"C{len(data) - 1 - t}" for t in range(len(data))]  # the top level's comes first
    colour, of = colours[level], "" if fidelity is None else f" of level {level}"
    if categories:
        ax.plot(x, mean, "_", markersize=14, color=colour, label=f"mean{of}")
        ax.vlines(x, *band, color=colour, alpha=0.2, lw=14, label=f"95% interval{of}")
        ax.set_xticks(
            x, [_plain(text) or "(empty)" for text in categories.labels], rotation=45, ha="right"
        )
    else:
        ax.plot(x, mean, color=colour, label=f"mean{of}")
        ax.fill_between(x, *band, color=colour, alpha=0.2, lw=0, label=f"95% interval{of}")
    if logarithmic:
        ax.set_xscale("log")

    spans = np.ptp(box, axis=0)
    spans[spans == 0] = 1.0
    for t in shown:
        X, Y = data[t]
        inside = (start <= X[:, along]) & (X[:, along] <= stop) & np.isfinite(Y[:, output])
        offsets = np.nan_to_num((logs.of_inputs(X[inside]) - logs.of_inputs(point)) / spans)
        offsets[:, list(columns.categories)] = offsets[:, list(columns.categories)] != 0
        offsets = np.delete(offsets, along, axis=1)
        rows = np.column_stack([X[inside, along], Y[inside, output]])
        _draw_rows(ax, rows, np.linalg.norm(offsets, axis=1), nearest, colours[t], f"level {t}")
    _label_slice(ax, columns, point, along, output)
    # A second slice on the same axes draws the rows again.
    entries = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    ax.legend(entries.values(), entries, fontsize="small")
    return ax


def plot_leave_one_out(
    model: Any, *, output: int | str = 0, all_levels: bool | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each top-level row's prediction from all the other rows against its value.

    The bars are 95% intervals, so about 19 in 20 should cross the diagonal. The hyperparameters
    were fitted to all the rows, which flatters a model that has few.

    Args:
        model: any model of this package.
        output: index or name of the output column.
        all_levels: as for `model.leave_one_out`. By default it is set wherever that is quick, so
            that the errors are those at new inputs.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    if _model_of(model) is not model:
        raise TypeError("A posterior cannot leave rows out. Pass its model, posterior.model.")
    Y, names = model.level_data[-1][1], model._columns.output_names
    output = checks.index("output", output, Y.shape[1], names)
    part = next(part for outputs, part in model._leaves() if output in outputs)
    if all_levels is None:
        all_levels = model._blackbox is None and has_closed_form(factors.plan_of(part))
    ax = _axes(ax)
    sound = np.isfinite(Y[:, output])
    left_out = common.left_out_with_interval(model, checks.flag("all_levels", all_levels))
    observed, mean, _, lower, upper = np.array([Y, *left_out])[:, sound, output]
    inside = (lower <= observed) & (observed <= upper)
    summary = f"{inside.sum()} of {len(inside)} in their 95% intervals"
    margin = np.maximum([mean - lower, upper - mean], 0.0)
    if np.ptp(observed) > 0:
        summary = f"RRMS {rrms(mean, observed):.2g}; {summary}"
    if not all_levels and model._blackbox is None and _is_nested(part._dataset):
        summary += "\ngiven the lower levels' rows at the same input"
    ax.errorbar(observed, mean, yerr=margin, fmt="o", markersize=4, elinewidth=1, label=summary)
    ax.axline((observed[0], observed[0]), slope=1, color="0.6", lw=1, zorder=1)
    ax.set(xlabel="observed", ylabel="predicted from the other rows")
    if names or Y.shape[1] > 1:
        ax.set_title(_name("output", output, names))
    ax.legend(fontsize="small", loc="upper left")
    return ax


def _model_of(source: Any) -> Model:
    model = source.model if isinstance(source, Posterior) else source
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a model of gpflow_vf, other than one of fields; "
            f"got {type(source).__name__}."
        )
    return model


def _is_nested(dataset: Dataset) -> bool:
    *lower, top = (level.keys for level in dataset.levels)
    return any(np.isin(top, keys).any() for keys in lower)


def _middle(inputs: np.ndarray, box: np.ndarray, columns: Columns, logs: Logs) -> np.ndarray:
    """Return the centre [D] of a box [2, D] after `logs`, with the commonest of any categories."""
    point = logs.to_inputs(box.mean(axis=0))
    for d, categories in columns.categories.items():
        point[d] = max(categories.numbers, key=lambda number: np.sum(inputs[:, d] == number))
    return point


def _point(point: Any, columns: Columns) -> np.ndarray:
    """Return the values [D] of an array, or of a frame, series or dict in the model's order."""
    names = columns.input_names
    labelled = hasattr(point, "keys") and not hasattr(point, "columns")
    by_name = {str(key): point[key] for key in list(point.keys())} if labelled else {}
    if names is not None and set(by_name) == set(names):
        point = [by_name[name] for name in names]
    elif isinstance(point, Mapping) or (names is not None and set(by_name) & set(names)):
        raise ValueError(
            f"point has the names {list(by_name)}, but the model's inputs have "
            f"{list(names) if names else 'none'}. Match them, or pass an array."
        )
    cells = checks.cells(checks.in_order(point, "point", names)).reshape(1, -1)
    if cells.size != columns.input_dim:
        raise ValueError(
            f"point needs one value for each of {columns.input_dim} inputs; got {point}."
        )
    return columns.table(cells, "point")[0]


def _draw_rows(
    ax: "Axes", rows: np.ndarray, distance: np.ndarray, nearest: int, colour: str, label: str
) -> None:
    """Draw rows [N, 2] that lie at `distance` [N] from the slice, in the unit cube."""
    from matplotlib.colors import to_rgba

    x, y = rows.T
    on = distance <= _ON_SLICE
    if on.any():
        size, layer = (20, 3) if on.sum() <= _MANY_ROWS else (3, 1)
        ax.scatter(x[on], y[on], s=size, color=colour, zorder=layer, label=label)
    off = np.flatnonzero(~on)[np.argsort(distance[~on])[:nearest]]
    if len(off):
        ax.scatter(
            x[off],
            y[off],
            s=20,
            facecolors="none",
            edgecolors=[to_rgba(colour, max(1 - d, 0.25)) for d in distance[off]],
            label=f"{label}, off the slice ({len(off)} of {np.sum(~on)})",
        )


def _label_slice(ax: "Axes", columns: Columns, point: np.ndarray, along: int, output: int) -> None:
    """Name the axes, and give the values of the other inputs as the title."""
    names = [_name("input", d, columns.input_names) for d in range(len(point))]
    ax.set(xlabel=names[along], ylabel=_name("output", output, columns.output_names))
    cells = columns.written(point[None])[0]
    values = [_plain(cell) if isinstance(cell, str) else f"{cell:.4g}" for cell in cells]
    # No-break spaces keep each name on a line with its value.
    held = [f"{n} = {v}".replace(" ", "\xa0") for n, v in zip(names, values, strict=True)]
    if len(held) > 1:
        ax.set_title(textwrap.fill(", ".join(np.delete(held, along)), 70), fontsize="small")


def _name(kind: str, index: int, names: checks.Names) -> str:
    return _plain(f"{kind} {index}" if names is None else names[index])


def _plain(name: str) -> str:
    # Matplotlib would pair a lone dollar sign with another name's, and read TeX between them.
    return name.replace("$", r"\$") if name.count("$") % 2 else name


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need the plot extra: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]
