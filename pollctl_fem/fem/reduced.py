"""The objective as a function of the policy alone, as the optimisers see it."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem import diagnosis
from pollctl_fem.fem.native.codegen import ROWS
from pollctl_fem.fem.native.loops import Arrays, Step, named
from pollctl_fem.fem.problem import Problem
from pollctl_fem.optimize.objective import Move, Slope, Value
from pollctl_fem.parallel import root_first


class ReducedObjective:
    """Implements `optimize.objective.Objective`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.admissible = problem, problem.admissible
        self._controls = problem.layout.controls
        self.blocks = len(problem.admissible.blocks)
        self._curvatures = {}
        for name in problem.nodal.adjoint.curvatures:
            self._curvatures[self._controls.index(name)] = np.zeros_like(problem.states[1:, 0])
        self._scales = [
            None if row is None else problem.states[:, row] for row in problem.nodal.scales
        ]
        self._step_is_checked = False

    def evaluate(self, policy: Floats) -> Value:
        value = diagnosis.evaluate(self._problem, policy)
        if not self._step_is_checked:
            diagnosis.require_stable(self._problem, policy)
            self._step_is_checked = True
        return value

    def attempt(self, policy: Floats) -> Value | None:
        return self._problem.forward(policy)

    def differentiate(self, policy: Floats, out: Floats) -> Floats:
        """Write the plain partial derivatives to `out`."""
        problem, check = self._problem, np.zeros((self._problem.steps, 1))
        outputs = named("gradient", self._controls, out) | {"check gradient": check}
        problem.backward(policy, "backward", outputs)
        if not np.isfinite(problem.space.sum(check)).all():
            raise diagnosis.infinite_gradient(problem, policy, out)
        return out

    def linearize(self, policy: Floats, previous: Floats, out: Floats) -> Slope:
        problem = self._problem
        sums = np.zeros((problem.steps, self.blocks + 1, 1))
        outputs = named("along", range(self.blocks), sums) | {"local gap": sums[:, -1]}
        outputs |= named("previous", self._controls, previous) | named(
            "gradient", self._controls, out
        )
        for row, curvature in self._curvatures.items():
            outputs[f"curvature {self._controls[row]}"] = curvature
        problem.backward(policy, "linearize", outputs)
        totals = problem.dt * problem.space.sum(sums.sum(axis=0).ravel())
        if not np.isfinite(totals).all():
            raise diagnosis.infinite_gradient(problem, policy, out)
        return Slope(gap=max(float(totals[-1]), 0.0), along=totals[:-1])

    def ascend(self, policy: Floats, gradient: Floats, lengths: Floats, curved: bool) -> Move:
        curvatures = self._curvatures if curved else {}
        return Move(
            *self.admissible.ascend(policy, gradient, self._scales, curvatures, lengths, gradient)
        )

    def release(self) -> None:
        self._problem.release()

    def respond(self, policy: Floats, out: Floats) -> float:
        problem, gains = self._problem, np.zeros((self._problem.steps, 1))
        respond = responder(
            problem, policy, {**named("best", self._controls, out), "H gained": gains}
        )
        problem.backward(policy, then=respond)
        return problem.dt * float(problem.space.sum(gains).sum())


def responder(problem: Problem, policy: Floats, arrays: Arrays) -> list[Step]:
    """Stages of the sweep backward that find each node's best response, by model/pontryagin.py.

    They write the `best` controls, `H at best` and the total `H gained`, to those in `arrays`.
    """
    library = root_first(problem.comm, lambda: problem.nodal.pontryagin)
    table = problem.nodal.response.table()
    scratch = named("best", problem.layout.controls, np.zeros_like(policy[0]))
    scratch |= named("H at", ("first", "best"), np.zeros((2, policy.shape[-1])))
    scratch |= {"H gained": np.zeros(1), ROWS: np.array([float(len(next(iter(table.values()))))])}
    every = {**problem.arrays(policy), **table, **scratch, **arrays}
    return [library.loop(name, every).bind({}) for name in ("begin", "rate", "improve")]
