"""The backward and forward passes of reduced/expansion.py, as sweeps. All is collective."""

import numpy as np

from pollctl_fem.admissible.policies import AdmissibleSet
from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Symbol
from pollctl_fem.native.loops import Function, Loop, Stage, rows
from pollctl_fem.native.march import elementwise
from pollctl_fem.optimize.passes import Prediction, StepControl
from pollctl_fem.reduced.compiled import IS_ACCEPTED, MOMENTUM, PassLoops
from pollctl_fem.reduced.expansion import CAUTION, DAMPING, FRACTION_TO_BOUNDARY, STATE_DAMPING
from pollctl_fem.reduced.pontryagin import AT_BEST, AT_FIRST
from pollctl_fem.sweeps.sweeps import Sweeps
from pollctl_fem.sweeps.trajectory import Trajectory

_SETTINGS = (IS_ACCEPTED, DAMPING, STATE_DAMPING, MOMENTUM, CAUTION, FRACTION_TO_BOUNDARY)


class FeedbackPasses:
    """Implements `optimize.passes.Passes`."""

    loops_type = PassLoops

    def __init__(self, sweeps: Sweeps, admissible: AdmissibleSet) -> None:
        self._sweeps, self._admissible, self.kept = sweeps, admissible, admissible.zeros()
        self._loops = sweeps.model.compiled(self.loops_type, sweeps.space.comm)
        self._area = sweeps.space.integral(np.ones_like(sweeps.space.weights))
        steps, shape = sweeps.scheme.steps, sweeps.costate.shape
        self._settings = np.zeros((len(_SETTINGS), 1))
        self._per_size = np.zeros((shape[0], 1))
        self._sums = np.zeros((steps, len(self._loops.sums), 1))
        self._curvatures, self._earlier = np.zeros((steps, *shape)), np.zeros(shape)
        self._arrays = sweeps.arrays | self._allocate()
        self._bound: dict[Function, Loop] = {}  # to all but the controls

        # The curvatures go back through the implicit half, like the costates.
        self._carry_back: list[Stage] = []
        for earlier, rhs in zip(self._earlier, sweeps.implicit.rhs, strict=True):
            self._carry_back.append(elementwise("multiply", earlier, sweeps.space.weights, rhs))
        self._carry_back += sweeps.implicit.solving(self._curvatures, backward=True)

    def begin(self, trial: Floats, first: int) -> None:
        """A run in the array `trial`, which leaves out the steps before the `first`."""
        sweeps, loops = self._sweeps, self._loops
        self._trial, self._first, self.kept[:], self._per_size[:] = trial, first, trial, 0
        self._controls = sweeps.controls(trial)
        self._refer, self._refer_last = self._bind(loops.refer), self._bind(loops.refer_last)
        self._expand_last, self._choose = self._bind(loops.expand_last), self._bind(loops.choose)
        arrays, expand = self._arrays | self._controls, self._bind(loops.expand)
        self._step_back = sweeps.stages_back(arrays, [*self._carry_back, self._refer], [expand])

    def backward(self, accepted: Trajectory | None, control: StepControl) -> Prediction:
        sweeps, scheme = self._sweeps, self._sweeps.scheme
        reference = self._refer_to(accepted, control)
        if not self._per_size.any():
            some = np.abs(reference.states[::8])
            sizes = sweeps.space.sum(np.einsum("nsi,i->s", some, sweeps.space.weights))
            self._set_sizes(sizes / len(some))
        self._expand_last(scheme.steps)
        sweeps.march_back(reference, self._step_back)

        gap, improvement, _, *totals = self._integrals()
        # A reference beyond a joint bound has a negative gap.
        prediction = Prediction(reference, abs(gap), improvement)
        if prediction.is_finite:
            self._set_sizes(np.array(totals) / (scheme.elapsed[-1] - scheme.elapsed[self._first]))
        return prediction

    def forward(self) -> Trajectory:
        return self._sweeps.forward(self._trial, self._first, [self._choose])

    def forward_maximising(self) -> tuple[Trajectory, float]:
        maximise = [self._bind(loop) for loop in self._loops.maximise]
        trajectory = self._sweeps.forward(self._trial, self._first, maximise)
        _, _, gained, *_ = self._integrals()
        return trajectory, float(gained)

    def restore(self) -> Trajectory:
        trajectory = self._refer_to(None, StepControl(damping=0, state_damping=0))
        self._sweeps.implicit.march([self._refer], range(self._first, self._sweeps.scheme.steps))
        return trajectory

    def _bind(self, function: Function) -> Loop:
        if function not in self._bound:
            self._bound[function] = function.bind(self._arrays)
        return self._bound[function].bind(self._controls)

    def _refer_to(self, accepted: Trajectory | None, control: StepControl) -> Trajectory:
        """The reference. Its sums and its last states are ready, and `refer` writes the rest."""
        fraction, momentum = control.fraction_to_boundary, control.momentum
        is_accepted = accepted is not None
        dampings = control.damping, control.state_damping
        self._settings[:, 0] = is_accepted, *dampings, momentum, control.caution, fraction
        if accepted:
            accepted.require_current()
            sums = accepted.sums
            if momentum:
                sums = sums + momentum * (sums - self._kept_trajectory.sums)
            self._kept_trajectory: Trajectory = accepted
        else:
            sums = self._kept_trajectory.sums
        self._refer_last(self._sweeps.scheme.steps)
        return self._sweeps.assume(self._trial, self._first, self._kept_trajectory.value, sums)

    def _integrals(self) -> Floats:
        """Of the loops' `sums`, over time and the ranks."""
        with np.errstate(all="ignore"):
            own = self._sweeps.scheme.integral(self._sums[self._first :, :, 0])
        return self._sweeps.space.sum(own)

    def _set_sizes(self, integrals: Floats) -> None:
        """From the integrals of |x|. A state that is 0 throughout has no size, and no damping."""
        self._per_size[:, 0] = self._area / np.where(integrals > 1e-100, integrals, np.inf)

    def _allocate(self) -> dict[Symbol, Floats]:
        sweeps, loops, expansion = self._sweeps, self._loops, self._loops.expansion
        model, spans = sweeps.model, self._admissible.spans
        arrays = rows(_SETTINGS, self._settings) | rows(loops.sums, self._sums)
        arrays |= rows(expansion.per_size, self._per_size)
        arrays |= rows(expansion.per_span, 1 / np.where(spans > 0, spans, 1))
        arrays |= rows(expansion.curvatures, self._curvatures) | rows(loops.earlier, self._earlier)
        arrays |= rows(expansion.intercepts, np.zeros_like(self._curvatures))
        for pair, symbol in expansion.mixed.items():
            arrays[symbol] = sweeps.zeros(symbol, sweeps.scheme.steps)
            arrays[loops.correlations[pair]] = sweeps.zeros(loops.correlations[pair])
        for symbol in (*loops.best.values(), *expansion.stored_inertia.values(), AT_FIRST, AT_BEST):
            arrays[symbol] = sweeps.zeros(symbol)

        kept_controls = sweeps.controls(self.kept)
        for name, symbol in loops.latest.items():
            if name in model.forms.controls:
                arrays[loops.kept[name]] = kept_controls[symbol]
            else:
                arrays[loops.kept[name]] = np.zeros(sweeps.arrays[symbol].shape)
        for symbol in expansion.localised.rests:
            arrays[symbol] = sweeps.zeros(symbol, sweeps.scheme.steps)
        for name, received in model.received.items():
            if name in model.predicted:
                continue
            arrays[model.returned[name]] = sweeps.zeros(model.returned[name], sweeps.scheme.steps)
            if name not in loops.latest:  # merely added to some rates, it changes no choice
                arrays[received] = sweeps.zeros(received)
        return arrays
