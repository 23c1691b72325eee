"""Plots of a fitted model. They need matplotlib, from the `plot` extra."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import rrms
from ._data import checks
from ._data.dataset import row_keys
from ._models import factors
from ._models.per_output import Model, PerOutput
from ._models.posterior import Posterior
from ._posteriors.leave_one_out import has_closed_form

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_leave_one_out", "plot_slice"]

_Z_95 = 1.959964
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
        point: the slice passes through this input [D]; by default the centre of the data's box. A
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
    data = _model_of(model).level_data
    inputs, columns = np.vstack([X for X, _ in data]), model._columns
    lower, upper = inputs.min(axis=0), inputs.max(axis=0)
    along = _index("along", along, len(lower), columns.input_names)
    output = _index("output", output, columns.output_dim, columns.output_names)
    shown = range(len(data)) if data_levels is None else data_levels
    shown = [shown] if isinstance(shown, int | np.integer) else shown
    shown = [_index("Each of data_levels", t, len(data)) for t in shown]
    point = (lower + upper) / 2 if point is None else _point(point, columns.input_names)
    if point.shape != lower.shape:
        raise ValueError(f"point needs one value for each of {len(lower)} inputs; got {point}.")
    if bounds is not None and np.size(bounds) != 2:
        raise ValueError(f"bounds needs (lower, upper) of the input that varies; got {bounds}.")
    start, stop = (lower[along], upper[along]) if bounds is None else np.ravel(bounds)
    if not start < stop:
        raise ValueError(f"The slice from {start} to {stop} is empty. Give bounds=(lower, upper).")
    if nearest < 0 or num_points < 2:
        raise ValueError("nearest must be at least 0, and num_points at least 2.")

    ax = _axes(ax)
    x = np.linspace(start, stop, num_points)
    line = np.tile(point, (num_points, 1))
    line[:, along] = x
    mean, margin = _mean_and_margin(model.predict_f(line, fidelity=fidelity), output)
    level = len(data) - 1 if fidelity is None else fidelity % len(data)
    colours = [f"C{len(data) - 1 - t}" for t in range(len(data))]  # the top level's comes first
    colour, of = colours[level], "" if fidelity is None else f" of level {level}"
    ax.plot(x, mean, color=colour, label=f"mean{of}")
    band = mean - margin, mean + margin
    ax.fill_between(x, *band, color=colour, alpha=0.2, lw=0, label=f"95% interval{of}")

    spans = np.where(upper > lower, upper - lower, 1.0)
    for t in shown:
        X, Y = data[t]
        inside = (start <= X[:, along]) & (X[:, along] <= stop)
        offsets = np.delete((X[inside] - point) / spans, along, axis=1)
        rows = np.column_stack([X[inside, along], Y[inside, output]])
        _draw_rows(ax, rows, np.linalg.norm(offsets, axis=1), nearest, colours[t], f"level {t}")
    names = [_name("input", d, columns.input_names) for d in range(len(point))]
    ax.set(xlabel=names[along], ylabel=_name("output", output, columns.output_names))
    # No-break spaces keep each name on a line with its value.
    held = [f"{n} = {v:.4g}".replace(" ", "\xa0") for n, v in zip(names, point, strict=True)]
    if len(held) > 1:
        ax.set_title(textwrap.fill(", ".join(np.delete(held, along)), 70), fontsize="small")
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
    output = _index("output", output, Y.shape[1], names)
    if all_levels is None:
        part = model.models[0] if isinstance(model, PerOutput) else model
        all_levels = model._blackbox is None and has_closed_form(factors.plan_of(part))
    ax = _axes(ax)
    observed = Y[:, output]
    mean, margin = _mean_and_margin(model.leave_one_out(all_levels=all_levels), output)
    summary = f"{np.sum(np.abs(mean - observed) <= margin)} of {len(Y)} in their 95% intervals"
    if np.ptp(observed) > 0:
        summary = f"RRMS {rrms(mean, observed):.2g}; {summary}"
    if not all_levels and model._blackbox is None and _is_nested(model.level_data):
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
        raise TypeError(f"model must be a model of gpflow_vf; got {type(source).__name__}.")
    return model


def _is_nested(data: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    *lower, top = (row_keys(X) for X, _ in data)
    return any(np.isin(top, keys).any() for keys in lower)


def _point(point: Any, names: checks.Names) -> np.ndarray:
    """Return the values [D] of an array, or of a frame, series or dict in the model's order."""
    labelled = hasattr(point, "keys") and not hasattr(point, "columns")
    by_name = {str(key): point[key] for key in list(point.keys())} if labelled else {}
    if names is not None and set(by_name) == set(names):
        point = [by_name[name] for name in names]
    elif isinstance(point, Mapping) or (names is not None and set(by_name) & set(names)):
        raise ValueError(
            f"point has the names {list(by_name)}, but the model's inputs have "
            f"{list(names) if names else 'none'}. Match them, or pass an array."
        )
    return checks.numbers(point, "point", names).ravel()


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


def _mean_and_margin(moments: tuple[Any, Any], output: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one column's mean [N] and the half-width [N] of its 95% interval."""
    mean, variance = (np.asarray(moment)[:, output] for moment in moments)
    return mean, _Z_95 * np.sqrt(variance)


def _index(what: str, value: Any, count: int, names: checks.Names = None) -> int:
    if isinstance(value, str) and names is not None and value in names:
        return names.index(value)
    if not isinstance(value, int | np.integer) or not -count <= value < count:
        named = f", or one of {list(names)}" if names else ""
        raise ValueError(f"{what} must be an index from 0 to {count - 1}{named}; got {value!r}.")
    return int(value) % count


def _name(kind: str, index: int, names: checks.Names) -> str:
    name = f"{kind} {index}" if names is None else names[index]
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
