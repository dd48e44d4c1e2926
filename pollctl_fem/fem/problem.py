"""The discrete problem: a sweep forward for the objective, and one backward for its gradient."""

import copy
import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, NotFiniteError, PollctlError
from pollctl_fem.fem import fields, interop, kernels, memory, scales
from pollctl_fem.fem.admissible import AdmissibleSet
from pollctl_fem.fem.ground import Ground, lay_ground, nodal_data
from pollctl_fem.fem.limits import Limit
from pollctl_fem.fem.native.loops import Arrays, Loop, Step, named
from pollctl_fem.fem.nodal import explain_depth, nodal_model
from pollctl_fem.fem.players import Players, through_kernels
from pollctl_fem.fem.space import Space
from pollctl_fem.fem.stepper import Stepper
from pollctl_fem.fem.transport import Transports
from pollctl_fem.fem.workspace import Workspace
from pollctl_fem.geometry.domains import build_mesh
from pollctl_fem.model.choice import Choice, PythonModel, choose
from pollctl_fem.model.forms import OWN_GROUND, Forms
from pollctl_fem.model.symbols import Symbols, names_in
from pollctl_fem.model.system import System
from pollctl_fem.optimize.objective import Value
from pollctl_fem.parallel import Comm, root_first, together
from pollctl_fem.scenario import names
from pollctl_fem.scenario.declaration import Declaration, Setting
from pollctl_fem.scenario.layout import FINAL
from pollctl_fem.scenario.scenario import Scenario, computed_steps, declare, require_short_step
from pollctl_fem.scenario.schema import Solver


