"""Simple regret against cost in Trieste's loop: python -m benchmarks.optimisation

Needs the trieste extra. All models minimise the top level by MUMBO per unit of cost; for the
single-fidelity GP that is GIBBON with one point per step, which has the same formula. Regret is the
true value where the model's top-level mean is least, minus the true minimum. An interrupted run
resumes.
"""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.optimize import differential_evolution
from trieste.acquisition.combination import Product
from trieste.acquisition.function.entropy import GIBBON, MUMBO, CostWeighting
from trieste.acquisition.optimizer import FailedOptimizationError, generate_continuous_optimizer
from trieste.acquisition.rule import EfficientGlobalOptimization
from trieste.ask_tell_optimization import AskTellOptimizer
from trieste.data import Dataset
from trieste.models import gpflow as theirs
from trieste.observer import OBJECTIVE
from trieste.space import Box, DiscreteSearchSpace, TaggedProductSearchSpace

import gpflow_vf as vf
from gpflow_vf.problems import PROBLEMS, Problem

from .paper import runs

NAMES = ("forrester", "branin", "hartmann3", "borehole")
OURS, THEIRS, SINGLE = MODELS = ("ours", "trieste", "single")
COSTS = {1: [4.0], 2: [1.0, 4.0], 3: [1.0, 2.0, 4.0]}  # of a run at each level
BUDGET, SEEDS = 32, 5  # the cost to spend after the first design: that of eight top-level runs
GRID = 300  # points on which the minimum's value is sampled
NOISE = 1e-6  # the default of Trieste's multi-fidelity builder
# Few starts and iterations, so that a step's time is mostly the model's.
SEARCH = generate_continuous_optimizer(500, 3, 3, {"options": {"ftol": 1e-4, "maxls": 10}})
PRECISE_SEARCH = generate_continuous_optimizer(2000, 2)  # for the least mean, which is not timed


def on_unit_cube(name: str) -> Problem:
    """Trieste's models and optimiser expect inputs of like size."""
    problem = PROBLEMS[name]
    lower, upper = problem.bounds.T
    levels = tuple(lambda U, f=f: f(lower + (upper - lower) * U) for f in problem.levels)
    return Problem(name, np.tile([0.0, 1.0], (problem.num_inputs, 1)), levels)


@functools.cache
def minimum(name: str) -> float:
    problem = on_unit_cube(name)
    top = problem.levels[-1]
    return differential_evolution(lambda x: top(x[None])[0], problem.bounds, seed=0, tol=1e-9).fun


def set_up(problem: Problem, kind: str, seed: int) -> tuple[AskTellOptimizer, Box]:
    """Fit a first design of D + 2 top rows, and twice as many at each level down.

    The single-fidelity GP spends the same cost at the top level.
    """
    box, T = Box(*problem.bounds.T), len(problem.levels)
    sizes = (problem.num_inputs + 2) * 2 ** np.arange(T)[::-1]
    if kind == SINGLE:
        sizes[-1] = np.ceil(sizes @ COSTS[T] / COSTS[T][-1])
        dataset = Dataset(*map(tf.constant, problem.sample(sizes, seed)[-1]))
        gpr = theirs.build_gpr(dataset, box, likelihood_variance=NOISE)
        rule = EfficientGlobalOptimization(GIBBON(box, grid_size=GRID), SEARCH)
        return AskTellOptimizer(box, dataset, theirs.GaussianProcessRegression(gpr), rule), box

    data = problem.sample(sizes, seed)
    dataset = Dataset(*map(tf.constant, vf.stack_levels(data)))
    if kind == OURS:
        from gpflow_vf.trieste import TriesteModel  # so that --help works without Trieste

        model = TriesteModel(vf.CoKrigingGPR(data))
    else:
        parts = theirs.build_multifidelity_autoregressive_models(dataset, T, box)
        model = theirs.MultifidelityAutoregressive(parts)
    space = TaggedProductSearchSpace([box, DiscreteSearchSpace(np.c_[0.0:T])])
    gain, weight = MUMBO(space, grid_size=GRID), CostWeighting(COSTS[T])
    rule = EfficientGlobalOptimization(
        Product(gain.using(OBJECTIVE), weight.using(OBJECTIVE)), SEARCH
    )
    return AskTellOptimizer(space, dataset, model, rule), box


