"""Richardson's extrapolation, and the cheapest mesh, order and step that reach a wanted accuracy.

Each error is bounded by C / n^p, where n divides the scenario's cell size or its step. C is the
largest that the runs show, and p the lower of the formal and the observed order.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

# They keep the step a short decimal, and keep periods and switches on its ends.
_DIVISORS = sorted(2**a * 5**b for a in range(24) for b in range(4))
_MOST_HALVINGS = 8


@dataclass(frozen=True)
class Convergence:
    """Of the objective, as the cells or the steps are halved."""

    values: list[float]
    limit: float
    order: float

    def error(self, divisor: int) -> float:
        errors = [abs(value - self.limit) for value in self.values]
        at_first = max(error * 2 ** (self.order * n) for n, error in enumerate(errors))
        return float(at_first / divisor**self.order)


def richardson(values: list[float], formal: int, noise: float) -> dict[str, Any]:
    """The observed order of the last three values, and the error of the first."""
    coarse, fine = values[-2] - values[-3], values[-1] - values[-2]
    order = math.log2(coarse / fine) if coarse * fine > 0 and abs(fine) > noise else None
    regular = order is not None and 0.5 <= order <= formal + 1
    # An irregular sequence, as from a region's jagged edge, gets the cautious first order.
    limit = values[-1] + fine / (2 ** (order if order and regular else 1) - 1)
    return {"order": order, "error": values[0] - limit, "regular": regular}


def convergence(values: list[float], estimate: dict[str, Any], formal: int) -> Convergence:
    """From Richardson's `estimate`."""
    order = min(estimate["order"], formal) if estimate["regular"] else 1
    return Convergence(values, values[0] - estimate["error"], order)


def cheapest(
    in_space: Convergence, in_time: dict[int, Convergence], dimension: int, allowed: float
) -> tuple[int, int, int, float] | None:
    """The halvings of the cells, the order, the divisor of the step, and the expected error.

    The work grows with the nodes, the steps, and their solves, which are as many as the order.
    """
    options = []
    for halvings, order in itertools.product(range(_MOST_HALVINGS + 1), in_time):
        for divisor in _DIVISORS:
            error = in_space.error(2**halvings) + in_time[order].error(divisor)
            if error <= allowed:
                work = 2 ** (dimension * halvings) * divisor * order
                options.append((work, error, (halvings, order, divisor, error)))
                break
    return min(options)[-1] if options else None
