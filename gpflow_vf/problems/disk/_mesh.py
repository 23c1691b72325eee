"""A structured mesh of the half section z >= 0, graded towards the corners of the face.

The number of cells depends on the refinement alone and the nodes move smoothly with the design,
so that the solver's outputs are continuous in the design. As maxima, they have kinks where the peak
moves from one place to another.
"""

import numpy as np

# Cells at refinement 1: across each half of the five segments, and from mid-plane to face.
COLUMNS = (5, 7, 4, 5, 2)
LAYERS = 7

# Cells grow in proportion to the distance from a corner plus this length in mm.
CORNER_SCALE = 0.15


def grid_shape(refinement: int) -> tuple[int, int]:
    """Return the numbers of cells from bore to rim, and from mid-plane to face."""
    return 2 * sum(COLUMNS) * refinement, LAYERS * refinement


def section_mesh(
    radii: np.ndarray, thicknesses: np.ndarray, refinement: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (r, z) of the vertices [2, V] and the quadrilaterals [4, C] of one profile [6].

    Each cell lists its vertices anticlockwise, starting at its least r and z.
    """
    # The bore and the rim have no singularity: the solution varies on the scale of the radius.
    scales = [radii[0] / 4, *[CORNER_SCALE] * 4, radii[-1] / 4]
    pieces = [radii[:1]]
    for i, columns in enumerate(COLUMNS):
        half, cells = (radii[i + 1] - radii[i]) / 2, columns * refinement
        pieces.append(radii[i] + _graded(half, scales[i], cells)[1:])
        pieces.append(radii[i + 1] - _graded(half, scales[i + 1], cells)[-2::-1])
    r = np.concatenate(pieces)

    face = np.interp(r, radii, thicknesses / 2)[:, None]
    z = face - _graded(face, CORNER_SCALE, LAYERS * refinement)[:, ::-1]
    z[:, 0] = 0  # exactly, whatever the round-off
    vertices = np.stack([np.repeat(r, z.shape[1]), z.ravel()])

    index = np.arange(z.size).reshape(z.shape)
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]])
    return vertices, quads.reshape(4, -1)


def _graded(length: float | np.ndarray, scale: float, cells: int) -> np.ndarray:
    """Divide [0, length] into cells whose sizes grow like x + scale; return [..., cells + 1]."""
    return scale * ((1 + length / scale) ** np.linspace(0, 1, cells + 1) - 1)
