"""Linear and nonlinear links on two problems: python -m benchmarks.links"""

import sys

import gpflow
import numpy as np

import gpflow_vf as vf
from gpflow_vf.problems import perdikaris

from . import datasets

LINKS = ("linear", "nonlinear")
SEEDS = 10


def square_errors(link: str) -> list[float]:
    """RRMS per seed on low = sin(8 pi x), high = (x - sqrt 2) low^2, with 50 and 15 rows."""
    X, Y = perdikaris.test_set(1000)
    models = [
        vf.CoKrigingGPR(perdikaris.sample([50, 15], s, nested=True), link=link)
        for s in range(SEEDS)
    ]
    for model in models:
        model.fit()
    return [vf.rrms(model.predict_mean(X), Y) for model in models]


def wind_farm_errors(link: str, nested: bool) -> tuple[float, float]:
    """Leave-one-out RMSE: in closed form, and with the top level fitted anew for each row."""
    (X_low, Y_low), (X, Y) = datasets.load("wind_farm")
    rows = np.c_[X_low, Y_low][: datasets.WIND_FARM_LOW_ROWS]
    if nested:
        path = datasets.folder_of("wind_farm") / "level0_at_level1.csv"
        rows = np.r_[rows, np.loadtxt(path, delimiter=",", skiprows=1)]
    # One scaling for all models, so that level 0, which never sees the top rows, is fitted once.
    origin, span, shift, scale = (
        rows[:, :3].min(0),
        np.ptp(rows[:, :3], 0),
        rows[:, 3].mean(),
        rows[:, 3].std(),
    )
    low, X, Y = (
        ((rows[:, :3] - origin) / span, (rows[:, 3] - shift) / scale),
        (X - origin) / span,
        (Y - shift) / scale,
    )

    whole = vf.CoKrigingGPR([low, (X, Y)], link=link, normalize=False)
    whole.fit()
    refitted = np.empty_like(Y)
    for i in range(len(X)):
        model = vf.CoKrigingGPR(
            [low, (np.delete(X, i, 0), np.delete(Y, i, 0))], link=link, normalize=False
        )
        gpflow.utilities.multiple_assign(
            model.levels[0], gpflow.utilities.read_values(whole.levels[0])
        )
        gpflow.set_trainable(model.levels[0], False)
        model.fit()
        refitted[i] = model.predict_mean(X[i : i + 1])[0]
    return tuple(
        scale * np.sqrt(np.mean((mean - Y) ** 2)) for mean in (whole.leave_one_out()[0], refitted)
    )


def main() -> None:
    print(f"| Link | Median RRMS | Worst of {SEEDS} seeds |\n| --- | --- | --- |")
    for link in LINKS:
        errors = square_errors(link)
        print(f"| {link} | {np.median(errors):.2g} | {max(errors):.2g} |", flush=True)
    print("\n| Link | Nested rows added | Closed form | Refitted |\n| --- | --- | --- | --- |")
    try:
        for link in LINKS:
            for nested in (False, True):
                closed, refitted = wind_farm_errors(link, nested)
                print(
                    f"| {link} | {'yes' if nested else 'no'} | {closed:.5f} | {refitted:.5f} |",
                    flush=True,
                )
    except FileNotFoundError as error:
        print(f"Skipping wind_farm: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
