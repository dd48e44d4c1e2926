"""How a search ends."""

from enum import StrEnum


class Status(StrEnum):
    """Summaries and tables hold the values, as plain strings."""

    CONVERGED = "converged"
    EVALUATED = "evaluated"  # the policy was given, and not sought
    STALLED = "stalled"
    MAX_ITERATIONS = "max_iterations"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    FAILED = "failed"
    # These two end a run within a larger search, and never reach the user.
    ABANDONED = "abandoned"  # it cannot beat another
    SETTLED = "settled"  # it has come far enough for now


FINISHED = (Status.CONVERGED, Status.EVALUATED)  # a run that needs no more work
