"""The plot of error against fit time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

PATH = Path(__file__).resolve().parents[1] / "docs" / "images" / "error_as_rows_grow.png"


def plot_error_as_rows_grow(records: Sequence[dict[str, Any]]) -> None:
    """Draw the records of benchmarks.large: a panel per problem, and a line per model."""
    problems = list(dict.fromkeys(record["problem"] for record in records))
    if not problems:
        return
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots(1, len(problems), squeeze=False)[0]
    for ax, problem in zip(axes, problems, strict=True):
        here = [record for record in records if record["problem"] == problem]
        for model in dict.fromkeys(record["model"] for record in here):
            fits = [(r["seconds"], r["rrms"], r["rows"]) for r in here if r["model"] == model]
            seconds, errors, _ = zip(*fits, strict=True)
            style = ("o-", "tab:blue") if model == "ours" else ("s--", "tab:gray")
            ax.loglog(seconds, errors, style[0], color=style[1], label=model)
            for *point, rows in fits:
                ax.annotate(f"{rows:,}", point, (5, 4), textcoords="offset points", fontsize=8)
        ax.margins(0.4, 0.12)
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set(xlabel="fit time on one core (s)", title=f"{problem} (labels: cheap rows)")
        ax.grid(alpha=0.3)
    axes[0].set(ylabel="RRMS")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(PATH, dpi=110)
