"""Predict the stress field of a rotating disk on a fine mesh, from runs on a coarse one.

pip install '.[disk,plot]'
python examples/disk_field.py --output results/disk_field
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

import gpflow_vf as vf
from gpflow_vf.problems import disk

PICTURE = "disk_field.png"


def main(folder: Path, runs: list[int], refinement: int) -> None:
    # The fine solver runs at some of the coarse one's inputs, which shows how the meshes relate.
    unit = qmc.LatinHypercube(len(disk.BOUNDS), seed=0)
    sizes = runs[0] - runs[1], runs[1], runs[2]
    X_more, X_fine, X_test = (qmc.scale(unit.random(n), *disk.BOUNDS.T) for n in sizes)
    X_coarse = np.vstack([X_fine, X_more])
    coarse = X_coarse, disk.stress_field(X_coarse)  # [N, 46, 7]
    fine = X_fine, disk.stress_field(X_fine, refinement)  # [N, 46 k, 7 k]

    model, alone = vf.FieldCoKriging([coarse, fine]), vf.FieldCoKriging([fine])
    print(model.fit(), end="\n\n")
    alone.fit()

    truth = disk.stress_field(X_test, refinement)
    predictions = {
        "Fine runs alone": alone.predict_f(X_test),
        "From the inputs": model.predict_f(X_test),
        "Given a coarse run": model.predict_f_given_low(X_test, disk.stress_field(X_test)),
    }
    for name, (mean, variance) in predictions.items():
        error = np.sqrt(np.mean((mean - truth) ** 2) / truth.var(axis=0).mean())
        covered = np.mean(np.abs(mean - truth) <= 1.96 * np.sqrt(variance))
        print(f"{name}: RRMS {error:.2g}, and {covered:.0%} of cells within their 95% interval")

    # Each sample is a whole field, so its maximum is a sample of the peak stress.
    peaks = np.max(model.predict_f_samples(X_test[:1], 1000, seed=0), axis=(1, 2, 3))
    low, high = np.quantile(peaks, [0.025, 0.975])
    print(f"Peak of the first test design: {low:.0f} to {high:.0f} MPa; truly {truth[0].max():.0f}")

    mean, variance = (part[0].numpy() for part in predictions["Given a coarse run"])
    draw(disk.cell_corners(X_test[:1], refinement)[0], truth[0], mean, 1.96 * np.sqrt(variance))
    folder.mkdir(parents=True, exist_ok=True)
    plt.savefig(folder / PICTURE, dpi=110)
    print(f"Wrote {folder / PICTURE}")


def draw(corners: np.ndarray, truth: np.ndarray, mean: np.ndarray, reach: np.ndarray) -> None:
    """Show four fields on the half section, two to each colour scale."""
    figure, axes = plt.subplots(4, figsize=(9, 7), layout="constrained", sharex=True)
    stresses = {"vmin": truth.min(), "vmax": truth.max(), "cmap": "viridis"}
    errors = {"vmin": 0, "vmax": np.quantile(reach, 0.9), "cmap": "magma_r"}
    panels = [
        ("Von Mises stress on the fine mesh, at a new design", truth, stresses),
        ("Prediction, given a coarse run of that design", mean, stresses),
        ("Absolute error", np.abs(mean - truth), errors),
        ("Half width of the 95% interval", reach, errors),
    ]
    shown = []
    for ax, (title, field, colours) in zip(axes, panels, strict=True):
        shown.append(ax.pcolormesh(*corners, field, **colours))
        ax.set(title=title, ylabel="z, mm")
    axes[-1].set_xlabel("r, mm")
    figure.colorbar(shown[0], ax=axes[:2], label="MPa")
    figure.colorbar(shown[2], ax=axes[2:], label="MPa", extend="max")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default="results/disk_field", help="a folder")
    parser.add_argument(
        "--runs", type=int, nargs=3, default=[150, 12, 20], metavar=("COARSE", "FINE", "TEST")
    )
    parser.add_argument("--refinement", type=int, default=3, help="of the fine mesh")
    arguments = parser.parse_args()
    main(arguments.output, arguments.runs, arguments.refinement)
