"""Low fidelity: plane stress in a disk of varying thickness t(r), by Runge-Kutta shooting.

With the radial displacement u and the radial force per radian F = r t s_r,

    du/dr = (1 - nu^2) s_r / E - nu u / r       (Hooke's law)
    dF/dr = t s_hoop - rho omega^2 r^2 t        (equilibrium)

where s_hoop = E u / r + nu s_r. Unlike s_r, F needs no dt/dr, which jumps at the corners.
In the state y = (u, F, 1) the system is linear: dy/dr = A(r) y.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._geometry import profile
from ._physics import CENTRIFUGAL, POISSON, RIM_STRESS, YOUNG

STEPS = 24  # in each of the five segments, so that no step straddles a corner
CHUNK = 256  # designs solved together; bounds the memory


def low_fidelity(X: ArrayLike) -> np.ndarray:
    """Solve designs [N, 6] in plane stress.

    Returns [N, 2]: the maximal radial displacement in mm and von Mises stress in MPa.
    """
    radii, thicknesses = profile(X)
    Y = np.empty((len(radii), 2))
    for start in range(0, len(radii), CHUNK):
        rows = slice(start, start + CHUNK)
        Y[rows] = _solve(*_grid(radii[rows], thicknesses[rows]))
    return Y


def _grid(radii: np.ndarray, thicknesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the radius and thickness [S + 1, N] at the ends of all S steps."""
    a, b = radii.T[:-1, None], radii.T[1:, None]
    t_a, t_b = thicknesses.T[:-1, None], thicknesses.T[1:, None]
    # Steps grow with r, as the solution varies like 1 / r^2 around a small bore.
    r = a * (b / a) ** (np.arange(STEPS)[:, None] / STEPS)  # [5, STEPS, N]
    t = t_a + (t_b - t_a) * (r - a) / (b - a)
    return np.vstack([*r, radii[:, -1]]), np.vstack([*t, thicknesses[:, -1]])


def _solve(r: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return both maxima [N, 2] on the grid r, t [S + 1, N]."""
    # transfer[i] takes the state at the bore to the state at r[i].
    transfer = np.empty((*r.shape, 3, 3))
    transfer[0] = np.eye(3)
    for i, step in enumerate(_steps(r, t)):
        transfer[i + 1] = step @ transfer[i]

    # The bore is free, y = (u_bore, 0, 1), and the load on the rim fixes u_bore.
    rim_force = r[-1] * t[-1] * RIM_STRESS
    u_bore = (rim_force - transfer[-1, :, 1, 2]) / transfer[-1, :, 1, 0]
    y = transfer[..., 0] * u_bore[:, None] + transfer[..., 2]

    u, radial = y[..., 0], y[..., 1] / (r * t)
    hoop = YOUNG * u / r + POISSON * radial
    von_mises = np.sqrt(radial**2 - radial * hoop + hoop**2)
    return np.column_stack([u.max(axis=0), von_mises.max(axis=0)])


def _steps(r: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the classical fourth-order Runge-Kutta steps as matrices [S, N, 3, 3]."""
    h = np.diff(r, axis=0)[..., None, None]
    ends = _system(r, t)
    middle = _system((r[:-1] + r[1:]) / 2, (t[:-1] + t[1:]) / 2)
    identity = np.eye(3)
    k1 = ends[:-1]
    k2 = middle @ (identity + h / 2 * k1)
    k3 = middle @ (identity + h / 2 * k2)
    k4 = ends[1:] @ (identity + h * k3)
    return identity + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _system(r: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return A(r) [..., 3, 3] for radii and thicknesses [...]."""
    A = np.zeros((*r.shape, 3, 3))
    A[..., 0, 0] = -POISSON / r
    A[..., 0, 1] = (1 - POISSON**2) / (YOUNG * r * t)
    A[..., 1, 0] = YOUNG * t / r
    A[..., 1, 1] = POISSON / r
    A[..., 1, 2] = -CENTRIFUGAL * r**2 * t
    return A
