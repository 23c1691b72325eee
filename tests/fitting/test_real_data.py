"""The defaults on public simulation data, which is not part of the repository."""

import numpy as np
import pytest

import gpflow_vf as vf
from benchmarks import datasets

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("untraced")]


def or_skip(read, *arguments):
    try:
        return read(*arguments)
    except FileNotFoundError as error:
        pytest.skip(str(error))


def pooled_error(splits, **options):
    means = []
    for split in splits:
        model = vf.CoKrigingGPR(split.data)
        model.fit(**options)
        means.append(model.predict_mean(split.X_test))
    return vf.rrms(np.vstack(means), np.vstack([split.Y_test for split in splits]))


def test_wind_farm_by_the_plain_fit():
    assert pooled_error(or_skip(datasets.wind_farm), search=False) <= 0.27


@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="One fold supports a varying factor, which fails below its rows: see docs/pitfalls.md.",
)
def test_wind_farm():
    assert pooled_error(or_skip(datasets.wind_farm)) <= 0.27


def test_porous_toughness():
    assert pooled_error(or_skip(datasets.porous_toughness)) <= 0.15


def test_all_wind_farm_rows_through_base_points():
    low, (X, Y) = data = or_skip(datasets.load, "wind_farm")
    model = vf.NystromCoKriging(data)
    level = model.fit().levels[0]
    assert (level.rows, level.base_points) == (len(low[0]), 1000) == (3750, 1000)
    assert level.unexplained_variance < 0.01
    assert vf.rrms(model.leave_one_out()[0], Y) < 0.27
    assert vf.rrms(model.predict_mean(low[0], fidelity=0), low[1]) < 0.05
    assert model.predict_f(X)[0].shape == (50, 1)


def test_all_goku_outputs_in_one_model():
    folder = or_skip(datasets.folder_of, "goku_power")
    low, high = (np.loadtxt(folder / f"level{t}.csv", delimiter=",", skiprows=1) for t in (0, 1))
    held = np.arange(len(high)) % 5 == 0
    model = vf.CoKrigingGPR([(rows[:, :10], rows[:, 10:]) for rows in (low, high[~held])])
    model.fit()
    mean = model.predict_mean(high[held, :10])
    assert mean.shape == (8, 64)
    cheap = model.predict_mean(high[held, :10], fidelity=0)
    assert vf.rrms(mean, high[held, 10:]) < min(0.15, vf.rrms(cheap, high[held, 10:]))
