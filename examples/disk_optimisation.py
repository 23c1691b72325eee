"""Find the lightest rotating disk within its limits, by ask and tell in Trieste.

pip install '.[disk,trieste]'
python examples/disk_optimisation.py --steps 5

Each step runs the accurate solver once, and saves the models. Run it again to go on from there.
"""

import argparse
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy.stats import qmc
from trieste.acquisition import ExpectedConstrainedImprovement, ProbabilityOfFeasibility, Product
from trieste.acquisition.optimizer import generate_continuous_optimizer
from trieste.acquisition.rule import EfficientGlobalOptimization
from trieste.ask_tell_optimization import AskTellOptimizer
from trieste.data import Dataset
from trieste.space import Box

import gpflow_vf as vf
from gpflow_vf.problems import disk
from gpflow_vf.trieste import TopLevelModel

# For your own problem, change this block. A solver maps inputs [N, D] to outputs [N, P].
cheap_solver, accurate_solver, mass = disk.low_fidelity, disk.high_fidelity, disk.mass
BOUNDS = np.array(disk.BOUNDS)  # [D, 2]
LIMITS = {"displacement": disk.MAX_DISPLACEMENT, "stress": disk.MAX_STRESS}  # mm and MPa
CHEAP_RUNS, ACCURATE_RUNS = 60, 12

# Trieste wants a model and a dataset for each quantity. The cheap solver's column is its blackbox.
BLACKBOXES = {name: lambda U, p=p: cheap_solver(designs(U))[:, p] for p, name in enumerate(LIMITS)}
NAMES = ["mass", *LIMITS]


def designs(U: np.ndarray) -> np.ndarray:
    """Map the unit cube, in which Trieste's optimiser works best, to the design box."""
    return BOUNDS[:, 0] + U * np.ptp(BOUNDS, axis=1)


def observe(U: np.ndarray) -> dict[str, np.ndarray]:
    """Return each quantity [N, 1] at U [N, D]."""
    values = np.c_[mass(designs(U)), accurate_solver(designs(U))]
    return dict(zip(NAMES, np.hsplit(values, len(NAMES)), strict=True))


def first_models(search: bool) -> dict:
    U = qmc.LatinHypercube(len(BOUNDS), seed=0).random(ACCURATE_RUNS)
    U_low = qmc.LatinHypercube(len(BOUNDS), seed=1).random(CHEAP_RUNS)
    seen = observe(U)
    # The mass has no cheaper version, so its model has one level.
    models = {"mass": vf.CoKrigingGPR([(U, seen["mass"])])}
    for name, blackbox in BLACKBOXES.items():
        models[name] = vf.BlackboxCoKriging([(U_low, blackbox(U_low)), (U, seen[name])], blackbox)
    for model in models.values():
        model.fit(search=search)
    return models


def main(folder: Path, steps: int, search: bool = True) -> None:
    # A saved model holds its rows, so the files are the whole state of the search.
    done = sorted(folder.glob("runs_*"))
    if done:
        models = {name: vf.load(done[-1] / f"{name}.vf", BLACKBOXES.get(name)) for name in NAMES}
        print(f"Resuming from {done[-1]}")
    else:
        models = first_models(search)
        save(models, folder)

    feasible = Product(*(ProbabilityOfFeasibility(top).using(name) for name, top in LIMITS.items()))
    loop = AskTellOptimizer(
        Box(np.zeros(len(BOUNDS)), np.ones(len(BOUNDS))),
        {name: Dataset(*map(tf.constant, model.level_data[-1])) for name, model in models.items()},
        {name: TopLevelModel(model, search=search) for name, model in models.items()},
        EfficientGlobalOptimization(
            ExpectedConstrainedImprovement("mass", feasible), generate_continuous_optimizer(1000, 5)
        ),
        fit_model=False,
    )
    for _ in range(steps):
        U = loop.ask()
        seen = observe(U.numpy())  # this could be a job on a cluster
        loop.tell({name: Dataset(U, tf.constant(Y)) for name, Y in seen.items()})
        save(models, folder)
        print(", ".join(f"{name} {Y.item():.4g}" for name, Y in seen.items()))

    U, masses = models["mass"].level_data[-1]
    within = np.all([models[name].level_data[-1][1] <= top for name, top in LIMITS.items()], axis=0)
    if not within.any():
        print(f"None of {len(U)} runs is within the limits yet.")
        return
    best = np.where(within, masses, np.inf).argmin()
    print(f"Lightest of {len(U)} runs within the limits: {masses[best, 0]:.2f} kg", end=" ")
    print(f"at {designs(U[best]).round(1).tolist()} mm")


def save(models: dict, folder: Path) -> None:
    """Write all models under a draft name first, so that an interruption leaves no partial step."""
    for name, model in models.items():
        vf.save(model, folder / "draft" / f"{name}.vf")
    (folder / "draft").rename(folder / f"runs_{len(models['mass'].level_data[-1][0]):05d}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default="results/disk_optimisation", help="a folder")
    parser.add_argument("--steps", type=int, default=5, help="accurate runs to add; default: 5")
    parser.add_argument("--quick", action="store_true", help="fit without searching for forms")
    options = parser.parse_args()
    main(options.output, options.steps, search=not options.quick)
