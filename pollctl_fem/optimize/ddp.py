"""The default method: steps with feedback, damped, and carried on by momentum.

Each iteration plans backward around a reference, and follows the plan forward, as
reduced/expansion.py derives. With β the momentum,

    reference = iterate + β (iterate − the iterate before)        for states and controls alike

A step that gains is kept, and one that loses is dropped. optimize/regularisation.py sets β and the damping.

A small gap alone does not end a run. The policy may be on a plateau, so the gains must have died
away too. And a node may rest on the lesser of two maxima of its Hamiltonian, so a jump, in which
each node takes its best response, must fail to gain.
"""

from dataclasses import replace
from math import inf

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.interior import INSIDE, begin_inside, retreat
from pollctl_fem.optimize.objective import (
    FIRST_JUMP,
    PATIENCE,
    ROUND_OFF,
    Iterate,
    Objective,
    Outcome,
    Plan,
    Stride,
    Value,
    Watcher,
)
from pollctl_fem.optimize.regularisation import FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING, Pace

UNSTABLE = 30  # the gap over the gap with feedback, from which on only the latter tells


def maximize(
    objective: Objective,
    start: Floats,
    tolerance: float,
    max_iterations: int,
    watch: Watcher,
    *,
    pace: Pace | None = None,
    thorough: bool = True,
    kind: "type[Search] | None" = None,
) -> Outcome:
    """Climb from `start`, which ends up holding the best policy.

    A run that is not `thorough` trusts its plans' gaps, and makes no jumps. It goes on with the
    `pace` that it is given, and changes it.
    """
    jump_below = FIRST_JUMP if thorough else -inf
    search = (kind or Search)(objective, start, tolerance, pace or Pace(), jump_below)
    status = (_iterate if thorough else _iterate_roughly)(search, max_iterations, watch)
    best = search.conclude(exactly=thorough and status != "abandoned")
    if status in ("max_iterations", "stalled") and best.meets(tolerance):
        status = "converged"
    return Outcome(status, best, tuple(search.remarks(status)), start_notes=search.start_notes)


def _iterate(search: "Search", max_iterations: int, watch: Watcher) -> str:
    iteration = 0
    while True:
        try:
            is_stationary = search.examine()
        except NotFiniteError:
            if not search.retreat():
                raise
            continue
        if stop := watch(search.now, search.now):
            return "converged" if is_stationary and stop == "interrupted" else stop
        if iteration == max_iterations:
            return "max_iterations"
        if is_stationary:
            if not search.jump():
                return "converged"
        elif search.is_stuck or not search.advance():
            return "stalled"
        iteration += 1


def _iterate_roughly(search: "Search", max_iterations: int, watch: Watcher) -> str:
    """The watcher sees an iterate before any sweep is spent on its gap."""
    for _ in range(max_iterations):
        if stop := watch(search.now, search.now):
            return stop
        try:
            if search.estimate():
                return "converged"
        except NotFiniteError:
            if not search.retreat():
                raise
        if not search.advance():
            return "stalled"
    return "max_iterations"


