"""High fidelity: axisymmetric elasticity on biquadratic finite elements, with scikit-fem.

The unknowns are the radial and axial displacements (u, w) on the half section z >= 0. Both use one
scalar basis of n nodes, and the solution vector [2 n] holds all u, then all w. Integrals are per
radian. Shapes name C cells with Q quadrature points and 18 unknowns each.
"""

from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from ._geometry import profile
from ._mesh import grid_shape, section_mesh
from ._physics import CENTRIFUGAL, POISSON, RIM_STRESS, YOUNG

# Hooke's law from Lame's constants, for components ordered (radial, hoop, axial, shear).
LAMBDA = YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
MU = YOUNG / (2 * (1 + POISSON))
HOOKE = LAMBDA * np.outer([1, 1, 1, 0], [1, 1, 1, 0]) + MU * np.diag([2, 2, 2, 1])

# The stress at a sharp re-entrant corner is infinite, so it is averaged within this radius in mm,
# with the weight (1 - d^2 / a^2)^2. It is part of the problem, as a fillet's radius would be. The
# bore governs in most of the box, and a corner where a thick hub meets a thin web.
AVERAGING_RADIUS = 0.5


def high_fidelity(X: ArrayLike, refinement: int = 1) -> np.ndarray:
    """Solve designs [N, 6] by finite elements; needs the ``disk`` extra.

    ``refinement=k`` splits each cell of the default mesh into k by k.

    Returns [N, 2]: the maximal radial displacement in mm and von Mises stress in MPa. The stress is
    the largest of the point values on the bore and the means around the four corners.
    """
    radii, thicknesses = _profiles(X, refinement)
    Y = np.empty((len(radii), 2))
    for row, (r, t) in enumerate(zip(radii, thicknesses, strict=True)):
        basis = _basis(r, t, refinement)
        solution = _solve(basis)
        corners = np.column_stack([r, t / 2])[1:-1]
        stress = max(_bore_stress(basis, solution), _corner_stress(basis, solution, corners))
        Y[row] = solution[: basis.N].max(), stress
    return Y


def stress_field(X: ArrayLike, refinement: int = 1) -> np.ndarray:
    """Return the mean von Mises stress in MPa of each cell of designs [N, 6].

    With ``refinement=k`` the shape is [N, 46 k, 7 k]: from bore to rim, and from mid-plane to face.
    """
    radii, thicknesses = _profiles(X, refinement)
    Y = np.empty((len(radii), *grid_shape(refinement)))
    for row, (r, t) in enumerate(zip(radii, thicknesses, strict=True)):
        basis = _basis(r, t, refinement)
        means = np.average(_von_mises(basis, _solve(basis)), axis=1, weights=basis.dx)
        Y[row] = means.reshape(Y.shape[1:])
    return Y


def cell_corners(X: ArrayLike, refinement: int = 1) -> np.ndarray:
    """Return r and z in mm [N, 2, 46 k + 1, 7 k + 1] of the corners of ``stress_field``'s cells."""
    pairs = zip(*_profiles(X, refinement), strict=True)
    columns, layers = grid_shape(refinement)
    vertices = [section_mesh(r, t, refinement)[0] for r, t in pairs]
    return np.reshape(vertices, (len(vertices), 2, columns + 1, layers + 1))


def _profiles(X: ArrayLike, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Check the arguments of a solver, and return the designs' radii and thicknesses."""
    profiles = profile(X)
    if not isinstance(refinement, Integral) or refinement < 1:
        raise ValueError(f"refinement must be an integer of at least 1, not {refinement!r}.")
    return profiles


def _basis(radii: np.ndarray, thicknesses: np.ndarray, refinement: int) -> Any:
    fem = _scikit_fem()
    mesh = fem.MeshQuad(*section_mesh(radii, thicknesses, refinement))
    return fem.Basis(mesh, fem.ElementQuad2(), intorder=4)


def _scikit_fem() -> ModuleType:
    """Import scikit-fem on first use, so that the rest of the problem works without it."""
    try:
        import skfem
    except ImportError as error:
        raise ImportError(
            "The finite element solver needs the disk extra: pip install scikit-fem."
        ) from error
    return skfem


def _solve(basis: Any) -> np.ndarray:
    """Return the displacements [2 n] in equilibrium with the loads."""
    K, f = _stiffness(basis), _load(basis)
    # Every u is free; by symmetry, w = 0 on the mid-plane.
    free = np.concatenate([np.ones(basis.N, dtype=bool), basis.doflocs[1] > 0])
    # K is positive definite, so a symmetric ordering without pivoting is safe, and faster.
    factor = splu(K[free][:, free], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    solution = np.zeros_like(f)
    solution[free] = factor.solve(f[free])
    return solution


def _stiffness(basis: Any) -> csc_matrix:
    """Return K [2 n, 2 n], the integral of B^T HOOKE B r over the section.

    One batched product is several times faster than a ``BilinearForm``, which loops over pairs.
    """
    B, unknowns = _strain_operator(basis)
    volume = _coordinates(basis)[0] * basis.dx
    stresses = HOOKE @ B * volume[..., None, None]
    # Merging the axes of points and components lets one product sum over both.
    blocks = B.reshape(len(B), -1, 18).swapaxes(1, 2) @ stresses.reshape(len(B), -1, 18)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    return csc_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())))


