"""The samples of the rotating disk that its two experiments share."""

from functools import cache

import numpy as np
from scipy.stats import qmc

from gpflow_vf.problems import disk

from .methods import LowFidelity, Sample

OUTPUTS = ("Displacement, mm", "Stress, MPa")


def designs(rows: int, seed: int) -> np.ndarray:
    """Return a Latin hypercube [rows, 6]. Each size has a random stream of its own."""
    unit = qmc.LatinHypercube(len(disk.INPUTS), seed=np.random.default_rng([rows, seed]))
    return qmc.scale(unit.random(rows), *np.transpose(disk.BOUNDS))


@cache
def high_fidelity(rows: int, seed: int) -> Sample:
    """Return designs [rows, 6] and their finite element results [rows, 2]."""
    X = designs(rows, seed)
    return X, disk.high_fidelity(X)


@cache
def low_fidelity(quick: bool) -> LowFidelity:
    """Return the low-fidelity samples, which are the same in every repeat."""
    rows, large_rows = (40, 80) if quick else (1000, 5000)
    sample, large = ((X, disk.low_fidelity(X)) for X in (designs(rows, 0), designs(large_rows, 0)))
    return LowFidelity(sample, disk.low_fidelity, large, num_base_points=rows)