class Problem:
    """A scenario on a communicator. Use it in a `with` block, which frees the PETSc objects.

    A policy is an array (steps, controls, own nodes), in which a control is 0 outside its region.
    States and costates are arrays (steps + 1, states, own nodes). In a game, the sweeps backward
    give each node the costates of its own zone's payoff, while `players` is set.
    """

    players: Players | None
    _named_policy: tuple[Floats, Arrays] | None

    def __init__(
        self,
        scenario: Scenario,
        comm: Comm,
        model: PythonModel | None = None,
        kernel: kernels.PythonKernels | None = None,
        is_game: bool = False,
    ) -> None:
        self.comm, self.sweeps = comm, 0
        self.first = 0  # the sweeps leave out the steps before this one
        with together(comm):
            self.choice = choose(scenario, model, kernel is not None)
        self.scenario = self.choice.scenario
        self.gathered = interop.gathered(self.scenario, comm)  # with arrays for DOLFINx's objects
        self.declaration = declaration = declare(self.gathered)
        if is_game and declaration.zones is None:
            raise InputError(
                "a game needs [zones], which are its players. Add them, as in "
                'named = { west = "x < 0", east = "x >= 0" }.'
            )
        self.dt = scenario.time.step
        self._set_steps(computed_steps(self.scenario))

        self.python_kernels = kernels.by_spillover(kernel, declaration)
        with together(comm), explain_depth():
            self.forms = model_forms(self.choice, declaration, self.python_kernels, is_game)
            self.nodal = nodal_model(self.forms)
        self.layout = self.forms.layout

        self.memory = memory.Budget(self.scenario, self.nodal, declaration, comm)
        self.space = space = Space(
            comm, lambda: build_mesh(self.gathered.domain, self.memory.admit)
        )
        self.notes = list(space.notes)
        self.warnings = scales.warnings(self.scenario, space, bool(self.python_kernels), self.notes)
        with scales.blamed(self.warnings):
            self._build()

    def _build(self) -> None:
        """All that needs the mesh."""
        comm, space, declaration = self.comm, self.space, self.declaration
        system = self.choice.model if isinstance(self.choice.model, System) else None
        self.transports = Transports(space, declaration, system, self.notes)
        for state in declaration.states:
            self.notes += self.transports.step_notes(state, self.dt)
        if self.scenario.states is not None:
            moving = {own.name: set(own.parameters) for own in self.transports.own_forms.values()}
            moving |= {one.name: names_in(one.amount) for one in self.forms.limits}
            self.notes += names.unused(declaration, {**self.forms.uses(), **moving})
        data, held = self._data(), {}
        for spillover in declaration.spillovers:
            given = self.python_kernels.get(spillover.name)
            spare = self.memory.spare(space.nodes) / len(declaration.spillovers)
            held[spillover.name] = kernels.build(given, spillover, space, spare)
        self.memory.for_kernels = sum(one.size for one in held.values())
        operators = self.transports.operators
        self.ground = lay_ground(space, self.forms, operators, held, data, self.notes)
        with explain_depth():
            root_first(comm, lambda: self.nodal.sweeps)
        self.stepper = self._stepper(self.memory.solver(space.nodes, self.notes))
        unused = self.stepper.solver.unused_options
        self.notes += [f"PETSc did not use solver.options.{name}" for name in unused]
        self._allocate()

    def on(self, ground: Ground) -> Self:
        """The same model on other nodes, with a solver of its own."""
        other = copy.copy(self)
        other.comm, other.space, other.ground = ground.space.comm, ground.space, ground
        other.sweeps, other.stepper = 0, other._stepper(Solver())
        other._allocate()
        return other

    def resize(self, steps: int) -> None:
        """Move the horizon. The states start afresh, and earlier policies no longer fit."""
        self.memory.steps = steps
        self.memory.admit(self.space.nodes)
        self._set_steps(steps)
        self.ground = replace(self.ground, data=self._data())
        self._allocate()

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

    def arrays(self, policy: Floats) -> dict[str, Floats]:
        """What the compiled loops read, by name."""
        return self._fixed | named("", self.layout.controls, policy)

    def forward(
        self, policy: Floats, choosing: Sequence[Step] = (), then: Sequence[Step] = ()
    ) -> Value | None:
        """Sweep forward, and keep the states. None says that something is not finite, and the
        rows of `sums` then show at which step.

        `choosing` may write each step's controls, and `then` follows each step's solve.
        """
        self.sweeps += 1
        controls = self._controls_of(policy)
        stages: list[Step] = [*choosing, self._bound("send", controls)]
        if self.kernels:
            stages += [*self._deliveries, self._bound("receive", controls)]
        stages += [*self._solving_forward, *then]
        self.sums[:] = 0
        try:
            self.stepper.march(stages, range(self.first, self.steps))
        except PollctlError:
            if np.isfinite(self.space.sum(self.sums)).all():  # else that is the likelier cause
                raise
            return None
        self._bound("horizon", {})(self.steps)
        if not np.isfinite(self.space.sum(self.sums)).all():
            return None
        for limit in self.limits:
            limit.record(self._fixed[f"limit {limit.name}"][:, 0], self.first)
        return self.value(self.first)

    def value(self, first: int, end: int | None = None) -> Value:
        """Of some of the steps of the last sweep forward."""
        terms = {}
        for name, column in zip(self.layout.terms, self.sums[first:end].T, strict=False):
            terms[name] = math.fsum(column.tolist()) * (1 if name == FINAL else self.dt)
        penalty = sum(math.fsum(limit.penalties[first:end].tolist()) for limit in self.limits)
        return Value(terms, self.layout.terms, self.dt * penalty)

    def amounts(self, limit: Limit, policy: Floats) -> Floats:
        """What the limit is of, in the last sweep forward, which must be the policy's."""
        if not limit.is_pointwise:
            return limit.amounts
        amounts, index = np.zeros_like(limit.multiplier), self.limits.index(limit)
        arrays = self.arrays(policy) | {"the amount": amounts}
        loop = self.nodal.sweeps.loop(f"amount {index}", arrays).bind({})
        self.stepper.march([loop], range(self.steps + self.forms.limits[index].is_on_states))
        return amounts

    def backward(
        self,
        policy: Floats,
        loop: str = "backward",
        outputs: Arrays | None = None,
        then: Sequence[Step] = (),
        first: Sequence[Step] = (),
    ) -> None:
        """Sweep backward from the states of `policy`, which must be the last one evaluated.

        `first` and `then` go before and after each step n, while `costate` is that of time n + 1.
        """
        arrays = {**self._scratch, **self._controls_of(policy), **(outputs or {})}
        stages = [*first, *self.returning(self._fixed, self._bound("send back", arrays))]
        stages += [self._bound(loop, arrays), *then]
        self._bound("terminal", {})(self.steps)
        self.march_back(policy, stages)

    def returning(self, arrays: Arrays, send_back: Step) -> list[Step]:
        """The stages that take the costates back through the kernels, into `arrays`."""
        if not self.kernels:
            return []
        if self.players:
            return self.players.returning(arrays)
        return [send_back, *through_kernels(self.kernels, arrays, self.forms.is_game)]

    def march_back(self, policy: Floats, stages: Sequence[Step]) -> None:
        """From the last step to the first: a solve for the `costate`, and then the stages."""
        self.sweeps += 1
        if self.players:
            stages = [*stages, *self.players.begin(self._controls_of(policy), self.steps)]
        self.stepper.march([*self._solving_back(), *stages], range(self.first, self.steps)[::-1])

    def costates(self, policy: Floats) -> Floats:
        """Of the whole objective, in a game too."""
        costates = np.empty_like(self.states)
        with self.only_for(np.ones_like(self.space.weights)):
            self.backward(policy, then=[lambda n: np.copyto(costates[n + 1], self.costate)])
        self.stepper.solve(costates[0], backward=True)
        return costates

    def new_players(self, grounds: Floats, arrays: Arrays) -> Players:
        """The adjoints of the payoffs on some grounds, with `arrays` in place of the problem's."""
        return Players(grounds, self.nodal, self.stepper, self.kernels, {**self._fixed, **arrays})

    @contextmanager
    def only_for(self, ground: Floats) -> Iterator[None]:
        """Within the block, one planner counts the payoff there, and sets the controls there."""
        players, self.players = self.players, None
        self._fixed[OWN_GROUND][:] = ground
        try:
            yield
        finally:
            self.players, self._fixed[OWN_GROUND][:] = players, 1

    def totals(self, policy: Floats) -> dict[str, Floats]:
        """The layout's space integrals at each time. The last controls hold at the horizon."""
        sums = np.zeros((self.steps + 1, len(self.layout.totals), 1))
        arrays = self.arrays(policy) | named("total", self.layout.totals, sums)
        loop = self.nodal.sweeps.loop("totals", arrays)
        integrate = loop.bind({})
        for n in range(self.steps):
            integrate(n)
        loop.bind(named("", self.layout.controls, policy[-1]))(self.steps)
        columns = self.space.sum(sums)[..., 0].T
        return {"t": self.times.round(12), **dict(zip(self.layout.totals, columns, strict=True))}

    def release(self) -> None:
        """Let go of the arrays of the last passes, so that their memory can be reused."""
        self._loops.clear()
        self._named_policy = None
        self.admissible.release()

    def _solving_back(self) -> list[Step]:
        return self.players.solving_for(self.costate) if self.players else self._solving_alone

    def _controls_of(self, policy: Floats) -> Arrays:
        """The same views as last time, if the array is the same: a loop then need not rebind."""
        if self._named_policy is None or self._named_policy[0] is not policy:
            self._named_policy = policy, named("", self.layout.controls, policy)
        return self._named_policy[1]

    def _bound(self, name: str, arrays: Arrays) -> Step:
        if name not in self._loops:
            self._loops[name] = self.nodal.sweeps.loop(name, self._fixed)
        return self._loops[name].bind(arrays)

    def _set_steps(self, steps: int) -> None:
        self.steps, self.times = steps, np.arange(steps + 1, dtype=np.float64) * self.dt

    def _stepper(self, settings: Solver) -> Stepper:
        return Stepper(self.space, self.ground.operators, self.dt, settings)

    def _data(self) -> dict[str, Floats]:
        data = nodal_data(self.space, self.forms, self.times, self.notes)
        peaks = {}
        for name, setting in self.declaration.parameters.items():
            if not isinstance(setting.value, float):
                peaks[setting.key] = self.space.largest(data[name])
        require_short_step(self.scenario, peaks)
        return data

    def _allocate(self) -> None:
        ground, declaration = self.ground, self.declaration
        self.admissible = AdmissibleSet(
            self.space, self.times, declaration, ground.inside, ground.zones, ground.data
        )
        self.limits = []
        for declared, charge in zip(declaration.limits, self.forms.limits, strict=True):
            where, rho = ground.limited[declared.name], declaration.discount.value
            self.limits.append(
                Limit(declared, charge.is_on_states, self.space, where, self.times, rho)
            )
        self.kernels = ground.kernels
        work = Workspace(
            self.forms, self.nodal.stored, ground, self.limits, self.times, self.stepper.rhs
        )
        self.states, self.costate, self.sums = work.states, work.costate, work.sums
        self.infinite_slopes, self._scratch = work.infinite_slopes, work.scratch
        self._fixed = work.arrays | self.admissible.arrays()
        self._loops: dict[str, Loop] = {}
        self._named_policy = None
        self._solving_forward = self.stepper.solving(self.states[1:])
        self._solving_alone = self.stepper.solving(self.costate, backward=True)
        self._deliveries = []
        for name, one in self.kernels.items():
            self._deliveries.append(one.stage(self._fixed[f"sent {name}"], self._fixed[name]))
        self.players = None
        if self.forms.is_game and ground.zones:
            self.players = self.new_players(
                ground.zones.grounds(range(len(ground.zones.names))), {}
            )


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
