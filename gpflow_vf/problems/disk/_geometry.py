"""The disk's section: design box, input checks, thickness profile and mass.

The section is symmetric about its mid-plane. Its upper half, with the full thicknesses:

         t1
    +----------+                          t5
    |           `         t3          +------+
    |            +-------------------+       |  --> pull of the blades
    |                                        |
    + - - - - - - - - mid-plane - - - - - - -+
    r1        r2 r3                 r4 r5    r6
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ._physics import DENSITY

INPUTS = ("r1", "r2", "r3", "r4", "t1", "t3")
BOUNDS = np.array([[10, 110], [120, 140], [150, 168], [170, 200], [4, 50], [4, 50]], dtype=float)
BOUNDS.setflags(write=False)

# The rim carries the blades, so it is the same for every design.
R5, R6, T5 = 210.0, 230.0, 32.0


def profile(X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Check designs [N, 6]; return the radii r1..r6 [N, 6] and the thickness at each [N, 6].

    The thickness is linear between these radii. Designs may lie outside ``BOUNDS``.
    """
    designs, names = np.asarray(X, dtype=float), list(map(str, getattr(X, "columns", ())))
    if sorted(names) == sorted(INPUTS):  # a data frame
        designs = designs[:, [names.index(name) for name in INPUTS]]
    if designs.ndim != 2 or designs.shape[1] != len(INPUTS):
        raise ValueError(
            f"X must have shape [N, 6], with columns {', '.join(INPUTS)} in mm, but has shape "
            f"{list(designs.shape)}. Pass a single design as [x]."
        )
    r1, r2, r3, r4, t1, t3 = designs.T
    r5, r6, t5 = (np.full(len(designs), value) for value in (R5, R6, T5))
    radii = np.column_stack([r1, r2, r3, r4, r5, r6])
    thicknesses = np.column_stack([t1, t1, t3, t3, t5, t5])

    _require(np.isfinite(designs), "finite values", designs)
    _require(np.diff(radii, prepend=0) > 0, f"0 < r1 < r2 < r3 < r4 < {R5:g} mm", designs)
    _require(thicknesses > 0, "t1 > 0 and t3 > 0", designs)
    if np.any(r4 < 1):
        warnings.warn("A disk with r4 below 1 mm looks to be in metres. Give mm.", stacklevel=3)
    return radii, thicknesses


def mass(X: ArrayLike) -> np.ndarray:
    """Return the exact mass in kg [N] of designs [N, 6]."""
    radii, thicknesses = profile(X)
    a, b = radii[:, :-1], radii[:, 1:]
    t_a, t_b = thicknesses[:, :-1], thicknesses[:, 1:]
    # The integral of 2 pi r t(r) from a to b, for linear t.
    volumes = np.pi / 3 * (b - a) * (t_a * (2 * a + b) + t_b * (a + 2 * b))
    return DENSITY * volumes.sum(axis=1)


def _require(holds: np.ndarray, rule: str, designs: np.ndarray) -> None:
    """Raise for the first design whose row of ``holds`` [N, K] is not all true."""
    broken = np.flatnonzero(~holds.all(axis=1))
    if broken.size:
        row = broken[0]
        values = ", ".join(f"{name}={x:g}" for name, x in zip(INPUTS, designs[row], strict=True))
        raise ValueError(f"A disk needs {rule}, but row {row} of X has {values}.")