class Search:
    now: Iterate

    def __init__(
        self,
        objective: Objective,
        start: Floats,
        tolerance: float,
        pace: Pace,
        jump_below: float,
    ) -> None:
        self._objective, self._tolerance = objective, tolerance
        self._planner, self._trial = objective.planner(start), start
        self._reach, self._pace = 1.0, pace
        self._plan: Plan | None = None  # while the reference that it belongs to is in `_trial`
        self._is_in_trial = True  # whether `_trial` and the last sweep forward are of `now`
        self._is_bold = pace == Pace()  # the first step tries to do without damping
        self._is_exact = False  # whether `now` has its own gap, and not its reference's
        self._is_promising = False  # whether it came of the bold step, and so may be the answer
        self._check_below = tolerance  # the relative gap of a plan that calls for the exact gap
        self._jump_below = jump_below  # and the one that calls for jumps
        self._record, self._idle = inf, 0
        self.start_notes = begin_inside(objective, start, self._begin)

    @property
    def is_stuck(self) -> bool:
        return self._idle > PATIENCE

    def estimate(self) -> bool:
        """Plan the next step, and say whether the iterate is stationary by the plan's gap."""
        gap = (self._plan or self._replan()).gap
        self.now = replace(self.now, gap=gap)
        return self.now.meets(self._tolerance)

    def examine(self) -> bool:
        """Plan the next step, give the iterate a gap, and say whether it is stationary."""
        scale = self.now.value.scale
        may_end = not self._pace.is_gaining(self._tolerance * scale)
        is_near = self._is_promising or self.now.meets(self._check_below)
        if self._plan is None and may_end and is_near:
            self._measure()
        if self._plan is None and not (self._is_exact and self.now.meets(self._tolerance)):
            self._replan()
        if self._plan and not self._is_exact:
            self.now = replace(self.now, gap=self._plan.gap)
            if may_end and self.now.meets(self._check_below) and not self._pace.momentum:
                self._measure()
        if self.now.gap < self._record:
            self._record, self._idle = self.now.gap, 0
        if not self._is_exact:
            return False
        # The gap itself is the better certificate, so the one with feedback has to do far better.
        least = min(self.now.gap, UNSTABLE * (self.now.feedback_gap or inf))
        return least <= self._tolerance * scale

    def advance(self) -> bool:
        """Take one step, unless none gains anything."""
        while self._pace.damping < MOST_DAMPING:
            plan, pace = self._plan or self._replan(), self._pace
            scale = self.now.value.scale
            if plan.gap <= self._jump_below * scale and not self._is_bold:
                value, by_jumping = self._planner.jump()
                self._jump_below = self._jump_below if by_jumping > self._tolerance * scale else -1
            else:
                value = self._planner.follow()
            self._plan, self._is_in_trial = None, False
            gain = -inf if value is None else value.objective - self.now.objective
            noise = ROUND_OFF * scale
            if self._is_bold:  # only a plan that comes true is sure not to leave the basin
                self._is_bold = False
                if value and 0.98 * plan.promise <= gain <= 1.02 * plan.promise:
                    pace.damping = FIRST_DAMPING**3
                    self._accept(value, plan.gap)
                    self._is_promising = True
                    return True
            elif value and gain >= -noise:
                # Where the gains drown in round-off, the gap has to tell whether steps overshoot.
                if gain > noise or plan.gap < 2 * self._record:
                    pace.gained(gain, noise)
                else:
                    pace.lost()
                self._idle = 0 if gain > noise else self._idle + 1
                self._accept(value, plan.gap)
                return True
            else:
                self._jump_below = min(self._jump_below, plan.gap / scale / 10)
                pace.lost()
        return False

    def jump(self) -> bool:
        """From a stationary iterate, try each node's best response."""
        self._pace.momentum = 0
        if self._plan is None:
            self._replan()
        value, _ = self._planner.jump()
        self._plan, self._is_in_trial, self._is_bold = None, False, False
        worthwhile = self._tolerance * self.now.value.scale
        if value is None or value.objective - self.now.objective <= worthwhile:
            return False
        self._check_below, self._record, self._idle = self._tolerance, inf, 0
        self._accept(value, inf)
        return True

    def retreat(self) -> bool:
        """From an iterate on a bound at which the gradient is infinite, if that is still new."""
        if self._reach < 1:
            return False
        self._trial[:] = self.now.policy
        retreat(self._objective, self._trial)
        self._begin(INSIDE)
        return True

    def remarks(self, status: str) -> list[str]:
        return []

    def conclude(self, exactly: bool) -> Iterate:
        """Leave the iterate in the start's array, and its states in the problem."""
        if not self._is_in_trial:
            self._planner.restore()
            self._plan, self._is_in_trial = None, True
        if exactly and not self._is_exact:
            self._measure()
        return replace(self.now, policy=self._trial)

    def _begin(self, reach: float) -> None:
        self._reach, self._pace.momentum = reach, 0
        self._accept(self._objective.evaluate(self._trial), inf)
        self._replan()

    def _accept(self, value: Value, gap: float) -> None:
        self.now = Iterate(self._trial, value, gap)
        self._is_in_trial, self._is_exact, self._is_promising = True, False, False

    def _replan(self) -> Plan:
        pace = self._pace
        while True:
            damping = LEAST_DAMPING if self._is_bold else pace.damping
            stride = Stride(damping, pace.momentum, pace.caution, self._reach)
            self._plan = self._planner.plan(self._is_in_trial, stride)
            self.now = replace(self.now, policy=self._planner.kept)
            self._is_in_trial = False
            if self._plan:
                return self._plan
            if not pace.momentum:
                break
            pace.momentum, pace.streak = 0, 0  # the reference lay where the model is undefined
        # This raises if the gradient is to blame. If not, the plan fails, and the damping rises.
        self._plan = Plan(self._objective.gap(self._trial), inf)
        return self._plan

    def _measure(self) -> None:
        """The exact gap of the iterate, and if that is far above the plan's, the plan's own."""
        estimate, gap = self.now.gap, self._objective.gap(self._trial)
        self.now, self._is_exact = replace(self.now, gap=gap), True
        if self.now.meets(self._tolerance) or self._is_promising:
            return
        self._check_below *= 0.7
        if gap > UNSTABLE * estimate > 0:
            self._pace.momentum = 0
            plan = self._plan or self._replan()
            if gap > UNSTABLE / 3 * plan.gap:
                self.now = replace(self.now, feedback_gap=plan.gap)
