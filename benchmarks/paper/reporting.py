"""Markdown tables and figures in one style."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table under a line of text."""
    lines = [header, ["---"] * len(header), *rows]
    return f"{title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def cell(values: Sequence[float], paper: Any = None, form: str = ".3g", sd: bool = False) -> str:
    """Return the mean of the repeats, their standard deviation if asked, and the paper's figure."""
    text = f"{np.mean(values):{form}}" if len(values) else "-"
    if sd and len(values) > 1:
        text += f" ± {np.std(values, ddof=1):.2g}"
    return text if paper is None else f"{text} ({paper})"


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    """Return a figure and its axes [rows, columns]."""
    figure = Figure(figsize=(3.7 * columns, 3.2 * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """Write a figure, with one legend below it for all its axes."""
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
