"""Material, loads and limits of the disk. Lengths are in mm and stresses in MPa."""

import numpy as np

# Steel, linear elastic and isotropic. It lets both limits matter: at the same displacement,
# titanium has little over half the stress.
YOUNG = 200e3  # MPa
POISSON = 0.3
DENSITY = 7.85e-6  # kg / mm^3

SPEED = 10_000 * 2 * np.pi / 60  # rad / s
RIM_STRESS = 50.0  # MPa: the pull of the blades, uniform over the rim; bore and faces are free

# The body force at radius r is CENTRIFUGAL * r in N / mm^3; 1 kg mm / s^2 is 1e-3 N.
CENTRIFUGAL = 1e-3 * DENSITY * SPEED**2

MAX_DISPLACEMENT = 0.3  # mm
MAX_STRESS = 600.0  # MPa
