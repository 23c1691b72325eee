"""Fit the three models beside a GP on the expensive rows alone, print their errors and plot them.

python examples/demo.py [--output demo.png]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import gpflow_vf as vf
from gpflow_vf._cli.startup import load_tensorflow_quietly
from gpflow_vf.problems import forrester

NUM_LOW, NUM_HIGH, NUM_BASE_POINTS = 14, 5, 10
SEED = 0

Data = list[tuple[np.ndarray, np.ndarray]]  # (X [N, 1], Y [N, 1]) per level, lowest first


def draw(axes: Any, model: Any, data: Data, X: np.ndarray) -> None:
    """Plot a model's mean and 95% interval at X [N, 1], over the truth and the data."""
    (low, high), x = forrester.levels, X[:, 0]
    mean, variance = (np.ravel(moment) for moment in model.predict_f(X))
    margin = 1.96 * np.sqrt(variance)
    axes.fill_between(x, mean - margin, mean + margin, alpha=0.2, label="95% interval")
    axes.plot(x, mean, linewidth=2.5, label="prediction")
    axes.plot(x, high(X), "k--", linewidth=1, label="expensive function")
    axes.plot(*data[-1], "ko", label="expensive rows")
    if model.num_levels > 1:
        axes.plot(x, low(X), ":", color="C1", label="cheap function")
        axes.plot(*data[0], ".", color="C1", label="cheap rows")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default="demo.png", help="where to save the plot")
    output = parser.parse_args(argv).output
    load_tensorflow_quietly()  # only for a tidy terminal: the library does not need it

    data = forrester.sample([NUM_LOW, NUM_HIGH], seed=SEED)
    models = {
        "GP on the expensive rows": vf.CoKrigingGPR(data[-1:]),
        "NystromCoKriging": vf.NystromCoKriging(data, NUM_BASE_POINTS),
        "CoKrigingGPR": vf.CoKrigingGPR(data),
        "BlackboxCoKriging": vf.BlackboxCoKriging(data, blackbox=forrester.levels[0]),
    }
    print(f"Forrester's function from {NUM_HIGH} expensive rows and {NUM_LOW} cheap ones.")
    print(f"Nystrom has {NUM_BASE_POINTS} base points; the blackbox model runs the cheap solver.")
    print("RRMS is the error relative to the function's spread: 0 is perfect.\n")

    X = np.linspace(0, 1, 300)[:, None]
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for axes, (name, model) in zip(panels, models.items(), strict=True):
        model.fit(seed=0)
        error = vf.rrms(model.predict_f(X)[0], forrester.levels[-1](X))
        print(f"{name:26}RRMS {error:.2g}", flush=True)
        draw(axes, model, data, X)
        axes.set(title=f"{name}: RRMS {error:.2g}", xlabel="x", ylabel="y")
        axes.label_outer()
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(output, dpi=110)
    print(f"\nSaved {output}")


if __name__ == "__main__":
    main()
