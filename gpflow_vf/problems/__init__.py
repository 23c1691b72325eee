"""Multi-fidelity test problems with known formulas.

>>> data = forrester.sample([50, 10], seed=0)  # [(X_low, Y_low), (X_high, Y_high)]
>>> X_test, Y_test = forrester.test_set(1000)

Sources:

- `paper_toy`, `paper_6d`: Zaytsev and Burnaev, "Large Scale Variable Fidelity Surrogate Modeling",
  arXiv:1707.03916, sections 6.1 and 6.2.
- `forrester`: Forrester, Sobester and Keane (2007), doi:10.1098/rspa.2007.1900.
- `perdikaris`, `branin`: Perdikaris, Raissi, Damianou, Lawrence and Karniadakis (2017), "Nonlinear
  information fusion algorithms for data-efficient multi-fidelity modelling".
- `currin`, `park91a`, `park91b`, `borehole`: Xiong, Qian and Wu (2013),
  doi:10.1080/00401706.2012.723572.
- `hartmann3`: the three levels of Emukit's test functions.
- `hartmann6`: Park, Haftka and Kim (2016), "Remarks on multi-fidelity surrogates".
- `bohachevsky`, `booth`, `himmelblau`, `six_hump_camel`: Dong, Song, Wang et al. (2015),
  doi:10.1007/s00158-014-1213-9.

The standard functions follow their statements in Emukit and in van Rijn and Schmitt's mf2
collection (doi:10.21105/joss.02049).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from . import _functions as f
from ._functions import Array

# Separate random streams keep a test set apart from a sample drawn with the same seed.
_SAMPLE_STREAM, _TEST_STREAM = 0, 1


@dataclass(frozen=True, eq=False)
class Problem:
    """A function known at several fidelities on a box.

    `PROBLEMS` holds the built-in ones by name, and each is an attribute of the module too:
    `paper_toy`, `paper_6d`, `forrester`, `perdikaris`, `currin`, `branin`, `bohachevsky`, `booth`,
    `himmelblau`, `six_hump_camel`, `hartmann3`, `hartmann6`, `park91a`, `park91b` and `borehole`.
    The rotating disk's solvers are in `gpflow_vf.problems.disk`.

    :param name: The problem's name.
    :param bounds: Lower and upper limit of each input, [D, 2].
    :param levels: Noise-free functions [N, D] -> [N], lowest fidelity first.
    :param noise: Standard deviation of the Gaussian noise that `sample` adds to each level.
    """

    name: str
    bounds: Array
    levels: tuple[Callable[[Array], Array], ...]
    noise: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        bounds = np.array(self.bounds, dtype=float)
        if bounds.ndim != 2 or bounds.shape[1] != 2 or not np.all(bounds[:, 0] < bounds[:, 1]):
            raise ValueError("bounds must have one row (lower, upper) per input, lower < upper.")
        if self.noise is not None and len(self.noise) != len(self.levels):
            raise ValueError(f"noise needs one value for each of the {len(self.levels)} levels.")
        bounds.flags.writeable = False  # the built-in problems are shared by all callers
        object.__setattr__(self, "bounds", bounds)

    @property
    def num_inputs(self) -> int:
        return len(self.bounds)

    def sample(
        self, sizes: Sequence[int], seed: int = 0, nested: bool = False
    ) -> list[tuple[Array, Array]]:
        """Draw training data on Latin hypercubes: one (X [N, D], Y [N, 1]) per level.

        :param sizes: Rows per level, lowest first.
        :param nested: If true, each level starts with the inputs of the level above, and a Latin
            hypercube supplies its other rows.
        """
        if len(sizes) != len(self.levels) or min(sizes) < 1:
            raise ValueError(
                f"{self.name} needs {len(self.levels)} positive sizes, lowest level first; "
                f"got {list(sizes)}."
            )
        if nested and np.any(np.diff(sizes) > 0):
            raise ValueError(f"Nested sizes must not grow with the level; got {list(sizes)}.")

        rng = np.random.default_rng([_SAMPLE_STREAM, seed])
        data: list[tuple[Array, Array]] = []
        # Top level first, so that its rows stay the same when only the lower sizes change.
        for level in reversed(range(len(self.levels))):
            shared = data[0][0] if nested and data else np.empty((0, self.num_inputs))
            X = np.vstack([shared, self._latin_hypercube(sizes[level] - len(shared), rng)])
            y = self.levels[level](X)
            if self.noise is not None:
                y = y + self.noise[level] * rng.standard_normal(len(X))
            data.insert(0, (X, y[:, None]))
        return data

    def test_set(self, size: int = 1000, seed: int = 0) -> tuple[Array, Array]:
        """Draw X [size, D] and the top level's noise-free values Y [size, 1]."""
        X = self._latin_hypercube(size, np.random.default_rng([_TEST_STREAM, seed]))
        return X, self.levels[-1](X)[:, None]

    def _latin_hypercube(self, size: int, rng: np.random.Generator) -> Array:
        lower, upper = self.bounds.T
        return lower + (upper - lower) * qmc.LatinHypercube(self.num_inputs, seed=rng).random(size)


