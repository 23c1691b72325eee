"""A rotating engine disk with two solvers: plane stress (low) and finite elements (high).

A design is a row ``(r1, r2, r3, r4, t1, t3)`` in mm. Both solvers map ``[N, 6]`` designs to
``[N, 2]``: the maximal radial displacement in mm and the maximal von Mises stress in MPa.
``stress_field`` gives the stress all over the section, on a mesh of any refinement.
"""

from ._finite_elements import cell_corners, high_fidelity, stress_field
from ._geometry import BOUNDS, INPUTS, mass
from ._physics import MAX_DISPLACEMENT, MAX_STRESS
from ._runge_kutta import low_fidelity

__all__ = [
    "BOUNDS",
    "INPUTS",
    "MAX_DISPLACEMENT",
    "MAX_STRESS",
    "cell_corners",
    "high_fidelity",
    "low_fidelity",
    "mass",
    "stress_field",
]