def _load(basis: Any) -> np.ndarray:
    """Return the load [2 n]: the centrifugal force and the pull on the rim, both radial."""
    fem = _scikit_fem()
    outer_radius = basis.mesh.p[0].max()
    rim = basis.boundary(basis.mesh.facets_satisfying(lambda x: x[0] == outer_radius))
    body = fem.LinearForm(lambda v, at: CENTRIFUGAL * at.x[0] ** 2 * v).assemble(basis)
    pull = fem.LinearForm(lambda v, at: RIM_STRESS * at.x[0] * v).assemble(rim)
    return np.concatenate([body + pull, np.zeros(basis.N)])


def _bore_stress(basis: Any, solution: np.ndarray) -> float:
    """Return the largest stress on the bore.

    A free surface is in plane stress, so the strains along it suffice. They are far more accurate
    than du/dr, which a finite element has to extrapolate to its edge.
    """
    r, z = basis.doflocs
    nodes = np.flatnonzero(np.isclose(r, r.min(), rtol=1e-12, atol=0))
    nodes = nodes[np.argsort(z[nodes])]
    u, w = solution.reshape(2, -1)[:, nodes]
    hoop_strain, axial_strain = u / r[nodes], np.gradient(w, z[nodes], edge_order=2)
    hoop = YOUNG / (1 - POISSON**2) * (hoop_strain + POISSON * axial_strain)
    axial = YOUNG / (1 - POISSON**2) * (axial_strain + POISSON * hoop_strain)
    return np.sqrt(hoop**2 - hoop * axial + axial**2).max()


def _corner_stress(basis: Any, solution: np.ndarray, corners: np.ndarray) -> float:
    """Return the largest weighted mean of the stress around any of the corners [4, 2]."""
    offsets = _coordinates(basis) - corners[..., None, None]  # [4, 2, C, Q]
    # The weight fades smoothly, so nothing jumps as quadrature points cross the circle.
    fade = np.maximum(1 - (offsets**2).sum(axis=1) / AVERAGING_RADIUS**2, 0) ** 2
    weights = fade * basis.dx
    totals = (weights * _von_mises(basis, solution)).sum(axis=(1, 2))
    return np.max(totals / weights.sum(axis=(1, 2)))


def _von_mises(basis: Any, solution: np.ndarray) -> np.ndarray:
    """Return the von Mises stress [C, Q] at the quadrature points."""
    B, unknowns = _strain_operator(basis)
    strain = np.einsum("cqsi,ci->cqs", B, solution[unknowns])
    radial, hoop, axial, shear = np.moveaxis(strain @ HOOKE, -1, 0)
    differences = (radial - hoop) ** 2 + (hoop - axial) ** 2 + (axial - radial) ** 2
    return np.sqrt(differences / 2 + 3 * shear**2)


def _strain_operator(basis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return B [C, Q, 4, 18], from a cell's unknowns to strains, and their indices [C, 18]."""
    value = np.stack([np.asarray(phi) for (phi,) in basis.basis], axis=-1)  # [C, Q, 9]
    d_r, d_z = np.stack([phi.grad for (phi,) in basis.basis], axis=-1)
    r = _coordinates(basis)[0, ..., None]
    u, w = slice(0, 9), slice(9, 18)
    B = np.zeros((*basis.dx.shape, 4, 18))
    B[..., 0, u] = d_r  # radial: du/dr
    B[..., 1, u] = value / r  # hoop: u / r
    B[..., 2, w] = d_z  # axial: dw/dz
    B[..., 3, u], B[..., 3, w] = d_z, d_r  # shear: du/dz + dw/dr
    nodes = basis.element_dofs.T
    return B, np.hstack([nodes, nodes + basis.N])


def _coordinates(basis: Any) -> np.ndarray:
    """Return (r, z) [2, C, Q] of the quadrature points."""
    return np.asarray(basis.global_coordinates())
