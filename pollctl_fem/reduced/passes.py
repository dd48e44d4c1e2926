"""The sweeps of reduced/expansion.py: one backward that plans, and one forward that follows."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.native import march
from pollctl_fem.native.loops import Step, named
from pollctl_fem.optimize.objective import Plan, Stride, Value
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.setup import Problem
from pollctl_fem.rules.feedback import RuledSteps

_SETTINGS = (
    "is accepted",
    "the damping",
    "the momentum",
    "the caution",
    "the reach",
    "the persistence",
)
_MOST_PERSISTENCE = 40


class FeedbackSweeps:
    """Implements `optimize.objective.Planner`. It overwrites the problem's states."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.kept = problem, problem.admissible.zeros()
        self._trial, layout, nodes = self.kept, problem.layout, len(problem.space.points)
        self._settings = {name: np.zeros(1) for name in _SETTINGS}
        self._smallness = np.zeros((len(layout.states), 1))
        self._sums = np.zeros((problem.steps, 3 + len(layout.states), 1))
        self._curvatures = np.zeros_like(problem.states[1:])
        self._earlier = np.zeros_like(problem.costate)
        self._ruled = RuledSteps(problem)
        self._kept_amounts = [limit.amounts.copy() for limit in problem.limits]
        self._measure = problem.space.integral(np.ones(nodes))

        sums = ["local gap", "local promise", "H gained", *(f"size {x}" for x in layout.states)]
        arrays = problem.arrays(self.kept) | self._settings | named("", sums, self._sums)
        arrays |= named("kept", layout.controls, self.kept)
        arrays |= named("kept", layout.states, np.zeros_like(problem.states))
        arrays |= named("smallness", layout.states, self._smallness)
        arrays |= named("value curvature", layout.states, self._curvatures)
        arrays |= named("earlier curvature", layout.states, self._earlier)
        arrays |= named("intercept", layout.states, np.zeros_like(self._curvatures))
        spans = problem.admissible.spans
        arrays |= named("per span", layout.controls, 1 / np.where(spans > 0, spans, 1))
        for name, kernel in problem.kernels.items():
            if problem.limits:
                arrays[f"reach {name}"] = kernel.reach()
            arrays[f"returned {name}"] = np.zeros(arrays[f"returned {name}"].shape)
            if name in problem.nodal.stored:
                arrays[f"kept {name}"] = np.zeros_like(arrays[name])
            else:  # it is merely added to some rates, and so does not change what is best
                arrays[name] = np.zeros(arrays[name].shape[-1])
        for role, names in (
            ("best", layout.controls),
            ("inertia", layout.controls),
            ("H at", ("first", "best")),
        ):
            arrays |= named(role, names, np.zeros((len(names), nodes)))
        self._arrays = arrays | self._ruled.arrays | problem.nodal.table(obeys_rules=True)
        library = root_first(problem.comm, lambda: problem.nodal.feedback)
        self._loops = {name: library.loop(name, self._arrays) for name in library.names}
        self._loops["send back"] = problem.nodal.sweeps.loop("send back", self._arrays)

    def begin(self, trial: Floats) -> None:
        controls = self._problem.layout.controls
        self._trial, self.kept[:], self._smallness[:] = trial, trial, 0
        self._planning = self._planning_stages()
        for loop in self._loops.values():
            loop.bind(named("", controls, trial) | named("previous", controls, trial))

    def plan(self, accepted: bool, stride: Stride) -> Plan | None:
        problem, loops = self._problem, self._loops
        self._set(accepted, stride)
        if not self._smallness.any():
            sizes = np.einsum("nsi,i->s", np.abs(problem.states[::8]), problem.space.weights)
            self._scale(problem.space.sum(sizes) / len(problem.states[::8]))
        loops["refer last"](problem.steps)
        loops["plan last"](problem.steps)
        problem.march_back(self._trial, self._planning)
        gap, promise, _, *sizes = self._totals()
        ruled = self._ruled.plan(self._trial, stride)
        gap, promise = gap + ruled.gap, promise + ruled.promise
        if not np.isfinite(gap + promise):
            return None
        self._scale(np.array(sizes) / (problem.dt * (problem.steps - problem.first)))
        return Plan(abs(gap), promise)  # a reference beyond a joint bound counts negative

    def restore(self) -> None:
        problem = self._problem
        self._set(False, Stride(damping=0))
        self._loops["refer last"](problem.steps)
        problem.stepper.march([self._loops["refer"]], range(problem.first, problem.steps))

    def follow(self) -> Value | None:
        self._ruled.move(self._trial, self.kept)
        return self._problem.forward(self._trial, [self._loops["follow"]])

    def jump(self) -> tuple[Value | None, float]:
        self._ruled.move(self._trial, self.kept)
        stages = [self._loops[name] for name in ("begin", "rate", "improve", "adopt")]
        return self._problem.forward(self._trial, stages), float(self._totals()[2])

    def _planning_stages(self) -> list[Step]:
        """What follows the solve for the costates. First the curvatures go back like them."""
        problem, loops = self._problem, self._loops
        stages: list[Step] = []
        for earlier, rhs in zip(self._earlier, problem.stepper.rhs, strict=True):
            stages.append(march.elementwise("multiply", earlier, problem.space.weights, rhs))
        stages += [*problem.stepper.solving(self._curvatures, backward=True), loops["refer"]]
        stages += problem.returning(self._arrays, loops["send back"])
        return [*stages, loops["plan"]]

    def _totals(self) -> Floats:
        problem = self._problem
        own = np.einsum("nsi,->s", self._sums[problem.first :], problem.dt)  # silent on overflow
        return problem.space.sum(own)

    def _scale(self, integrals: Floats) -> None:
        """From the integrals of |x|. A state that is 0 throughout has no size, and no damping."""
        self._smallness[:, 0] = self._measure / np.where(integrals > 1e-100, integrals, np.inf)

    def _set(self, accepted: bool, stride: Stride) -> None:
        stiffening = max((limit.stiffening for limit in self._problem.limits), default=1.0)
        lasting = min(stiffening**0.5, _MOST_PERSISTENCE)
        values = (accepted, stride.damping, stride.momentum, stride.caution, stride.reach, lasting)
        for setting, value in zip(self._settings.values(), values, strict=True):
            setting[0] = value
        for limit, kept in zip(self._problem.limits, self._kept_amounts, strict=True):
            now = limit.amounts.copy() if accepted else kept  # as the loop `refer` does for states
            limit.amounts[:], kept[:] = now + stride.momentum * (now - kept), now
            limit.reprice()