def negative_top_mean(model: Any, top: int | None) -> Callable[[tf.Tensor], tf.Tensor]:
    @tf.function
    def function(x: tf.Tensor) -> tf.Tensor:
        level = [] if top is None else [top * tf.ones_like(x[:, 0, :1])]
        return -model.predict(tf.concat([x[:, 0], *level], 1))[0]

    return function


def optimise(name: str, kind: str, budget: int, seed: int) -> dict[str, Any]:
    """Return the regret at each cost reached, and each step's level and CPU time.

    A step is an ask and a tell. The run that would pass the budget is not made. After a crash, the
    last regret stands.
    """
    tf.random.set_seed(seed)
    problem, single = on_unit_cube(name), kind == SINGLE
    top, costs = len(problem.levels) - 1, COSTS[len(problem.levels)]
    result: dict[str, Any] = {"cost": [], "regret": [], "level": [], "seconds": [], "crash": None}
    spent = 0.0
    try:
        loop, box = set_up(problem, kind, seed)
        promise = negative_top_mean(loop.model, None if single else top)
        while True:
            best = PRECISE_SEARCH(box, promise).numpy()
            result["regret"].append(problem.levels[top](best)[0] - minimum(name))
            result["cost"].append(spent)
            if spent + costs[top if single else 0] > budget:
                break
            started = time.process_time()
            point = loop.ask()
            t = top if single else int(point[0, -1])
            spent += costs[t]
            if spent > budget:
                break
            value = problem.levels[t](point.numpy()[:, : problem.num_inputs])
            loop.tell(Dataset(point, tf.constant(value[:, None])))
            result["seconds"].append(time.process_time() - started)
            result["level"].append(t)
    except (tf.errors.InvalidArgumentError, FailedOptimizationError) as error:
        result["crash"] = type(error).__name__
    return result


def regret_at(run: dict[str, Any], cost: float) -> float:
    reached = [r for c, r in zip(run["cost"], run["regret"], strict=True) if c <= cost]
    return reached[-1] if reached else np.inf


def report(results: runs.Results, budget: int) -> str:
    """Tabulate medians over seeds, and hold them against the targets."""
    marks, compared, wins, quick = (0, budget // 2, budget), 0, 0, 0
    lines = [
        f"| Problem | Model | Seeds | Crashes | Regret at cost {', '.join(map(str, marks))} "
        "| CPU seconds per step: median, mean |",
        "| --- " * 6 + "|",
    ]
    for name in NAMES:
        final, pace = {}, {}
        for kind in MODELS:
            if done := results.get((name, kind, budget)):
                regrets = [np.median([regret_at(run, mark) for run in done]) for mark in marks]
                seconds = [s for run in done for s in run["seconds"]] or [np.nan]
                final[kind], pace[kind] = regrets[-1], np.median(seconds)
                lines.append(
                    f"| {name} | {kind} | {len(done)} | {sum(bool(r['crash']) for r in done)} "
                    f"| {', '.join(f'{r:.2g}' for r in regrets)} "
                    f"| {pace[kind]:.1f}, {np.mean(seconds):.1f} |"
                )
        if len(final) == len(MODELS):
            compared += 1
            wins += final[OURS] < min(final[THEIRS], final[SINGLE])
            quick += pace[OURS] <= pace[THEIRS]
    lines.append(f"\nLowest final regret: on {wins} of {compared} problems (target: 3 of 4).")
    lines.append(f"Median step no slower than Trieste's: on {quick} of {compared} (target: all).")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optimisation", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES, help="default: all")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, help="default: all")
    parser.add_argument("--seeds", type=int, default=SEEDS, help=f"default: {SEEDS}")
    parser.add_argument("--budget", type=int, default=BUDGET, help=f"default: {BUDGET}")
    parser.add_argument("--report", action="store_true", help="report what is done; run nothing")
    parser.add_argument(
        "--results", type=Path, default=runs.ROOT / "results", help="a folder; default: results"
    )
    options = parser.parse_args(arguments)
    planned = [
        runs.Run("regret", (name, kind, options.budget), seed, optimise)
        for name in options.problems
        for kind in options.models
        for seed in range(options.seeds)
    ]
    if not options.report:
        runs.complete(planned, options.results)
    print(report(runs.load(planned, options.results), options.budget))


if __name__ == "__main__":
    main()
