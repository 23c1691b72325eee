"""The plot of error against fit time on the 6-D problem."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

PATH = Path(__file__).resolve().parents[1] / "docs" / "images" / "error_against_time.png"
PEERS = ("SMT", "Emukit", "Trieste")


def plot_error_against_time(fits: Sequence[tuple[str, float, float]]) -> None:
    """Draw (label, seconds, RRMS) points, leaving out runs that did not finish."""
    fits = [fit for fit in fits if math.isfinite(fit[2])]
    if not fits:
        return
    figure = Figure(figsize=(8, 5), layout="constrained")
    ax = figure.subplots()
    for label, seconds, error in fits:
        peer = label.startswith(PEERS)
        colour = "tab:gray" if peer else "tab:blue"
        ax.loglog(seconds, error, "s" if peer else "o", color=colour)
        offset = (0, 7) if peer or label.startswith("exact") else (0, -13)
        ax.annotate(
            label,
            (seconds, error),
            offset,
            textcoords="offset points",
            ha={"SMT": "right", "Trieste": "left"}.get(label.split(",")[0], "center"),
            color=colour,
            fontsize=8,
        )
    ax.margins(0.12)
    ax.set(
        xlabel="fit time (s)",
        ylabel="RRMS",
        title="6-D problem (labels: low-fidelity rows / base points)",
    )
    ax.grid(alpha=0.3)
    PATH.parent.mkdir(exist_ok=True)
    figure.savefig(PATH, dpi=110)
