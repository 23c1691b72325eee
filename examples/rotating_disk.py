"""Model a rotating disk from many runs of a cheap solver and a few of an accurate one.

pip install '.[disk,plot]'
python examples/rotating_disk.py --output results/rotating_disk
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

import gpflow_vf as vf
from gpflow_vf.plotting import plot_leave_one_out, plot_slice
from gpflow_vf.problems import disk

# For your own problem, change this block. A solver maps inputs [N, D] to outputs [N, P] or [N].
cheap_solver, accurate_solver = disk.low_fidelity, disk.high_fidelity
BOUNDS = np.array(disk.BOUNDS)  # [D, 2]
INPUTS = [f"{name}, mm" for name in disk.INPUTS]
OUTPUTS = ["Displacement, mm", "Stress, MPa"]
CHEAP_RUNS, ACCURATE_RUNS = 300, 50
PICTURE = "rotating_disk.png"


def main(folder: Path) -> None:
    # The cheap solver also runs at the accurate one's inputs, which shows how the two differ.
    unit = qmc.LatinHypercube(len(BOUNDS), seed=0)
    X_high = qmc.scale(unit.random(ACCURATE_RUNS), *BOUNDS.T)
    X_low = np.vstack([X_high, qmc.scale(unit.random(CHEAP_RUNS - ACCURATE_RUNS), *BOUNDS.T)])
    Y_low, Y_high = np.c_[cheap_solver(X_low)], np.c_[accurate_solver(X_high)]  # [N] is one column

    # Each output gets its own hyperparameters. This model runs the cheap solver wherever it
    # predicts; if yours is too slow for that, use vf.per_output(vf.CoKrigingGPR, data).
    data = [(X_low, Y_low), (X_high, Y_high)]
    model = vf.per_output(vf.BlackboxCoKriging, data, cheap_solver)
    print(model.fit(), end="\n\n")

    # Leave-one-out errors judge the model without more runs of the accurate solver. The cheap
    # row goes too, as a new input has none unless the model runs the solver there.
    left_out, _ = model.leave_one_out(all_levels=True)
    for p, name in enumerate(OUTPUTS):
        error, cheap_error = (
            vf.rrms(Y[:ACCURATE_RUNS, p], Y_high[:, p]) for Y in (left_out, Y_low)
        )
        print(f"{name}: leave-one-out RRMS {error:.2g}; the cheap solver's is {cheap_error:.2g}")

    mean, variance = model.predict_y(BOUNDS.mean(axis=1)[None])
    for name, value, sd in zip(OUTPUTS, mean[0], np.sqrt(variance[0]), strict=True):
        print(f"{name} at the centre of the box: {value:.4g} ± {1.96 * sd:.2g}")

    figure, axes = plt.subplots(
        len(OUTPUTS), 2, figsize=(11, 3.8 * len(OUTPUTS)), layout="constrained", squeeze=False
    )
    for p, (left, right) in enumerate(axes):
        plot_leave_one_out(model, output=p, all_levels=True, ax=left).set_title(OUTPUTS[p])
        for level in (0, 1):
            plot_slice(model, X_high[0], 0, output=p, fidelity=level, nearest=0, ax=right)
        right.set(title="Slice through the first accurate run", xlabel=INPUTS[0], ylabel=OUTPUTS[p])
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / PICTURE, dpi=130)
    print(f"Wrote {folder / PICTURE}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default="results/rotating_disk", help="a folder")
    main(parser.parse_args().output)
