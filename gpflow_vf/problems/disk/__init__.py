"""A rotating engine disk with two solvers: plane stress (low) and finite elements (high).

A design is a row ``(r1, r2, r3, r4, t1, t3)`` in mm. Both solvers map ``[N, 6]`` designs to
``[N, 2]``: the maximal radial displacement in mm and the maximal von Mises stress in MPa.
"""

from ._finite_elements import high_fidelity
from ._geometry import BOUNDS, INPUTS, mass
from ._physics import MAX_DISPLACEMENT, MAX_STRESS
from ._runge_kutta import low_fidelity

__all__ = [
    "BOUNDS",
    "INPUTS",
    "MAX_DISPLACEMENT",
    "MAX_STRESS",
    "high_fidelity",
    "low_fidelity",
    "mass",
]
