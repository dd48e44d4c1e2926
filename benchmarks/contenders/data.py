"""`productive` for the contenders, which share no code with the package's equations."""

from collections.abc import Callable
from typing import Any

import numpy as np

# A contender maps a policy (steps, 3, nodes) to the objective and its Euclidean gradient.
Contender = Callable[[], tuple[float, Any]]
Array = Any

HORIZON, DIFFUSION, THETA, PHI, CAP, TOP = 5.0, 1.0, 2.0, 0.3, 0.4, 0.5


def initial(x: Array, y: Array) -> tuple[Array, Array]:
    return 1 + np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.1), np.exp(x + y)


def production(k: Array, tau: Array) -> Array:
    power = ((1 - tau) * k) ** 4
    return 0.7 * power / (1 + power)


def capital_rate(k: Array, p: Array, c: Array, produced: Array) -> Array:
    return produced / (1 + p**2) - (0.05 + c) * k


def pollution_rate(p: Array, xi: Array, total_produced: Array) -> Array:
    return THETA * PHI * total_produced - (0.03 + xi) * p


def payoff(k: Array, p: Array, c: Array, tau: Array, xi: Array) -> Array:
    return c * k - p - 0.2 * tau * k - xi * p


def policy(points: Array, steps: int) -> Array:
    """An admissible policy that varies in space and time, so that nothing can be folded away."""
    wave = 1 + 0.3 * np.sin(points.sum(axis=1) + np.linspace(0, 3, steps)[:, None])
    return wave[:, None, :] * np.array([0.1, 0.2, 0.3])[:, None]


def line_matrices(cells: int) -> tuple[Array, Array, Array]:
    """The lumped weights, the consistent mass and the stiffness on [−1, 1]."""
    h, beside = 2 / cells, np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)
    weights = h * beside.sum(axis=1) / 2
    return (
        weights,
        np.diag(2 * weights / 3) + h / 6 * beside,
        np.diag(2 * weights / h**2) - beside / h,
    )
