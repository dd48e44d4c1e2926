"""From a scenario to its forms, and to its mesh, transport, kernels and solver."""

from collections.abc import Callable, Collection
from typing import Self

import numpy as np

from pollctl_fem.admissible.policies import declared_bounds_of
from pollctl_fem.errors import NotFiniteError, PollctlError
from pollctl_fem.fem import fields, interop
from pollctl_fem.fem.reader import Reader
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry.domains import build_mesh
from pollctl_fem.model.choice import Choice, PythonModel, choose
from pollctl_fem.model.forms import Forms
from pollctl_fem.model.mistakes import explain_depth
from pollctl_fem.model.system import System
from pollctl_fem.parallel import Comm, together
from pollctl_fem.problem import misfits
from pollctl_fem.problem.memory import Budget
from pollctl_fem.scenario import names
from pollctl_fem.scenario.choices import SCHEMES, load
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.scenario import Scenario, computed_steps, declare
from pollctl_fem.sweeps.discrete import DiscreteModel, discretise
from pollctl_fem.sweeps.discretisation import Discretisation
from pollctl_fem.transport import kernels
from pollctl_fem.transport.operators import Transports


class Setup:
    """A scenario on a communicator. Use it in a `with` block, which frees the PETSc objects.

    `further_fields` says how many space-time fields the caller will hold beyond a plain solve's.
    """

    def __init__(
        self,
        scenario: Scenario,
        comm: Comm,
        model: PythonModel | None = None,
        kernel: kernels.PythonKernels | None = None,
        further_fields: Callable[[DiscreteModel], int] = lambda _: 0,
    ) -> None:
        self.comm = comm
        with together(comm):
            self.choice = choose(scenario, model, kernel is not None)
        self.scenario = self.choice.scenario
        self.gathered = interop.gathered(self.scenario, comm)  # with arrays for DOLFINx's objects
        self.declaration = declare(self.gathered)
        self.python_kernels = kernels.by_spillover(kernel, self.declaration)
        with together(comm):
            self.model = plain_model(self.choice, self.declaration, self.python_kernels)
            self.forms = self.model.forms
            with explain_depth():
                further = further_fields(self.model)
        self.memory = Budget(self.scenario, self.model, further, comm)

        space = Space(comm, lambda: build_mesh(self.gathered.domain, self.memory.admit))
        self.notes = list(space.notes)
        has_own_kernel = bool(self.python_kernels)
        self.warnings = misfits.warnings(self.scenario, space, has_own_kernel, self.notes)
        with misfits.blamed(self.warnings):
            self.discretisation = self._discretise(space)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, _: object) -> None:
        # Freeing is collective, and an unforeseen error may be this rank's alone.
        if kind is None or issubclass(kind, PollctlError) or self.comm.size == 1:
            self.discretisation.implicit.close()
            self.discretisation.space.release()
        if isinstance(error, NotFiniteError):
            misfits.blame(error, self.warnings)

    def _discretise(self, space: Space) -> Discretisation:
        declaration, scheme = self.declaration, self.model.scheme
        system = self.choice.model if isinstance(self.choice.model, System) else None
        self.transports = Transports(space, declaration, system, self.notes)
        if scheme.order == 1:
            for state in declaration.states:
                self.notes += self.transports.step_notes(state, scheme.dt)

        built = {}
        for spillover in declaration.spillovers:
            given = self.python_kernels.get(spillover.name)
            spare = self.memory.spare(space.nodes) / len(declaration.spillovers)
            built[spillover.name] = kernels.build(given, spillover, space, spare)
        self.memory.for_kernels = sum(one.size for one in built.values())

        reader = Reader(space, declaration.zones, self.notes)
        inside = np.array([reader.region(control.region) for control in declaration.controls])
        operators = self.transports.operators
        implicit = scheme.implicit(space, operators, self.memory.solver(space.nodes, self.notes))
        for name in implicit.solver.unused_options:
            self.notes.append(f"PETSc did not use solver.options.{name}")
        return Discretisation(
            space=space,
            reader=reader,
            inside=inside,
            bounds=declared_bounds_of(declaration),
            operators=operators,
            kernels=built,
            time=self.scenario.time,
            scheme=scheme,
            implicit=implicit,
        )


def plain_model(
    choice: Choice, declaration: Declaration, python_kernels: Collection[str] = ()
) -> DiscreteModel:
    """It needs no mesh. `python_kernels` names the spillovers that have one."""
    scenario = choice.scenario
    uniform = [name for name, value in declaration.parameters.items() if fields.is_uniform(value)]
    for spillover in declaration.spillovers:
        if isinstance(spillover.kernel.value, float) and spillover.name not in python_kernels:
            uniform.append(spillover.name)
    scheme = load(SCHEMES[scenario.time.order])(scenario.time.step, computed_steps(scenario))
    with explain_depth():
        forms = Forms(choice, declaration, uniform)
        if scenario.states is not None:
            names.require_use(declaration, forms.uses())
        return discretise(forms, scheme)
