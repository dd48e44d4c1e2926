"""The open-loop Nash equilibrium, by the steps of optimize/ddp.py.

All the players step at once, each on its own ground and along its own costates. Where nobody moves,
each player's first-order conditions hold against the others' paths. The feedback only steadies the
search: no player counts on another's reaction.

No objective says whether a step was good, so the steps' directions set the pace. One that turns
back on the last has overshot, and raises the damping. If the players go round in a cycle, the
damping is held higher from then on.
"""

from math import inf, sqrt

import numpy as np

from pollctl_fem.optimize.ddp import Search
from pollctl_fem.optimize.regularisation import LEAST_DAMPING, MOST_DAMPING

CYCLE = 40  # the steps without a record that count as one
MOST_CYCLES = 8
_TURNED_BACK = -0.3  # the cosine between two steps
_MOST_MOMENTUM = 0.9
_NOWHERE = 0.5  # the distance covered, over the length of the steps


class Play(Search):
    _cycles, _least_damping, _last_size = 0, LEAST_DAMPING, 0.0

    def _begin(self, reach: float) -> None:
        self._is_bold = False
        self._step, self._last_step = (self._objective.admissible.zeros() for _ in range(2))
        self._anchor, self._travelled = self._trial.copy(), 0.0  # at the last record, and since
        super()._begin(reach)

    @property
    def is_stuck(self) -> bool:
        return self._cycles > MOST_CYCLES

    def advance(self) -> bool:
        while self._pace.damping < MOST_DAMPING:
            plan = self._plan or self._replan()
            self._step[:] = self._trial
            value = self._planner.follow()
            self._plan, self._is_in_trial = None, False
            if value:
                np.subtract(self._trial, self._step, out=self._step)
                self._set_pace(plan.gap)
                self._accept(value, plan.gap)
                return True
            self._pace.lost()
        return False

    def jump(self) -> bool:
        """nash/equilibrium.py tries each player's own."""
        return False

    def remarks(self, status: str) -> list[str]:
        if status not in ("stalled", "max_iterations") or not self._cycles:
            return []
        return [
            "the players' responses go round in a cycle, which more damping did not end. The game "
            "may have no equilibrium near the start; longer periods or fewer zones can give it one"
        ]

    def _set_pace(self, gap: float) -> None:
        pace, inner, step = self._pace, self._objective.admissible.inner, self._step
        size = inner(step, step)
        turn = inner(step, self._last_step) / sqrt(size * self._last_size or inf)
        is_onward = inner(step, self._trial) >= inner(step, self._planner.kept)
        self._step, self._last_step, self._last_size = self._last_step, step, size

        self._watch_for_cycles(gap, sqrt(size))
        if turn < _TURNED_BACK:
            pace.damping *= 2
            pace.streak //= 2
        else:
            pace.damping *= 0.8
        pace.damping = max(pace.damping, self._least_damping)
        pace.streak = pace.streak + 1 if is_onward else 0
        most = _MOST_MOMENTUM ** (1 + self._cycles)
        pace.momentum = min(max(pace.streak - 1, 0) / (pace.streak + 2), most)
        if gap <= self._check_below * self.now.value.scale:
            pace.momentum = 0

    def _watch_for_cycles(self, gap: float, length: float) -> None:
        """A long way with no record is a cycle if it leads nowhere, and else a slow drift."""
        self._travelled += length
        self._idle = 0 if gap <= self._record else self._idle + 1
        self._record = min(gap, self._record)
        if self._idle > CYCLE:
            self._anchor -= self._trial
            inner, pace = self._objective.admissible.inner, self._pace
            if sqrt(inner(self._anchor, self._anchor)) <= _NOWHERE * self._travelled:
                self._cycles += 1
                self._least_damping, pace.streak = 3 * max(pace.damping, 1e-3), 0
            self._record, self._idle = inf, 0
        if not self._idle:
            self._anchor[:], self._travelled = self._trial, 0.0
