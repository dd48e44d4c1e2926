"""Find a start for a model with no states, one step after another.

Nothing that such a step does reaches another, so each is a problem of its own. It has far fewer
unknowns and prices to learn than all of them together, and the step before is a good guess at both.
The search on the whole then carries on from these, as from a checkpoint, and has the last word.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pollctl_fem import interruption
from pollctl_fem.admissible.ranges import read_ranges
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.fem.fields import Steps
from pollctl_fem.fem.reader import Reader
from pollctl_fem.limits.penalties import amounts_of, limits_of
from pollctl_fem.optimize.objective import Iterate, Watcher
from pollctl_fem.optimize.status import Status
from pollctl_fem.problem.problem import Problem
from pollctl_fem.relaxed.relaxation import Multipliers
from pollctl_fem.scenario.settings import Setting
from pollctl_fem.search.multistart import Findings
from pollctl_fem.solving.progress import Progress
from pollctl_fem.solving.solver import Solver, SolverWrapper
from pollctl_fem.sweeps.discretisation import Tally

_NODES_FOR_A_STEP = 20


def has_separate_steps(problem: Problem) -> bool:
    """Under limits, of which none is on a sum over time, and with no rule that holds for longer.

    Each step is posed anew, which pays only if they are few and large.
    """
    declaration, scenario = problem.declaration, problem.setup.scenario
    if declaration.states or not declaration.limits or scenario.optimizer.method == "none":
        return False
    if scenario.time.infinite or problem.space.nodes < _NODES_FOR_A_STEP * problem.scheme.steps:
        return False
    is_summed = any(limit.over == "space and time" for limit in declaration.limits)
    return problem.scheme.steps > problem.admissible.period == 1 and not is_summed


class _OneStep(Reader):
    """What another reader gives for all the steps, in one of them."""

    def __init__(self, reader: Reader, steps: Steps) -> None:
        vars(self).update(vars(reader))
        self._reader, self._steps, self.step = reader, steps, 0

    def in_steps(self, setting: Setting, steps: Steps) -> Floats:
        return self._own(self._reader.in_steps(setting, self._steps))

    def parameter(self, setting: Setting, steps: Steps) -> Floats:
        return self._own(self._reader.parameter(setting, self._steps))

    def _own(self, values: Floats) -> Floats:
        return values[self.step : self.step + 1].copy() if values.ndim == 2 else values


class StepwiseSolver(SolverWrapper):
    """`solver_of` makes the solver of any number of steps."""

    def __init__(self, solver_of: Callable[[Problem], Solver], problem: Problem) -> None:
        super().__init__(solver_of(problem))
        self._solver_of = solver_of

    def solve(self, start: Floats, watch: Watcher, progress: Progress) -> Findings:
        """If some step fails, the search on the whole begins afresh, and says what is wrong."""
        if not progress.is_resumed:
            steps = _Steps(self._solver_of, self.problem, start, is_given=not progress.explore)
            with contextlib.suppress(NotFiniteError):
                progress.is_prepared = all(map(steps.solve, range(len(start))))
            self.problem.discretisation.tally.sweeps += math.ceil(steps.tally.sweeps / len(start))
            if progress.is_prepared:
                steps.hand_over(start)
        return self.inner.solve(start, watch, progress)


class _Steps:
    """Each begins at the policy of the one before, unless the user has given a start."""

    def __init__(
        self, solver_of: Callable[[Problem], Solver], whole: Problem, start: Floats, is_given: bool
    ) -> None:
        self._solver_of, self._whole, self._is_given = solver_of, whole, is_given
        self._reader = _OneStep(whole.discretisation.reader, whole.scheme)
        self._policy, self.tally = start.copy(), Tally()
        self._latest: dict[str, Multipliers] = {}  # of the limits that have had a price
        self._standing = {  # each one's prices in current value, and its excess
            limit.name: np.zeros((2, *limit.multiplier.shape)) for limit in limits_of(whole)
        }

    def solve(self, step: int) -> bool:
        """Returns whether it has come as far as it can."""
        problem = self._problem(step)
        for limit in limits_of(problem):
            if limit.name in self._latest:
                limit.adopt(self._latest[limit.name])
                limit.soften_halfway()
                limit.is_restored = True
        guess = self._policy[[step if self._is_given else max(step - 1, 0)]]
        start = problem.admissible.project(guess)
        outcome = self._solver_of(problem).solve(start, self._watch, Progress()).outcome
        if outcome.status not in (Status.CONVERGED, Status.STALLED):
            return False
        self._policy[step] = outcome.best.policy[0]
        trajectory = problem.objective.evaluate(outcome.best.policy)
        for limit in limits_of(problem):
            amounts = amounts_of(problem, limit, trajectory)
            prices, excess = limit.prices(amounts)[0], limit.pricing.excess(amounts)[0]
            self._standing[limit.name][:, step] = prices, excess
            if problem.space.largest(prices) > 0:
                self._latest[limit.name] = limit.multipliers()
        return True

    def hand_over(self, start: Floats) -> None:
        """The whole has one penalty parameter, and the multipliers that give these prices by it."""
        start[:] = self._policy
        for limit in limits_of(self._whole):
            if limit.name in self._latest:
                limit.adopt(self._latest[limit.name].unpriced())
                prices, excess = self._standing[limit.name]
                prices = prices * limit.discount
                limit.multiplier[:] = (prices - limit.pricing.parameter * excess) * (prices > 0)
                limit.is_restored = True

    def _problem(self, step: int) -> Problem:
        whole, reader = self._whole.discretisation, self._reader
        reader.step, dt = step, whole.scheme.dt
        scheme = type(whole.scheme)(dt, 1, float(whole.scheme.times[step]))
        own = replace(
            whole,
            reader=reader,
            ranges=read_ranges(self._whole.declaration, reader, scheme),
            time=whole.time.model_copy(update={"horizon": dt}),
            scheme=scheme,
            tally=self.tally,
        )
        return self._whole.on(own)

    def _watch(self, now: Iterate, best: Iterate) -> Status | None:
        return Status.INTERRUPTED if interruption.requested(self._whole.space.comm) else None
