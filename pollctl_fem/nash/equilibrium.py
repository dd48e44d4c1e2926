"""Find a Nash equilibrium, and certify it by what each player could still gain alone.

nash/play.py finds a policy that meets every player's first-order conditions. Each player then
maximises its own payoff against the others' paths, as a planner would. If one gains, it takes that
response, and the play goes on from there. Limits charge every player the same prices.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Watcher
from pollctl_fem.optimize.regularisation import Pace
from pollctl_fem.scenario.schema import Optimizer
from pollctl_fem.search import basins, local

MOST_DEFECTIONS = 10
OTHER_STARTS, THEIR_ITERATIONS = 2, 40  # of each player, unless it may not explore

Climb = Callable[[Objective, Floats, float, int, Watcher], Outcome]


def find(
    objective: Objective,
    climb: Climb,
    start: Floats,
    settings: Optimizer,
    watch: Watcher,
    is_interrupted: Callable[[], bool],
) -> tuple[Outcome, list[float]]:
    """The outcome, and what each player could gain: what it found, and the gap that it left.

    That list is empty after an interruption.
    """
    for _ in range(MOST_DEFECTIONS + 1):
        outcome = climb(objective, start, settings.tolerance, settings.max_iterations, watch)
        policy, highest, temptations = outcome.best.policy, 0.0, []
        objective.evaluate(policy)
        unsure = settings.tolerance * outcome.best.value.scale
        unsure += sum(limit.doubt() for limit in objective.limits)
        for ground in objective.grounds():
            if outcome.status == "interrupted" or is_interrupted():
                return replace(outcome, status="interrupted"), []
            with objective.only_for(ground):
                gain, gap, response = _respond(objective, policy, ground > 0, unsure, settings)
            if gain > highest:
                start, highest = response, gain
            temptations.append(gain + gap)
        if outcome.status != "converged" or highest <= 10 * unsure:
            return outcome, temptations
    note = (
        f"a player has left each of {MOST_DEFECTIONS + 1} stationary policies for a better one of "
        "its own, so the responses go round in a cycle. The game may have no equilibrium"
    )
    return replace(outcome, status="stalled", notes=(*outcome.notes, note)), temptations


def _respond(
    objective: Objective, policy: Floats, is_own: Flags, unsure: float, settings: Optimizer
) -> tuple[float, float, Floats]:
    """The gain of the best response that one player finds, its gap, and the response."""
    present = objective.evaluate(policy)
    tolerance = unsure / (present.scale or 1.0)
    best, highest, gap = policy, present.objective, 0.0

    def watch(*_: Iterate) -> None:
        return None

    others = itertools.islice(objective.admissible.steady(policy), OTHER_STARTS * settings.explore)
    for start in itertools.chain([policy], others):
        is_near = start is policy
        method = local.method_for(objective, Pace(basins.GENTLE), thorough=is_near)
        iterations = settings.max_iterations if is_near else THEIR_ITERATIONS
        with contextlib.suppress(NotFiniteError, StepTooLongError):
            found = method(objective, np.where(is_own, start, policy), tolerance, iterations, watch)
            if is_near:
                gap = min(found.best.gap, found.best.feedback_gap or np.inf)
            # A search that meets a singular bound moves the others' controls too.
            response = np.where(is_own, found.best.policy, policy)
            if (value := objective.attempt(response)) and value.objective > highest:
                best, highest = response, value.objective
    return highest - present.objective, gap, best
