"""The Taylor test: I(u + h v) − I(u) − h ⟨∇I, v⟩ falls as h² only if the gradient is right."""

import numpy as np

from pollctl_fem.admissible.samples import random_policy
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.objective import Iterate, measured
from pollctl_fem.reduced.objective import ReducedObjective

ROUND_OFF = 1e-12  # of the objective's terms
HALVINGS = 10


def taylor_orders(objective: ReducedObjective, start: Floats) -> list[float | None]:
    """The order for each control; None where the remainder is round-off from the start.

    The test is made midway between the bounds, or near `start` if the model is undefined there.
    """
    admissible = objective.admissible
    gradient = admissible.zeros()
    try:
        base = measured(objective, objective.evaluate(admissible.centre()), gradient)
    except NotFiniteError:
        start += 1e-3 * (admissible.centre() - start)
        base = measured(objective, objective.evaluate(start), gradient)
    orders = []
    for control in range(gradient.shape[1]):
        direction = random_policy(admissible, (1, control))
        least = admissible.least()[..., control, :]
        direction[:, control] = (direction[:, control] + base.policy[:, control] - 2 * least) / 4
        direction[:, np.arange(gradient.shape[1]) != control] = 0
        slope = admissible.inner(gradient, direction)
        direction += base.policy
        orders.append(_order(objective, base, direction, slope))
    return orders


def _order(objective: ReducedObjective, base: Iterate, trial: Floats, slope: float) -> float | None:
    """Halve the way from `base` to `trial`, and see how the remainder falls."""
    noise = ROUND_OFF * base.value.scale
    remainders: list[float] = []
    for h in 0.5 ** np.arange(4 * HALVINGS):
        trajectory = objective.attempt(trial)
        if trajectory.is_finite:
            remainder = abs(trajectory.value.objective - base.objective - h * slope)
            if remainder <= 100 * noise and len(remainders) > 1:
                break
            remainders.append(remainder)
        if len(remainders) >= HALVINGS and abs(np.log2(_fall(remainders)) - 2) < 0.05:
            break
        trial += base.policy
        trial /= 2
    if len(remainders) < 2:
        objective.evaluate(trial)  # raises, with the reason
    return None if min(remainders[-2:]) <= noise else float(np.log2(_fall(remainders)))


def _fall(remainders: list[float]) -> float:
    return remainders[-2] / remainders[-1]
