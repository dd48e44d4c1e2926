"""The default method: differential dynamic programming (DDP), with momentum.

Each iteration makes a backward pass around a reference, and a forward pass with the feedback that
this finds (Jacobson and Mayne 1970). reduced/expansion.py derives them. With β the momentum,

    reference = iterate + β (iterate − the iterate before)        for states and controls alike

A step that gains is kept, and one that loses is dropped. optimize/regularisation.py sets β and the
damping.

A small gap alone does not end a run. The policy may be on a plateau, so the gains must have died
away too. And a node may rest on the lesser of two maxima of its Hamiltonian, so a step in which
each node maximises its Hamiltonian over a grid must fail to gain.
"""

import functools
from dataclasses import replace
from math import inf

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.interior import FRACTION_TO_BOUNDARY, begin_inside, retreat
from pollctl_fem.optimize.method import PATIENCE, Experience, Method, MethodType
from pollctl_fem.optimize.objective import ROUND_OFF, Iterate, Trajectory
from pollctl_fem.optimize.passes import HasPasses, Prediction, StepControl
from pollctl_fem.optimize.regularisation import (
    FIRST_DAMPING,
    MOST_DAMPING,
    Regularisation,
)
from pollctl_fem.optimize.status import Status
from pollctl_fem.scenario.schema import Optimizer

SETTLED_COSTATES = 1e-3  # the relative gap below which it pays to maximise the Hamiltonian
UNSTABLE = 30  # the gap over the gap with feedback, from which on only the latter tells


