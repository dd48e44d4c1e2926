"""A local run under relaxations, with a second search wherever the first may have gone astray.

Where the problem is not concave, the soft penalties of relaxed/augmented_lagrangian.py can lead out
of a basin. A price that is meant to trim a policy then makes the economy give up altogether. So the
rounds are made once more, with stiffer limits:

- from the start, if a limit stays violated at a ruinous price;
- from before a round in which the states leapt, or from a start that met the limits and was better
  than the end. The limits are then drawn in by degrees.
"""

from dataclasses import replace

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.method import Method
from pollctl_fem.optimize.objective import Iterate, Outcome, Watcher
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.relaxed.augmented_lagrangian import Rounds
from pollctl_fem.relaxed.relaxation import Multipliers, adopt, multipliers_of, needed
from pollctl_fem.scenario.schema import Optimizer

STIFF, FIRM = 1e4, 30  # the penalty parameters of those second searches, over the usual first one
_CUT_SHORT = (Status.INTERRUPTED, Status.ABANDONED)
_KEPT = "the search left the start's basin and found nothing better, so the start is kept"
_SINGULAR = "the start meets the limits and is worth more than this, but its gradient is infinite"


def maximize(
    problem: Problem,
    method: type[Method],
    start: Floats,
    settings: Optimizer,
    watch: Watcher,
    is_in_basin: bool = False,
) -> Outcome:
    """The outcome has no penalty in its value, and the relaxations are left with its multipliers.

    `is_in_basin` says that the start is a maximum of a nearby problem, and so worth staying near.
    """
    rounds = Rounds(problem, method, settings, watch)
    outcome = rounds.run(start.copy(), is_in_basin)
    if outcome.status in _CUT_SHORT:
        return outcome
    first, kept = multipliers_of(problem), rounds.feasible_start

    def is_below_start(outcome: Outcome) -> bool:
        return kept is not None and _merit(outcome) < kept.objective - rounds.uncertainty(kept)

    if outcome.status is Status.INFEASIBLE and kept is None:
        _stiffen(problem, STIFF)
        again = rounds.run(start)
        if again.status is Status.MAX_ITERATIONS:
            return _back_to(outcome, first, problem)
        return again
    if not method.raises_objective:  # an equilibrium may well be worth less than its start
        return outcome

    origin = start.copy() if is_below_start(outcome) else rounds.leaps.origin
    if origin is not None and rounds.iterations_left:
        _stiffen(problem, FIRM)
        again = rounds.run(origin, by_degrees=True)
        if again.status in _CUT_SHORT or _merit(again) > _merit(outcome):
            outcome = again
        else:
            outcome = _back_to(outcome, first, problem)
            watch(outcome.best, outcome.best)  # so that the history ends with it
    if kept and outcome.status not in _CUT_SHORT and is_below_start(outcome):
        status = outcome.status if outcome.status is Status.MAX_ITERATIONS else Status.STALLED
        trajectory = problem.objective.evaluate(start)
        try:
            best = Iterate(start, kept, problem.objective.gap(trajectory), trajectory)
        except NotFiniteError:
            outcome = _back_to(outcome, multipliers_of(problem), problem)
            return replace(outcome, status=status, notes=(_SINGULAR,))
        return Outcome(status, best, (_KEPT,))
    return outcome


def _merit(outcome: Outcome) -> float:
    if outcome.status is Status.INFEASIBLE:
        return -float("inf")
    return outcome.best.objective - outcome.debt


def _stiffen(problem: Problem, factor: float) -> None:
    for one in needed(problem):
        if one.is_limit:
            one.adopt(one.multipliers().softened().unpriced())
            one.scale_penalty(factor)
        else:
            one.forget()


def _back_to(outcome: Outcome, multipliers: list[Multipliers], problem: Problem) -> Outcome:
    adopt(problem, multipliers)
    for one in problem.relaxations:
        one.finish()
    trajectory = problem.objective.evaluate(outcome.best.policy)
    return replace(outcome, best=replace(outcome.best, trajectory=trajectory))
