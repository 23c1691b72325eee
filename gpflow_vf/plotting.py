"""Plots of a fitted model. They need matplotlib, from the `plot` extra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import rrms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_leave_one_out", "plot_slice"]

_Z_95 = 1.959964
# A row this close to a slice, as a share of the inputs' ranges, is on it.
_ON_SLICE = 1e-6


def plot_slice(
    model: Any,
    point: Any = None,
    along: int = 0,
    *,
    output: int = 0,
    fidelity: int | None = None,
    bounds: tuple[float, float] | None = None,
    num_points: int = 200,
    data_levels: Sequence[int] | None = None,
    nearest: int = 10,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the mean of `predict_f` and its 95% interval along one input, with the data.

    Rows on the slice are filled. Rows off it are hollow, and fade with their distance: their other
    inputs differ, so the curve need not pass through them.

    Args:
        model: any model of this package. A blackbox is run at `num_points` inputs.
        point: the slice passes through this input [D]; by default the centre of the data's box.
        along: index of the input that varies.
        output: index of the output column.
        fidelity: the level to predict; by default the highest.
        bounds: the ends of the slice; by default the data's range.
        num_points: how many inputs to predict at.
        data_levels: the levels whose rows are shown; by default all.
        nearest: how many rows off the slice to show per level, the nearest first.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    data = model.level_data
    inputs = np.vstack([X for X, _ in data])
    lower, upper = inputs.min(axis=0), inputs.max(axis=0)
    along = _index("along", along, len(lower))
    output = _index("output", output, data[0][1].shape[1])
    shown = range(len(data)) if data_levels is None else data_levels
    shown = [_index("Each of data_levels", t, len(data)) for t in shown]
    point = (lower + upper) / 2 if point is None else np.asarray(point, float).ravel()
    if point.shape != lower.shape:
        raise ValueError(f"point needs one value for each of {len(lower)} inputs; got {point}.")
    start, stop = (lower[along], upper[along]) if bounds is None else bounds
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
    ax.plot(x, mean, color=colours[level], label="mean")
    ax.fill_between(
        x, mean - margin, mean + margin, color=colours[level], alpha=0.2, lw=0, label="95% interval"
    )

    spans = np.where(upper > lower, upper - lower, 1.0)
    for t in shown:
        X, Y = data[t]
        inside = (start <= X[:, along]) & (X[:, along] <= stop)
        offsets = np.delete((X[inside] - point) / spans, along, axis=1)
        rows = np.column_stack([X[inside, along], Y[inside, output]])
        _draw_rows(ax, rows, np.linalg.norm(offsets, axis=1), nearest, colours[t], f"level {t}")
    ax.set(xlabel=f"input {along}", ylabel=f"output {output}")
    ax.legend(fontsize="small")
    return ax


def plot_leave_one_out(model: Any, *, output: int = 0, ax: "Axes | None" = None) -> "Axes":
    """Plot each top-level row's prediction from all the other rows against its value.

    The bars are 95% intervals, so about 19 in 20 should cross the diagonal. The hyperparameters
    were fitted to all the rows, which flatters a model that has few.

    Args:
        model: any model of this package.
        output: index of the output column.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    Y = model.level_data[-1][1]
    output = _index("output", output, Y.shape[1])
    ax = _axes(ax)
    observed = Y[:, output]
    mean, margin = _mean_and_margin(model.leave_one_out(), output)
    summary = f"{np.sum(np.abs(mean - observed) <= margin)} of {len(Y)} in their 95% intervals"
    if np.ptp(observed) > 0:
        summary = f"RRMS {rrms(mean, observed):.2g}; {summary}"
    ax.errorbar(observed, mean, yerr=margin, fmt="o", markersize=4, elinewidth=1, label=summary)
    ax.axline((observed[0], observed[0]), slope=1, color="0.6", lw=1, zorder=1)
    ax.set(xlabel="observed", ylabel="predicted from the other rows")
    ax.legend(fontsize="small", loc="upper left")
    return ax


def _draw_rows(
    ax: "Axes", rows: np.ndarray, distance: np.ndarray, nearest: int, colour: str, label: str
) -> None:
    """Draw rows [N, 2] that lie at `distance` [N] from the slice, in the unit cube."""
    from matplotlib.colors import to_rgba

    x, y = rows.T
    on = distance <= _ON_SLICE
    if on.any():
        ax.scatter(x[on], y[on], s=20, color=colour, zorder=3, label=label)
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


def _index(name: str, value: int, count: int) -> int:
    if not isinstance(value, int | np.integer) or not -count <= value < count:
        raise ValueError(f"{name} must be an index from 0 to {count - 1}; got {value!r}.")
    return int(value) % count


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need the plot extra: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]
