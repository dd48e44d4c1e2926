"""Models that are singular at a bound, as ln u is at u = 0.

A search then starts inside the bounds, and each step goes only a fraction of the way to them. That
is the fraction-to-the-boundary rule of interior methods (Nocedal and Wright 2006, section 19.2).
"""

import contextlib
from collections.abc import Callable, Iterator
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
    """Call `begin` with the fraction to the boundary, at `start` or else at an inner policy.

    Returns a note in the second case.
    """
    try:
        begin(1.0)
    except NotFiniteError as error:
        for index, policy in enumerate(inner_policies(objective)):
            start[:] = policy
            with contextlib.suppress(NotFiniteError):
                begin(FRACTION_TO_BOUNDARY)
                place = "from smaller controls" if index else "midway between the bounds"
                reason = str(error).partition(". ")[0]
                return (f"the search began {place}, since at the start {reason}",)
        raise
    return ()


def inner_policies(objective: HasCentre) -> Iterator[Floats]:
    """The centre, and then policies ever nearer to doing nothing."""
    for share in (1, 1 / 4, 1 / 16, 1e-2, 1e-4):
        policy, least = objective.centre(), objective.project(0 * objective.centre())
        policy *= share
        policy += (1 - share) * least
        yield policy


def retreat(objective: HasCentre, policy: Floats) -> None:
    """Move a policy off the bounds, in place."""
    policy *= FRACTION_TO_BOUNDARY
    policy += (1 - FRACTION_TO_BOUNDARY) * objective.centre()
