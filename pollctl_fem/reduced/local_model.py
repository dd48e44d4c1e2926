"""The gradient with each node's own curvature, for optimize/spectral.py. All is collective."""

from collections.abc import Callable

import numpy as np

from pollctl_fem.admissible.bounds import declared_bounds
from pollctl_fem.admissible.policies import AdmissibleSet
from pollctl_fem.admissible.steps import by_row
from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import derivative, family, names_in, scalar, ufl
from pollctl_fem.native.codegen import Specification, compile_loops, density, total
from pollctl_fem.native.loops import Loop, rows
from pollctl_fem.optimize.spectral import Move
from pollctl_fem.reduced.pontryagin import GAINED, maximising_stages
from pollctl_fem.sweeps.adjoint import Adjoint
from pollctl_fem.sweeps.compiled import gradient_outputs
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.sweeps import Sweeps
from pollctl_fem.sweeps.trajectory import Trajectory


class _Loops:
    def __init__(self, model: DiscreteModel) -> None:
        adjoint, controls = model.derived(Adjoint), model.forms.controls
        blocks = declared_bounds(model.forms.declaration).blocks
        self.previous = family("previous", controls)
        self.curvatures = family("curvature", adjoint.curvatures)
        self.slopes = [scalar(f"slope of block {block.index}") for block in blocks]
        self.scales = [_scaling_state(model, block.names) for block in blocks]

        outputs = gradient_outputs(model)
        for name, curvature in adjoint.curvatures.items():
            outputs[self.curvatures[name]] = density(curvature)
        for block, symbol in zip(blocks, self.slopes, strict=True):
            slope = ufl.zero()
            for name in block.names:
                slope += adjoint.gradient[name] * (controls[name] - self.previous[name])
            outputs[symbol] = total(slope)
        [self.linearise] = compile_loops(Specification("linearise", outputs, derivatives=True))


def _scaling_state(model: DiscreteModel, controls: list[str]) -> int | None:
    """The first state whose rate holds a product of itself and one of the controls.

    Their gradient is then proportional to that state, and their steps should not be.
    """
    for row, (name, rate) in enumerate(model.forms.rates.items()):
        effects = [derivative(rate, model.forms.controls[u]) for u in controls]
        if name in names_in(*effects):
            return row
    return None


class LocalModel:
    """Implements `optimize.spectral.LocalModel`."""

    def __init__(
        self,
        sweeps: Sweeps,
        admissible: AdmissibleSet,
        gradient: Callable[[Trajectory, Floats, Loop], float],
    ) -> None:
        self._sweeps, self._admissible, self._gradient = sweeps, admissible, gradient
        self._loops = sweeps.model.compiled(_Loops, sweeps.space.comm)
        self.blocks = len(admissible.blocks)
        self._curvatures, arrays = {}, dict(sweeps.arrays)
        for name, symbol in self._loops.curvatures.items():
            row = sweeps.model.forms.layout.controls.index(name)
            self._curvatures[row] = arrays[symbol] = sweeps.zeros(symbol, sweeps.scheme.steps)
        self._linearise = self._loops.linearise.bind(arrays)

    def linearise(
        self, trajectory: Trajectory, previous: Floats, out: Floats
    ) -> tuple[float, Floats]:
        sweeps, loops = self._sweeps, self._loops
        slopes = np.zeros((sweeps.scheme.steps, self.blocks, 1))
        loop = self._linearise.bind(rows(loops.previous, previous) | rows(loops.slopes, slopes))
        gap = self._gradient(trajectory, out, loop)
        return gap, sweeps.scheme.integral(sweeps.space.sum(slopes)[..., 0])

    def ascend(
        self, trajectory: Trajectory, gradient: Floats, lengths: Floats, curved: bool
    ) -> Move:
        curvatures = self._curvatures if curved else {}
        sums = []
        for index, block in enumerate(self._admissible.steps):
            scale = np.ones_like(self._sweeps.space.weights)
            if self._loops.scales[index] is not None:
                scale = trajectory.states[:-1, self._loops.scales[index]]
            policy, length = trajectory.policy, lengths[index]
            sums.append(block.step(policy, by_row(gradient), curvatures, scale, length, gradient))
        return Move(*self._sweeps.scheme.dt * np.transpose(sums))

    def maximise_hamiltonian(self, trajectory: Trajectory, out: Floats) -> float:
        sweeps, gains = self._sweeps, np.zeros((self._sweeps.scheme.steps, 1))
        out[: trajectory.first] = trajectory.policy[: trajectory.first]
        arrays = rows(family("best", sweeps.model.forms.controls), out) | {GAINED: gains}
        sweeps.backward(trajectory, then=maximising_stages(sweeps, trajectory, arrays))
        self._admissible.project(out)
        return float(sweeps.scheme.integral(sweeps.space.sum(gains)[:, 0]))
