"""A sweep forward for the objective, and one backward for its gradient."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pollctl_fem.admissible.policies import AdmissibleSet
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import PollctlError
from pollctl_fem.limits.multipliers import Limit
from pollctl_fem.model.forms import OWN_GROUND, Forms
from pollctl_fem.native.loops import Arrays, Loop, Step, named
from pollctl_fem.optimize.objective import Value
from pollctl_fem.scenario.layout import FINAL
from pollctl_fem.sweeps.compiled import NodalModel
from pollctl_fem.sweeps.discretisation import Ground
from pollctl_fem.sweeps.trajectory import Workspace
from pollctl_fem.transport.implicit import Stepper
from pollctl_fem.zones.costates import Players, through_kernels


class Sweeper:
    """A compiled model on some ground, at evenly spaced times from 0.

    A policy is an array (steps, controls, own nodes), in which a control is 0 outside its region.
    States and costates are arrays (steps + 1, states, own nodes). In a game, the sweeps backward
    give each node the costates of its own zone's payoff, while `players` is set.
    """

    players: Players | None
    _named_policy: tuple[Floats, Arrays] | None

    def __init__(
        self, forms: Forms, nodal: NodalModel, ground: Ground, stepper: Stepper, times: Floats
    ) -> None:
        self.forms, self.nodal = forms, nodal
        self.declaration, self.layout = forms.declaration, forms.layout
        self.sweeps = 0  # how many it has made
        self.first = 0  # they leave out the steps before this one
        self._settle(ground, stepper, times)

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
        if self.players:
            return self.players.returning(arrays)
        return through_kernels(send_back, self.kernels, arrays, self.forms.is_game)

    def march_back(self, policy: Floats, stages: Sequence[Step]) -> None:
        """From the last step to the first: a solve for the `costate`, and then the stages."""
        self.sweeps += 1
        if self.players:
            ending = self.players.begin(self._controls_of(policy), self.steps)
            stages = [*self._solving_in_game, *stages, *ending]
        else:
            stages = [*self._solving_back, *stages]
        self.stepper.march(stages, range(self.first, self.steps)[::-1])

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

    def _controls_of(self, policy: Floats) -> Arrays:
        """The same views as last time, if the array is the same: a loop then need not rebind."""
        if self._named_policy is None or self._named_policy[0] is not policy:
            self._named_policy = policy, named("", self.layout.controls, policy)
        return self._named_policy[1]

    def _bound(self, name: str, arrays: Arrays) -> Step:
        if name not in self._loops:
            self._loops[name] = self.nodal.sweeps.loop(name, self._fixed)
        return self._loops[name].bind(arrays)

    def _settle(self, ground: Ground, stepper: Stepper, times: Floats) -> None:
        """Make the arrays for this ground and these times, and the stages that never change."""
        self.ground, self.stepper, self.times = ground, stepper, times
        self.space, self.comm, self.kernels = ground.space, ground.space.comm, ground.kernels
        self.steps, self.dt = len(times) - 1, float(times[1])

        declaration = self.declaration
        self.admissible = AdmissibleSet(
            self.space, times, declaration, ground.inside, ground.zones, ground.data
        )
        self.limits = []
        for declared, charge in zip(declaration.limits, self.forms.limits, strict=True):
            where, rho = ground.limited[declared.name], declaration.discount.value
            self.limits.append(Limit(declared, charge.is_on_states, self.space, where, times, rho))

        work = Workspace(self.forms, self.nodal.stored, ground, self.limits, times, stepper.rhs)
        self.states, self.costate, self.sums = work.states, work.costate, work.sums
        self.infinite_slopes, self._scratch = work.infinite_slopes, work.scratch
        self._fixed = work.arrays | self.admissible.arrays()
        self._loops: dict[str, Loop] = {}
        self._named_policy = None

        self._solving_forward = stepper.solving(self.states[1:])
        self._solving_back = stepper.solving(self.costate, backward=True)
        self._deliveries = []
        for name, kernel in self.kernels.items():
            self._deliveries.append(kernel.stage(self._fixed[f"sent {name}"], self._fixed[name]))
        self.players = None
        if self.forms.is_game and ground.zones:
            every_zone = range(len(ground.zones.names))
            self.players = self.new_players(ground.zones.grounds(every_zone), {})
            self._solving_in_game = self.players.solving_for(self.costate)
