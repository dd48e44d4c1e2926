"""The discrete problem of a scenario: its forms, mesh, data and solver, ready for the sweeps."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Self

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, NotFiniteError, PollctlError
from pollctl_fem.fem import fields, interop
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry.domains import build_mesh
from pollctl_fem.model.choice import Choice, PythonModel, choose
from pollctl_fem.model.forms import Forms
from pollctl_fem.model.mistakes import explain_depth
from pollctl_fem.model.symbols import Symbols, names_in
from pollctl_fem.model.system import System
from pollctl_fem.parallel import Comm, root_first, together
from pollctl_fem.problem import memory
from pollctl_fem.problem import misfits as scales
from pollctl_fem.scenario import names
from pollctl_fem.scenario.declaration import Declaration, Setting
from pollctl_fem.scenario.scenario import Scenario, computed_steps, declare, require_short_step
from pollctl_fem.scenario.schema import Solver
from pollctl_fem.sweeps.compiled import nodal_model
from pollctl_fem.sweeps.discretisation import Ground, lay_ground, nodal_data
from pollctl_fem.sweeps.sweeps import Sweeper
from pollctl_fem.transport import kernels
from pollctl_fem.transport.implicit import Stepper
from pollctl_fem.transport.operators import Transports


class Problem(Sweeper):
    """A scenario on a communicator. Use it in a `with` block, which frees the PETSc objects."""

    def __init__(
        self,
        scenario: Scenario,
        comm: Comm,
        model: PythonModel | None = None,
        kernel: kernels.PythonKernels | None = None,
        is_game: bool = False,
    ) -> None:
        with together(comm):
            self.choice = choose(scenario, model, kernel is not None)
        self.scenario = self.choice.scenario
        self.gathered = interop.gathered(self.scenario, comm)  # with arrays for DOLFINx's objects
        declaration = declare(self.gathered)
        if is_game and declaration.zones is None:
            raise InputError(
                "a game needs [zones], which are its players. Add them, as in "
                'named = { west = "x < 0", east = "x >= 0" }.'
            )

        self.python_kernels = kernels.by_spillover(kernel, declaration)
        with together(comm), explain_depth():
            forms = model_forms(self.choice, declaration, self.python_kernels, is_game)
            nodal = nodal_model(forms)

        self.memory = memory.Budget(self.scenario, nodal, declaration, comm)
        space = Space(comm, lambda: build_mesh(self.gathered.domain, self.memory.admit))
        self.notes = list(space.notes)
        self.warnings = scales.warnings(self.scenario, space, bool(self.python_kernels), self.notes)

        times = self._times(computed_steps(self.scenario))
        with scales.blamed(self.warnings):
            ground = self._lay_ground(space, forms, times)
            with explain_depth():
                root_first(comm, lambda: nodal.sweeps)
            stepper = self._stepper(ground, self.memory.solver(space.nodes, self.notes))
            for name in stepper.solver.unused_options:
                self.notes.append(f"PETSc did not use solver.options.{name}")
            super().__init__(forms, nodal, ground, stepper, times)

    def on(self, ground: Ground) -> Self:
        """The same model on other nodes, with a solver of its own."""
        other = copy.copy(self)
        other.sweeps = 0
        other._settle(ground, self._stepper(ground, Solver()), self.times)
        return other

    def resize(self, steps: int) -> None:
        """Move the horizon. The states start afresh, and earlier policies no longer fit."""
        self.memory.steps = steps
        self.memory.admit(self.space.nodes)
        times = self._times(steps)
        ground = replace(self.ground, data=self._data(self.space, self.forms, times))
        self._settle(ground, self.stepper, times)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, _: object) -> None:
        # Freeing is collective, and an unforeseen error may be this rank's alone.
        if kind is None or issubclass(kind, PollctlError) or self.comm.size == 1:
            self.stepper.close()
            self.space.release()
        if isinstance(error, NotFiniteError):
            scales.blame(error, self.warnings)

    @property
    def trusted_steps(self) -> int:
        """All, or in an infinite horizon those that the computed one's end does not distort."""
        return (self.scenario.time.steps + self.steps) // 2

    def field(self, setting: Setting, times: Floats) -> Floats:
        return fields.nodal_field(setting, self.space, times, self.notes)

    def _lay_ground(self, space: Space, forms: Forms, times: Floats) -> Ground:
        """The transport, the data and the kernels, with the notes on them."""
        declaration = forms.declaration
        system = self.choice.model if isinstance(self.choice.model, System) else None
        self.transports = Transports(space, declaration, system, self.notes)
        for state in declaration.states:
            self.notes += self.transports.step_notes(state, self.scenario.time.step)
        if self.scenario.states is not None:
            moving = {own.name: set(own.parameters) for own in self.transports.own_forms.values()}
            moving |= {one.name: names_in(one.amount) for one in forms.limits}
            self.notes += names.unused(declaration, {**forms.uses(), **moving})

        data, held = self._data(space, forms, times), {}
        for spillover in declaration.spillovers:
            given = self.python_kernels.get(spillover.name)
            spare = self.memory.spare(space.nodes) / len(declaration.spillovers)
            held[spillover.name] = kernels.build(given, spillover, space, spare)
        self.memory.for_kernels = sum(one.size for one in held.values())
        return lay_ground(space, forms, self.transports.operators, held, data, self.notes)

    def _times(self, steps: int) -> Floats:
        return np.arange(steps + 1, dtype=np.float64) * self.scenario.time.step

    def _stepper(self, ground: Ground, settings: Solver) -> Stepper:
        return Stepper(ground.space, ground.operators, self.scenario.time.step, settings)

    def _data(self, space: Space, forms: Forms, times: Floats) -> dict[str, Floats]:
        data = nodal_data(space, forms, times, self.notes)
        peaks = {}
        for name, setting in forms.declaration.parameters.items():
            if not isinstance(setting.value, float):
                peaks[setting.key] = space.largest(data[name])
        require_short_step(self.scenario, peaks)
        return data


def model_forms(
    choice: Choice,
    declaration: Declaration,
    python_kernels: Collection[str] = (),
    is_game: bool = False,
) -> Forms:
    """The forms of the chosen model. `python_kernels` names the spillovers that have one."""
    uniform = [name for name, value in declaration.parameters.items() if fields.is_uniform(value)]
    for spillover in declaration.spillovers:
        if isinstance(spillover.kernel.value, float) and spillover.name not in python_kernels:
            uniform.append(spillover.name)
    forms = Forms(choice, declaration, uniform, Symbols(), is_game)
    if choice.scenario.states is not None:
        names.require_use(declaration, forms.uses())
    return forms
