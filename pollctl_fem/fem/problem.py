"""The discrete problem: a sweep forward for the objective, and one backward for its gradient."""

import functools
import math
from collections.abc import Iterator
from operator import attrgetter
from typing import Self

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, NotFiniteError, PollctlError
from pollctl_fem.fem import kernels, memory
from pollctl_fem.fem.admissible import AdmissibleSet
from pollctl_fem.fem.fields import nodal_field
from pollctl_fem.fem.native.loops import named
from pollctl_fem.fem.nodal import nodal_model
from pollctl_fem.fem.space import Space
from pollctl_fem.fem.stepper import Stepper
from pollctl_fem.geometry.domains import build_mesh
from pollctl_fem.geometry.regions import region_nodes
from pollctl_fem.model.adjoint import CONTROLS, STATES
from pollctl_fem.model.equations import PARAMETERS, Model
from pollctl_fem.optimize.objective import Value
from pollctl_fem.parallel import Comm, root_first
from pollctl_fem.scenario.expressions import coordinates
from pollctl_fem.scenario.scenario import Scenario

_SUMS = ("consumption", "pollution", "tax", "abatement", "salvage", "size")
_GRADIENTS = [f"d_{name}" for name in CONTROLS]


class Problem:
    """A scenario on a communicator. Use it in a `with` block, which frees the PETSc objects.

    A policy is an array (steps, 3, own nodes) of c, τ and ξ, with τ and ξ zero outside the
    region. States and costates are arrays (steps + 1, 2, own nodes).
    """

    def __init__(
        self,
        scenario: Scenario,
        comm: Comm,
        model: Model | type[Model] | None = None,
        kernel: kernels.PythonKernel | None = None,
    ) -> None:
        self.scenario, self.comm = scenario, comm
        if not isinstance(scenario, Scenario):
            raise InputError(f"expected a Scenario. Write Scenario.load({scenario!r}).")
        self.steps, self.dt = scenario.time.steps, scenario.time.step
        self.times = np.arange(self.steps + 1, dtype=np.float64) * self.dt
        self.sweeps = 0

        available = memory.capacity(comm)
        self.space = space = Space(
            comm,
            lambda: build_mesh(
                scenario.domain, lambda nodes: memory.admit(scenario, nodes, comm.size, available)
            ),
        )
        self.notes = list(space.notes)
        self.states = np.zeros((self.steps + 1, 2, len(space.points)))
        self.states[0] = self.field("capital.initial"), self.field("pollution.initial")
        inside = space.scatter(
            lambda: region_nodes(scenario.policy.region, space.mesh, "policy.region")
        )
        bounds = 1 - scenario.policy.saving, scenario.policy.max_abatement
        self.admissible = AdmissibleSet(space, self.times, inside, *bounds)

        spare = available - memory.estimate(scenario, space.nodes, comm.size)
        self.kernel = kernels.build(kernel, scenario.pollution, space, spare)
        self.nodal = root_first(comm, lambda: nodal_model(model, self.kernel.uniform))
        self._sums = np.zeros((self.steps + 1, len(_SUMS)))
        self.costate, self.gradient = (np.zeros((rows, len(inside))) for rows in (2, 3))
        self._fixed = self._fixed_arrays() | named(STATES, self.states)
        kappas = [self.dt * table.diffusion for table in (scenario.capital, scenario.pollution)]
        self.stepper = Stepper(space, kappas, scenario.solver)
        self._fixed |= {"rhs_k": self.stepper.rhs[0], "rhs_p": self.stepper.rhs[1]}
        self._loop = functools.cache(functools.partial(self.nodal.sweeps.loop, fixed=self._fixed))
        self.notes += [f"PETSc did not use solver.options.{n}" for n in self.stepper.unused_options]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, and an unforeseen error may be this rank's alone.
        if kind is None or issubclass(kind, PollctlError) or self.comm.size == 1:
            self.stepper.close()

    def field(self, key: str) -> Floats:
        value = attrgetter(key)(self.scenario)
        return nodal_field(value, key, self.space, self.times[:-1], self.notes)

    def arrays(self, policy: Floats) -> dict[str, Floats]:
        """What the compiled loops read, by name."""
        return self._fixed | named(CONTROLS, policy)

    def evaluate(self, policy: Floats) -> Value:
        """Sweep forward, and keep the states."""
        self.sweeps += 1
        arrays = named(CONTROLS, policy)
        forward, receive, horizon = (
            self._loop(name).bind(arrays) for name in ("forward", "receive", "horizon")
        )
        sent, received = self._fixed["sent"], self._fixed["received"]
        self._sums[:] = 0
        try:
            for n in range(self.steps):
                forward(n)
                self.kernel.apply(sent, received)
                receive(n)
                self.stepper.solve(self.states[n + 1])
        except PollctlError:
            self._finite_sums()  # the likelier cause of a failed solve
            raise
        horizon(self.steps)
        sums = self._finite_sums()
        terms = {name: self.dt * math.fsum(sums[:, i].tolist()) for i, name in enumerate(_SUMS[:4])}
        return Value(terms | {"salvage": float(sums[-1, 4])})

    def backward(self, policy: Floats, loop: str = "backward", **outputs: Floats) -> Iterator[int]:
        """Sweep backward from the states of `policy`, which must be the last one evaluated.

        At each step n that it yields, `costate` is that of time n + 1, and `gradient` is that of
        step n, in the inner product Δt Σ m·(a b) and not yet confined to the region.
        """
        self.sweeps += 1
        arrays = named(CONTROLS, policy) | outputs
        terminal, send_back, backward = (
            self._loop(name).bind(arrays) for name in ("terminal", "send_back", loop)
        )
        sent, returned = self._fixed["sent"], self._fixed["returned"]

        terminal(self.steps)
        self.stepper.rhs[1] = 0
        for n in reversed(range(self.steps)):
            self.stepper.solve(self.costate)
            send_back(n)
            self.kernel.apply_transpose(sent, returned)
            backward(n)
            yield n

    def differentiate(self, policy: Floats, out: Floats) -> Floats:
        """The whole gradient of `backward`."""
        for _ in self.backward(policy, "backward", **named(_GRADIENTS, out)):
            pass
        return out

    def costates(self, policy: Floats) -> Floats:
        costates = np.empty_like(self.states)
        for n in self.backward(policy):
            costates[n + 1] = self.costate
        self.stepper.solve(costates[0])
        return costates

    def release(self) -> None:
        """Let go of the arrays of the last passes, so that their memory can be reused."""
        self._loop.cache_clear()
        self.admissible.release()

    def starting_policy(self) -> Floats:
        policy = self.admissible.zeros()
        for i, name in enumerate(("consumption", "tax", "abatement")):
            policy[:, i] = self.field(f"policy.{name}")
        policy[:, 1:] *= self.admissible.inside
        self.admissible.require(policy)
        return policy

    def _fixed_arrays(self) -> dict[str, Floats]:
        nodes = len(self.space.points)
        scalars = {name: attrgetter(key)(self.scenario) for name, key in PARAMETERS.items()}
        scalars |= {"dt": self.dt, "cap": self.admissible.cap, "top": self.admissible.top}
        nonlocal_size = 1 if self.kernel.uniform else nodes
        return {
            **{name: np.array([value]) for name, value in scalars.items()},
            **{name: np.zeros(nodes) + x for name, x in coordinates(self.space.points).items()},
            **{name: np.zeros(nonlocal_size) for name in ("sent", "received", "returned")},
            **named(_SUMS, self._sums[..., None]),
            **named([f"lambda_{name}" for name in STATES], self.costate),
            **named(_GRADIENTS, self.gradient),
            "inside": self.admissible.inside,
            "t": self.times[:, None],
            "m": self.space.weights,
            "A": self.field("capital.technology"),
        }

    def _finite_sums(self) -> Floats:
        sums = self.space.sum(self._sums)
        if (bad := ~np.isfinite(sums)).any():
            step = int(bad.any(axis=1).argmax())
            what = "the state" if bad[step, -1] else f"the {_SUMS[bad[step].argmax()]} term"
            raise NotFiniteError(
                f"{what} is not finite at time step {step} (t = {self.times[step]:g}). Check that "
                "growth is bounded (production.alpha2 > 0) and that the model is defined there, "
                "or shorten time.step or time.horizon."
            )
        return sums
