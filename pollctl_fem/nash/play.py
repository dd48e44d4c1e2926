"""The open-loop Nash equilibrium, by the steps of optimize/ddp.py.

All the players step at once, each on its own ground and along its own costates. Where nobody moves,
each player's first-order conditions hold against the others' paths. The feedback only steadies the
search: no player counts on another's reaction.

No objective says whether a step was good, so the steps' directions set the damping. One that turns
back on the last has overshot, and raises the damping. If the players go round in a cycle, the
damping is held higher from then on.
"""

from math import inf, sqrt

import numpy as np

from pollctl_fem.optimize.ddp import DDP
from pollctl_fem.optimize.regularisation import LEAST_DAMPING, MOST_DAMPING
from pollctl_fem.optimize.status import Status

CYCLE = 40  # the steps without a smaller gap that count as one
MOST_CYCLES = 8
_TURNED_BACK = -0.3  # the cosine between two steps
_MOST_MOMENTUM = 0.9
_NOWHERE = 0.5  # the distance covered, over the length of the steps


class Play(DDP):
    raises_objective = False
    _cycles, _least_damping, _last_size = 0, LEAST_DAMPING, 0.0

    def escape(self) -> bool:
        """nash/equilibrium.py tries each player's own."""
        return False

    def remarks(self, status: Status) -> tuple[str, ...]:
        if status not in (Status.STALLED, Status.MAX_ITERATIONS) or not self._cycles:
            return ()
        return (
            "the players' responses go round in a cycle, which more damping did not end. The game "
            "may have no equilibrium near the start; longer periods or fewer zones can give it one",
        )

    def _begin(self, fraction_to_boundary: float) -> None:
        self._regularisation.is_bold = False
        self._step, self._last_step = np.zeros((2, *self._trial.shape))
        self._anchor, self._travelled = self._trial.copy(), 0.0  # at the least gap, and since
        super()._begin(fraction_to_boundary)

    def _is_stuck(self) -> bool:
        return self._cycles > MOST_CYCLES

    def _advance(self) -> bool:
        """Every step that stays finite is taken."""
        while self._regularisation.damping < MOST_DAMPING:
            gap = self._predicted().gap
            self._step[:] = self._trial
            trial = self._passes.forward()
            self._prediction, self._is_in_trial = None, False
            if trial.is_finite:
                np.subtract(self._trial, self._step, out=self._step)
                self._regularise(gap)
                self._accept(trial, gap)
                return True
            self._regularisation.lost()
        return False

    def _regularise(self, gap: float) -> None:
        state, inner, step = self._regularisation, self.objective.inner, self._step
        size = inner(step, step)
        turn = inner(step, self._last_step) / sqrt(size * self._last_size or inf)
        is_onward = inner(step, self._trial) >= inner(step, self._passes.kept)
        self._step, self._last_step, self._last_size = self._last_step, step, size
        self._watch_for_cycles(gap, sqrt(size))
        if turn < _TURNED_BACK:
            state.damping *= 2
            state.streak //= 2
        else:
            state.damping *= 0.8
        state.damping = max(state.damping, self._least_damping)
        state.streak = state.streak + 1 if is_onward else 0
        most = _MOST_MOMENTUM ** (1 + self._cycles)
        state.momentum = min(max(state.streak - 1, 0) / (state.streak + 2), most)
        if gap <= self._tolerance * self.now.value.scale:
            state.momentum = 0

    def _watch_for_cycles(self, gap: float, length: float) -> None:
        """A long way with no smaller gap is a cycle if it leads nowhere, and else a slow drift."""
        self._travelled += length
        self._idle = 0 if gap <= self._least_gap else self._idle + 1
        self._least_gap = min(gap, self._least_gap)
        if self._idle > CYCLE:
            self._anchor -= self._trial
            distance = sqrt(self.objective.inner(self._anchor, self._anchor))
            if distance <= _NOWHERE * self._travelled:
                self._cycles += 1
                self._least_damping = 3 * max(self._regularisation.damping, 1e-3)
                self._regularisation.streak = 0
            self._least_gap, self._idle = inf, 0
        if not self._idle:
            self._anchor[:], self._travelled = self._trial, 0.0
