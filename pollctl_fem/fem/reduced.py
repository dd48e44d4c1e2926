"""The objective as a function of the policy alone, as the optimisers see it."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.fem.native.loops import named
from pollctl_fem.fem.problem import Problem
from pollctl_fem.model.adjoint import CONTROLS
from pollctl_fem.model.optimality import PREVIOUS
from pollctl_fem.optimize.objective import Move, Slope, Value
from pollctl_fem.parallel import root_first


class ReducedObjective:
    """Implements `optimize.objective.Objective`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.admissible = problem, problem.admissible
        nodes = len(problem.space.points)
        self._curvatures = {
            f"h_{u}": np.zeros((problem.steps, nodes) if u in problem.nodal.curved else nodes)
            for u in CONTROLS
        }

    @property
    def sweeps(self) -> int:
        return self._problem.sweeps

    def evaluate(self, policy: Floats) -> Value:
        return self._problem.evaluate(policy)

    def linearize(self, policy: Floats, previous: Floats, out: Floats) -> Slope:
        problem, sums = self._problem, np.zeros((self._problem.steps, 3, 1))
        arrays = self._curvatures | named(("along_triangle", "along_interval", "gap"), sums)
        arrays |= named(PREVIOUS, previous) | named([f"d_{u}" for u in CONTROLS], out)
        for _ in problem.backward(policy, "linearize", **arrays):
            pass
        sums = problem.dt * problem.space.sum(sums.sum(axis=0).ravel())
        if not np.isfinite(sums).all():
            raise NotFiniteError(
                "the gradient is not finite. The model must have finite derivatives wherever "
                "the states go: write sqrt(k + 1e-9) for sqrt(k) if capital can be zero."
            )
        return Slope(gap=max(float(sums[2]), 0.0), along=sums[:2])

    def ascend(self, policy: Floats, gradient: Floats, lengths: Floats, curved: bool) -> Move:
        flat = [np.zeros(policy.shape[-1])] * 3
        curvatures = list(self._curvatures.values()) if curved else flat
        states = self._problem.states
        return Move(
            *self.admissible.ascend(policy, gradient, states, curvatures, lengths, gradient)
        )

    def release(self) -> None:
        self._problem.release()

    def respond(self, policy: Floats, out: Floats) -> float:
        problem, gains = self._problem, np.zeros((self._problem.steps, 1))
        arrays = problem.arrays(policy) | named([f"best_{u}" for u in CONTROLS], out)
        arrays |= {"gain": gains, "best_value": np.empty(policy.shape[-1])}
        respond = root_first(problem.comm, lambda: problem.nodal.pontryagin).bind("respond", arrays)
        for n in problem.backward(policy):
            respond(n)
        return problem.dt * float(problem.space.sum(gains).sum())
