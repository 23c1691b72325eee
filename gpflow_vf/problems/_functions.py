"""Formulas of the test problems. Each maps inputs [N, D] to noise-free values [N].

They are module-level functions so that they can be pickled and sent to other processes.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def forrester_high(X: Array) -> Array:
    (x,) = X.T
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def forrester_low(X: Array) -> Array:
    return 0.5 * forrester_high(X) + 10 * (X[:, 0] - 1)


def paper_6d_high(X: Array) -> Array:
    return 20 + np.sum(X**2 - 10 * np.cos(2 * np.pi * X), axis=1)


def paper_6d_low(X: Array) -> Array:
    return paper_6d_high(X) + 0.2 * np.sum((X + 1) ** 2, axis=1)


def perdikaris_low(X: Array) -> Array:
    (x,) = X.T
    return np.sin(8 * np.pi * x)


def perdikaris_high(X: Array) -> Array:
    return (X[:, 0] - np.sqrt(2)) * perdikaris_low(X) ** 2


def currin_high(X: Array) -> Array:
    x1, x2 = X.T
    with np.errstate(divide="ignore"):  # exp(-inf) is the right limit at x2 = 0
        damping = 1 - np.exp(-0.5 / x2)
    return damping * np.polyval([2300, 1900, 2092, 60], x1) / np.polyval([100, 500, 4, 20], x1)


def currin_low(X: Array) -> Array:
    corners = [X + np.array([a, b]) for a in (-0.05, 0.05) for b in (-0.05, 0.05)]
    return np.mean([currin_high(np.maximum(Z, [-np.inf, 0])) for Z in corners], axis=0)


def park91a_high(X: Array) -> Array:
    x1, x2, x3, x4 = X.T
    # The published form divides by x1 under the root; this equal one is finite at x1 = 0.
    root = np.sqrt(x1**2 + (x2 + x3**2) * x4)
    return (root - x1) / 2 + (x1 + 3 * x4) * np.exp(1 + np.sin(x3))


def park91a_low(X: Array) -> Array:
    x1, x2, x3, _ = X.T
    return (1 + np.sin(x1) / 10) * park91a_high(X) - 2 * x1 + x2**2 + x3**2 + 0.5


def park91b_high(X: Array) -> Array:
    x1, x2, x3, x4 = X.T
    return 2 / 3 * np.exp(x1 + x2) - x4 * np.sin(x3) + x3


def park91b_low(X: Array) -> Array:
    return 1.2 * park91b_high(X) - 1


def _borehole(X: Array, scale: float, offset: float) -> Array:
    r_w, r, T_u, H_u, T_l, H_l, L, K_w = X.T
    resistance = np.log(r / r_w) * (offset + T_u / T_l) + 2 * L * T_u / (r_w**2 * K_w)
    return scale * T_u * (H_u - H_l) / resistance


def borehole_high(X: Array) -> Array:
    return _borehole(X, scale=2 * np.pi, offset=1.0)


def borehole_low(X: Array) -> Array:
    return _borehole(X, scale=5.0, offset=1.5)


def branin_high(X: Array) -> Array:
    x1, x2 = X.T
    valley = x2 - 5.1 * (x1 / (2 * np.pi)) ** 2 + 5 * x1 / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x1) + 10


def branin_middle(X: Array) -> Array:
    x1, x2 = X.T
    return 10 * np.sqrt(branin_high(X - 2)) + 2 * (x1 - 0.5) - 3 * (3 * x2 - 1) - 1


def branin_low(X: Array) -> Array:
    return branin_middle(1.2 * (X + 2)) - 3 * X[:, 1] + 1


_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN3_DEPTH_STEP = np.array([0.01, -0.01, -0.1, 0.1])
_HARTMANN3_RATES = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
_HARTMANN3_CENTRES = 1e-4 * np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
)
_HARTMANN6_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN6_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def _squared_distances(X: Array, centres: Array, rates: Array) -> Array:
    """Weighted squared distances [N, 4] to the four wells of a Hartmann function."""
    return np.sum(rates * (X[:, None, :] - centres) ** 2, axis=2)


def _hartmann3(X: Array, steps_below_top: int) -> Array:
    wells = np.exp(-_squared_distances(X, _HARTMANN3_CENTRES, _HARTMANN3_RATES))
    return -wells @ (_HARTMANN_DEPTHS + steps_below_top * _HARTMANN3_DEPTH_STEP)


def hartmann3_high(X: Array) -> Array:
    return _hartmann3(X, 0)


def hartmann3_middle(X: Array) -> Array:
    return _hartmann3(X, 1)


def hartmann3_low(X: Array) -> Array:
    return _hartmann3(X, 2)


def hartmann6_high(X: Array) -> Array:
    wells = np.exp(-_squared_distances(X, _HARTMANN6_CENTRES, _HARTMANN6_RATES))
    return -(2.58 + wells @ _HARTMANN_DEPTHS) / 1.94


def hartmann6_low(X: Array) -> Array:
    distances = _squared_distances(X, _HARTMANN6_CENTRES, _HARTMANN6_RATES)
    wells = np.exp(-4) * (1 + (4 - distances) / 9) ** 9  # approximates exp(-d) around d = 4
    return -(2.58 + wells @ np.array([0.5, 0.5, 2.0, 4.0])) / 1.94


def bohachevsky_high(X: Array) -> Array:
    x1, x2 = X.T
    return x1**2 + 2 * x2**2 - 0.3 * np.cos(3 * np.pi * x1) - 0.4 * np.cos(4 * np.pi * x2) + 0.7


def bohachevsky_low(X: Array) -> Array:
    x1, x2 = X.T
    return bohachevsky_high(X * [0.7, 1.0]) + x1 * x2 - 12


def booth_high(X: Array) -> Array:
    x1, x2 = X.T
    return (x1 + 2 * x2 - 7) ** 2 + (2 * x1 + x2 - 5) ** 2


def booth_low(X: Array) -> Array:
    x1, x2 = X.T
    return booth_high(X * [0.4, 1.0]) + 1.7 * x1 * x2 - x1 + 2 * x2


def himmelblau_high(X: Array) -> Array:
    x1, x2 = X.T
    return (x1**2 + x2 - 11) ** 2 + (x1 + x2**2 - 7) ** 2


def himmelblau_low(X: Array) -> Array:
    x1, x2 = X.T
    return himmelblau_high(X * [0.5, 0.8]) + x2**3 - (x1 + 1) ** 2


def six_hump_camel_high(X: Array) -> Array:
    x1, x2 = X.T
    return 4 * x1**2 - 2.1 * x1**4 + x1**6 / 3 + x1 * x2 - 4 * x2**2 + 4 * x2**4


def six_hump_camel_low(X: Array) -> Array:
    x1, x2 = X.T
    return six_hump_camel_high(0.7 * X) + x1 * x2 - 15