class DDP(Method):
    """The best policy ends up in the array `start`.

    A run that is not thorough trusts the gaps of its backward passes, and never maximises the
    Hamiltonian. Runs that share a `regularisation` carry on from one another.
    """

    objective: HasPasses

    def __init__(
        self,
        objective: HasPasses,
        start: Floats,
        settings: Optimizer,
        regularisation: Regularisation | None = None,
        is_thorough: bool = True,
    ) -> None:
        super().__init__(objective, start, settings)
        self._regularisation = regularisation or Regularisation(is_bold=True)
        self._is_thorough, self._tolerance = is_thorough, settings.tolerance
        self._passes, self._trial = objective.passes(start), start
        self._fraction_to_boundary = 1.0
        self._prediction: Prediction | None = None  # while its reference is in `_trial`
        self._is_in_trial = True  # whether `_trial` and the latest trajectory are those of `now`
        self._is_exact = False  # whether `now` has its own gap, and not its reference's
        self._is_promising = False  # whether it came of the bold step, and so may be the answer
        # The relative gap of a prediction that calls for maximising the Hamiltonian.
        self._maximise_below = SETTLED_COSTATES if is_thorough else -inf
        self._least_gap, self._idle = inf, 0
        self.start_notes = begin_inside(objective, start, self._begin)

    @classmethod
    def tuned(cls, experience: Experience, is_thorough: bool) -> MethodType:
        regularisation = experience.regularisation
        return functools.partial(cls, regularisation=regularisation, is_thorough=is_thorough)

    def examine(self) -> bool:
        """A rough run shows its iterate to the watcher before it spends a sweep on the gap."""
        while self._is_thorough:
            try:
                return self._is_stationary()
            except NotFiniteError as error:
                self._retreat(error)
        return False

    def step(self) -> bool:
        if self._is_thorough:
            return not self._is_stuck() and self._advance()
        try:
            gap = self._predicted().gap
            self.now = replace(self.now, gap=gap)
        except NotFiniteError as error:
            self._retreat(error)
        return not self.now.meets(self._tolerance) and self._advance()

    def escape(self) -> bool:
        self._regularisation.momentum = 0
        self._predicted()
        trial, _ = self._passes.forward_maximising()
        self._prediction, self._is_in_trial, self._regularisation.is_bold = None, False, False
        if trial.value.objective - self.now.objective <= self._tolerance * self.now.value.scale:
            return False
        self._least_gap, self._idle = inf, 0
        self._accept(trial, inf)
        return True

    def conclude(self, status: Status) -> Iterate:
        if not self._is_in_trial:
            self.now = replace(self.now, trajectory=self._passes.restore())
            self._prediction, self._is_in_trial = None, True
        if self._is_thorough and status is not Status.ABANDONED and not self._is_exact:
            self._measure()
        return replace(self.now, policy=self._trial)

    def _is_stationary(self) -> bool:
        """Give the iterate a gap: the prediction's, or near the end the exact one."""
        scale = self.now.value.scale
        may_end = not self._regularisation.is_gaining(self._tolerance * scale)
        is_near = self._is_promising or self.now.meets(self._tolerance)
        if self._prediction is None and may_end and is_near:
            self._measure()
        if not (self._is_exact and self.now.meets(self._tolerance)):
            self._predicted()
        if self._prediction and not self._is_exact:
            self.now = replace(self.now, gap=self._prediction.gap)
            if may_end and self.now.meets(self._tolerance) and not self._regularisation.momentum:
                self._measure()
        if self.now.gap < self._least_gap:
            self._least_gap, self._idle = self.now.gap, 0
        # The gap itself is the better certificate, so the one with feedback has to do far better.
        gap = min(self.now.gap, UNSTABLE * (self.now.feedback_gap or inf))
        return self._is_exact and gap <= self._tolerance * scale

    def _is_stuck(self) -> bool:
        return self._idle > PATIENCE

    def _advance(self) -> bool:
        """Raise the damping until a step gains."""
        while self._regularisation.damping < MOST_DAMPING:
            prediction = self._predicted()
            trial = self._forward(prediction)
            judge = self._judge_bold_step if self._regularisation.is_bold else self._judge_step
            if judge(trial, prediction):
                return True
        return False

    def _forward(self, prediction: Prediction) -> Trajectory:
        scale = self.now.value.scale
        self._prediction, self._is_in_trial = None, False
        if self._regularisation.is_bold or prediction.gap > self._maximise_below * scale:
            return self._passes.forward()
        trial, added = self._passes.forward_maximising()
        if not added > self._tolerance * scale:
            self._maximise_below = -inf
        return trial

    def _judge_bold_step(self, trial: Trajectory, prediction: Prediction) -> bool:
        """Only a step that gains what was expected is sure not to leave the basin."""
        self._regularisation.is_bold = False
        gain, expected = trial.value.objective - self.now.objective, prediction.improvement
        if not 0.98 * expected <= gain <= 1.02 * expected:
            return False
        self._regularisation.damping = FIRST_DAMPING**3
        self._accept(trial, prediction.gap)
        self._is_promising = True
        return True

    def _judge_step(self, trial: Trajectory, prediction: Prediction) -> bool:
        gain, scale = trial.value.objective - self.now.objective, self.now.value.scale
        noise = ROUND_OFF * scale
        if gain < -noise:
            self._maximise_below = min(self._maximise_below, prediction.gap / (scale or 1) / 10)
            self._regularisation.lost(is_undefined=not trial.is_finite)
            return False
        # Where the gains drown in round-off, the gap has to tell whether steps overshoot.
        if gain > noise or prediction.gap < 2 * self._least_gap:
            self._regularisation.gained(gain, noise)
        else:
            self._regularisation.lost()
        self._idle = 0 if gain > noise else self._idle + 1
        self._accept(trial, prediction.gap)
        return True

    def _retreat(self, error: NotFiniteError) -> None:
        """From an iterate on a bound at which the gradient is infinite, unless it has before."""
        if self._fraction_to_boundary < 1:
            raise error
        self._trial[:] = self.now.policy
        retreat(self.objective, self._trial)
        self._begin(FRACTION_TO_BOUNDARY)

    def _begin(self, fraction_to_boundary: float) -> None:
        self._fraction_to_boundary, self._regularisation.momentum = fraction_to_boundary, 0
        self._accept(self.objective.evaluate(self._trial), inf)
        self._predicted()

    def _accept(self, trial: Trajectory, gap: float) -> None:
        self.now, self._prediction = Iterate(self._trial, trial.value, gap, trial), None
        self._is_in_trial, self._is_exact, self._is_promising = True, False, False

    def _predicted(self) -> Prediction:
        """That of the next step, by a backward pass unless there has been one."""
        if self._prediction:
            return self._prediction
        prediction = self._backward()
        if not prediction.is_finite and self._regularisation.momentum:
            # The reference lay where the model is undefined.
            self._regularisation.momentum = self._regularisation.streak = 0
            prediction = self._backward()
        if not prediction.is_finite:
            # This raises if the gradient is to blame. If not, the step fails and the damping rises.
            gap = self.objective.gap(prediction.reference)
            prediction = replace(prediction, gap=gap, improvement=inf)
        self._prediction = prediction
        return prediction

    def _backward(self) -> Prediction:
        state = self._regularisation
        control = StepControl(
            *state.dampings, state.momentum, state.caution, self._fraction_to_boundary
        )
        accepted = self.now.trajectory if self._is_in_trial else None
        prediction = self._passes.backward(accepted, control)
        self.now = replace(self.now, policy=self._passes.kept, trajectory=prediction.reference)
        self._is_in_trial = False
        return prediction

    def _measure(self) -> None:
        """The exact gap of the iterate, and if that is far above the predicted one, that too."""
        estimate, gap = self.now.gap, self.objective.gap(self.now.trajectory)
        self.now, self._is_exact = replace(self.now, gap=gap), True
        if self.now.meets(self._tolerance) or self._is_promising:
            return
        if gap > UNSTABLE * estimate > 0:
            self._regularisation.momentum = 0
            with_feedback = self._predicted().gap
            if gap > UNSTABLE / 3 * with_feedback:
                self.now = replace(self.now, feedback_gap=with_feedback)
