"""Differential dynamic programming under rules.

No node can choose a held control alone, so it takes no step in the backward pass. That pass writes
the gradients and the curvatures of the ruled blocks, and rules/blocks.py moves the held controls
before the forward pass. A held control's effects add up over a period's steps, and so does the part
of its curvature that the later steps add.
"""

from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Expr, Symbol, family
from pollctl_fem.native.codegen import Outputs, density
from pollctl_fem.optimize.passes import Prediction, StepControl
from pollctl_fem.reduced.compiled import PassLoops
from pollctl_fem.reduced.expansion import Expansion
from pollctl_fem.reduced.passes import FeedbackPasses
from pollctl_fem.rules.bounds import RuledBounds
from pollctl_fem.rules.policies import RuledSet
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.trajectory import Trajectory


class _Symbols:
    def __init__(self, model: DiscreteModel) -> None:
        self.period = family("period", model.forms.controls, "scalar")  # in steps
        self.curvature = family("ruled curvature", model.forms.controls)


class RuledExpansion(Expansion):
    def __init__(self, model: DiscreteModel) -> None:
        assert isinstance(model.bounds, RuledBounds)
        self._bounds, self._symbols = model.bounds, _Symbols(model)
        super().__init__(model)

    def further_outputs(self) -> Outputs:
        outputs = {}
        for block in self._bounds.ruled:
            for name in block.names:
                if name not in self._bounds.fixed:
                    outputs[self.model.gradient[name]] = density(self.local[name].gradient)
                    outputs[self._symbols.curvature[name]] = density(self.local[name].curvature)
        return outputs

    def _carried_by_control(self, name: str) -> Expr:
        steps = self._symbols.period[name] if name in self._bounds.held else 1
        return steps * super()._carried_by_control(name)

    def _are_chosen_together(self, a: str, b: str) -> bool:
        return (a in self._bounds.held) == (b in self._bounds.held)


class RuledLoops(PassLoops):
    expansion_type = RuledExpansion


class RuledPasses(FeedbackPasses):
    loops_type = RuledLoops
    _admissible: RuledSet

    def backward(self, accepted: Trajectory | None, control: StepControl) -> Prediction:
        prediction = super().backward(accepted, control)
        first, admissible, dt = self._first, self._admissible, self._sweeps.scheme.dt
        gradient = {row: values[first:] for row, values in self._gradient.items()}
        curvature = {row: values[first:] for row, values in self._curvature.items()}
        self._fraction_to_boundary, self._settlements = control.fraction_to_boundary, []
        improvement = prediction.improvement
        for block in admissible.ruled.values():
            settlement = block.solve(self._trial[first:], gradient, curvature)
            improvement += dt * (settlement.slope - settlement.curvature / 2)
            self._settlements.append(settlement)
        gap = prediction.gap + abs(admissible.ruled_gap(self._trial, self._gradient, first))
        return replace(prediction, gap=gap, improvement=improvement)

    def forward(self) -> Trajectory:
        self._move_held_controls()
        return super().forward()

    def forward_maximising(self) -> tuple[Trajectory, float]:
        self._move_held_controls()
        return super().forward_maximising()

    def _move_held_controls(self) -> None:
        trial, kept = self._trial[self._first :], self.kept[self._first :]
        blocks, fraction = self._admissible.ruled.values(), self._fraction_to_boundary
        for block, settlement in zip(blocks, self._settlements, strict=True):
            block.write(settlement, trial)
            if fraction < 1:
                for row in settlement.values:
                    trial[:, row] = kept[:, row] + fraction * (trial[:, row] - kept[:, row])

    def _allocate(self) -> dict[Symbol, Floats]:
        arrays, model, steps = super()._allocate(), self._sweeps.model, self._sweeps.scheme.steps
        symbols, declaration = _Symbols(model), model.forms.declaration
        for name, rule in declaration.rules.items():
            arrays[symbols.period[name]] = np.array([min(rule.steps, steps)], float)
        self._gradient, self._curvature = {}, {}
        for row in self._admissible.moving:
            name = declaration.control_names[row]
            gradient, curvature = model.gradient[name], symbols.curvature[name]
            self._gradient[row] = arrays[gradient] = self._sweeps.zeros(gradient, steps)
            self._curvature[row] = arrays[curvature] = self._sweeps.zeros(curvature, steps)
        return arrays
