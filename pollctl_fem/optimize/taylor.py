"""The Taylor test: I(u + h v) − I(u) − h ⟨∇I, v⟩ falls as h² only if the gradient is right."""

import numpy as np

from pollctl_fem.optimize.objective import Objective, measured

ROUND_OFF = 1e-12  # of the objective's terms


def taylor_orders(objective: Objective) -> list[float | None]:
    """The order for each control; None where the remainder is round-off from the start."""
    admissible = objective.admissible
    gradient = admissible.zeros()
    base = measured(objective, admissible.centre(), gradient)
    orders: list[float | None] = []
    for control in range(3):
        direction = admissible.random((1, control))
        direction[:, control] = (direction[:, control] + base.policy[:, control]) / 4
        direction[:, np.arange(3) != control] = 0
        slope = admissible.inner(gradient, direction)
        direction += base.policy
        remainders: list[float] = []
        for h in 0.5 ** np.arange(10):
            remainder = abs(objective.evaluate(direction).objective - base.objective - h * slope)
            if remainder <= 100 * ROUND_OFF * base.value.scale and len(remainders) > 1:
                break
            remainders.append(remainder)
            direction += base.policy
            direction /= 2
        exact = min(remainders[-2:]) <= ROUND_OFF * base.value.scale
        orders.append(None if exact else float(np.log2(remainders[-2] / remainders[-1])))
    return orders
