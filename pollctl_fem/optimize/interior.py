"""Models that are singular at a bound, as ln u is at u = 0. A search then keeps off the bounds."""

from collections.abc import Callable

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.objective import Objective

INSIDE = 0.9  # the share of the way to a bound that a step may then go


def begin_inside(
    objective: Objective, start: Floats, begin: Callable[[float], None]
) -> tuple[str, ...]:
    """Call `begin` with the steps' reach, at `start` or else midway. Returns a note if so."""
    try:
        begin(1.0)
    except NotFiniteError as error:
        start[:] = objective.admissible.centre()
        try:
            begin(INSIDE)
        except NotFiniteError:
            raise error from None
        reason = str(error).partition(". ")[0]
        return (f"the search began midway between the bounds, since at the start {reason}",)
    return ()


def retreat(objective: Objective, policy: Floats) -> None:
    """Move a policy off the bounds, in place."""
    policy *= INSIDE
    policy += (1 - INSIDE) * objective.admissible.centre()