def _cube(num_inputs: int, lower: float = 0.0, upper: float = 1.0) -> Array:
    return np.tile([lower, upper], (num_inputs, 1))


forrester = Problem("forrester", _cube(1), (f.forrester_low, f.forrester_high))
paper_toy = replace(forrester, name="paper_toy")  # the paper's toy problem is Forrester's
# The paper calls these variances, but its errors are only reachable with standard deviations.
paper_6d = Problem("paper_6d", _cube(6), (f.paper_6d_low, f.paper_6d_high), noise=(0.002, 0.001))
perdikaris = Problem("perdikaris", _cube(1), (f.perdikaris_low, f.perdikaris_high))
currin = Problem("currin", _cube(2), (f.currin_low, f.currin_high))
branin = Problem(
    "branin", np.array([[-5, 10], [0, 15]]), (f.branin_low, f.branin_middle, f.branin_high)
)
bohachevsky = Problem("bohachevsky", _cube(2, -5, 5), (f.bohachevsky_low, f.bohachevsky_high))
booth = Problem("booth", _cube(2, -10, 10), (f.booth_low, f.booth_high))
himmelblau = Problem("himmelblau", _cube(2, -4, 4), (f.himmelblau_low, f.himmelblau_high))
six_hump_camel = Problem(
    "six_hump_camel", _cube(2, -2, 2), (f.six_hump_camel_low, f.six_hump_camel_high)
)
hartmann3 = Problem("hartmann3", _cube(3), (f.hartmann3_low, f.hartmann3_middle, f.hartmann3_high))
park91a = Problem("park91a", _cube(4), (f.park91a_low, f.park91a_high))
park91b = Problem("park91b", _cube(4), (f.park91b_low, f.park91b_high))
hartmann6 = Problem("hartmann6", _cube(6, 0.1, 1), (f.hartmann6_low, f.hartmann6_high))
borehole = Problem(
    "borehole",
    np.array(
        [
            [0.05, 0.15],  # borehole radius, m
            [100, 50_000],  # radius of influence, m
            [63_070, 115_600],  # upper aquifer's transmissivity, m^2/yr
            [990, 1110],  # upper aquifer's head, m
            [63.1, 116],  # lower aquifer's transmissivity, m^2/yr
            [700, 820],  # lower aquifer's head, m
            [1120, 1680],  # borehole length, m
            [9855, 12_045],  # hydraulic conductivity, m/yr
        ]
    ),
    (f.borehole_low, f.borehole_high),
)

PROBLEMS: dict[str, Problem] = {
    problem.name: problem
    for problem in (
        paper_toy,
        paper_6d,
        forrester,
        perdikaris,
        currin,
        branin,
        bohachevsky,
        booth,
        himmelblau,
        six_hump_camel,
        hartmann3,
        park91a,
        park91b,
        hartmann6,
        borehole,
    )
}
