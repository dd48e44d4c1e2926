"""Models that are singular at a bound, as ln u is at u = 0.

A search then starts inside the bounds, and each step goes only a fraction of the way to them. That
is the fraction-to-the-boundary rule of interior methods (Nocedal and Wright 2006, section 19.2).
"""

from collections.abc import Callable
from typing import Protocol

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.objective import Objective

FRACTION_TO_BOUNDARY = 0.9


class HasCentre(Objective, Protocol):
    def centre(self) -> Floats:
        """A new policy, well away from every bound."""


def begin_inside(
    objective: HasCentre, start: Floats, begin: Callable[[float], None]
) -> tuple[str, ...]:
    """Call `begin` with the fraction to the boundary, at `start` or else at the centre.

    Returns a note in the second case.
    """
    try:
        begin(1.0)
    except NotFiniteError as error:
        start[:] = objective.centre()
        try:
            begin(FRACTION_TO_BOUNDARY)
        except NotFiniteError:
            raise error from None
        reason = str(error).partition(". ")[0]
        return (f"the search began midway between the bounds, since at the start {reason}",)
    return ()


def retreat(objective: HasCentre, policy: Floats) -> None:
    """Move a policy off the bounds, in place."""
    policy *= FRACTION_TO_BOUNDARY
    policy += (1 - FRACTION_TO_BOUNDARY) * objective.centre()
