"""The page's pictures, as SVG. They need matplotlib, but not pyplot or its backend."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from .assessment import PROBABILITIES, LeftOut
from .slices import Slice

_BLUE, _ORANGE, _GREY = "#1f64ad", "#c8551b", "#7b8591"
_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "svg.fonttype": "none",  # the browser has the fonts for every script
    "svg.hashsalt": "gpflow_vf",  # the same model gives the same page
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.formatter.limits": (-3, 5),
}
_MOST_POINTS = 400
_LONGEST_LABEL, _LONGEST_TICK = 44, 14
_DECADES = 100  # a logged column that spans this factor gets a logarithmic axis


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """Draw alike whatever the user's settings are, and leave those as they were."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def parity(left_out: LeftOut, p: int, name: str, logged: bool) -> str:
    """Draw predicted against true, with the 95% intervals."""
    rows = np.flatnonzero(left_out.counted[:, p])
    rows = rows[:: -(-len(rows) // _MOST_POINTS)]
    true, mean = left_out.true[rows, p], left_out.mean[rows, p]
    lower, upper = left_out.lower[rows, p], left_out.upper[rows, p]
    ax, inside = _axes(), left_out.inside[-1][rows, p]
    many = len(rows) > _MOST_POINTS / 4
    for which, colour, label in ((inside, _BLUE, "inside"), (~inside, _ORANGE, "outside")):
        if which.any():
            ax.vlines(true[which], lower[which], upper[which], colour, lw=0.9, alpha=0.45)
            marker = "o" if label == "inside" else "D"
            ax.plot(true[which], mean[which], marker, color=colour, ms=4 - 2 * many, label=label)
    ax.plot(*[[true.min(), true.max()]] * 2, color=_GREY, lw=0.8, zorder=0)
    if logged and _spans_decades(true) and lower.min() > 0:
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel=_label(f"true {name}"), ylabel="predicted")
    if not inside.all():
        ax.legend(frameon=False, loc="upper left", handletextpad=0)
    return _as_address(ax)


def coverage(left_out: LeftOut, alone: LeftOut | None, p: int) -> str:
    """Draw the share of rows that intervals held against the share that they promised."""
    ax, promised = _axes(), 100 * np.array(PROBABILITIES)
    ax.plot([promised[0], 100], [promised[0], 100], color=_GREY, lw=0.8)
    for part, style, colour, label in (
        (alone, "s--", _GREY, "expensive runs alone"),
        (left_out, "o-", _BLUE, "this model"),
    ):
        if part is not None and part.counted[:, p].any():
            held = 100 * part.inside[:, part.counted[:, p], p].mean(axis=1)
            ax.plot(promised, held, style, color=colour, ms=4, lw=1.2, label=label)
    ax.set(xlabel="interval, %", ylabel="runs inside, %", ylim=(0, 104))
    ax.legend(frameon=False, loc="lower right")
    return _as_address(ax)


def slices(cuts: list[Slice], p: int, name: str, logged: bool) -> list[str]:
    """Draw an output along each of some inputs, all on one scale."""
    ends = np.concatenate([end[:, p] for cut in cuts for end in (cut.lower, cut.upper)])
    pictures = []
    for cut in cuts:
        ax, mean, lower, upper = _axes(), cut.mean[:, p], cut.lower[:, p], cut.upper[:, p]
        if cut.scale == "categories":
            places = np.arange(len(cut.x))
            ax.vlines(places, lower, upper, _BLUE, lw=5, alpha=0.25)
            ax.plot(places, mean, "o", color=_BLUE, ms=4)
            ticks = [_label(word, _LONGEST_TICK) for word in cut.x]
            slanted: Any = {"rotation": 50, "ha": "right", "rotation_mode": "anchor", "fontsize": 7}
            ax.set_xticks(places, ticks, **(slanted if len("".join(ticks)) > 30 else {}))
            ax.set_xlim(-0.5, len(places) - 0.5)
        else:
            ax.fill_between(cut.x, lower, upper, color=_BLUE, alpha=0.18, lw=0)
            ax.plot(cut.x, mean, color=_BLUE)
            ax.set_xscale(cut.scale if _spans_decades(cut.x) else "linear")
        ax.set_yscale("log" if logged and _spans_decades(ends) else "linear")
        # An unseen line over the range of all the slices gives them one scale.
        ax.plot([ax.get_xlim()[0]] * 2, [ends.min(), ends.max()], lw=0, scalex=False)
        ax.set(xlabel=_label(cut.name), ylabel=_label(name, 32))
        pictures.append(_as_address(ax, numeric_x=cut.scale != "categories"))
    return pictures


def _spans_decades(values: np.ndarray) -> bool:
    return bool(0 < _DECADES * values.min() < values.max())


def _label(text: str, longest: int = _LONGEST_LABEL) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)  # XML has no control characters
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _axes() -> Axes:
    return Figure(figsize=(3.3, 2.6), layout="constrained").subplots()


def _few_plain_ticks(axis: Axis) -> None:
    if axis.get_scale() == "log":  # its own labels would be TeX
        axis.set_major_locator(LogLocator(numticks=5))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))


def _as_address(ax: Axes, numeric_x: bool = True) -> str:
    for axis in (ax.yaxis, ax.xaxis)[: 1 + numeric_x]:
        _few_plain_ticks(axis)
    file = io.BytesIO()
    ax.figure.savefig(file, format="svg", metadata={"Date": None})  # type: ignore[union-attr]
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
