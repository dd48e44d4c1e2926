"""The states' paths: comparing them, and making a policy that follows a given one."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.optimize.objective import Planner, Stride
from pollctl_fem.problem.setup import Problem


def sketched_steps(problem: Problem) -> Integers:
    """A few steps, from among those that count under the discount."""
    fall = max(problem.declaration.discount.value * problem.dt, 1e-30)
    last = min(problem.trusted_steps, math.ceil(6 / fall))
    return np.unique(np.linspace(0, last, 11).round().astype(int))


class StatePaths:
    """Implements `optimize.objective.Paths`. Without a `planner`, policies follow nothing."""

    def __init__(
        self, problem: Problem, sketched: Integers, planner: Callable[[Floats], Planner] | None
    ) -> None:
        self._problem, self.sketched, self._planner = problem, sketched, planner

    def sketch(self) -> Floats:
        return self._problem.states[self.sketched]

    def distance(self, sketch: Floats, others: Floats) -> float:
        apart = self.totals(np.abs(others - sketch)).sum(axis=1)
        size = self.totals(np.abs(others) + np.abs(sketch)).sum(axis=1) / 2
        return float((apart / np.maximum(size, 1e-300)).max(axis=1).min())

    def totals(self, sketch: Floats) -> Floats:
        return self._problem.space.sum(sketch @ self._problem.space.weights)

    def cross(self, first: Floats, second: Floats, seed: Sequence[int]) -> Floats:
        problem, generator = self._problem, np.random.default_rng(seed)
        part = np.sin(problem.admissible.phase(generator)) > generator.uniform(-0.5, 0.9)
        child = np.where(part, second, first)
        if problem.forward(second):
            seconds = problem.states[..., part]
            problem.forward(first)
            problem.states[..., part] = seconds
            return self.track(child)
        return self._lawful(child)

    def splice(self, first: Floats, second: Floats, share: float) -> Floats:
        switch = share * self.sketched[-1]
        child = second - first
        child *= np.clip(np.arange(1, len(first) + 1) - switch, 0, 1)[:, None, None]
        child += first
        return self._lawful(child)

    def delay(self, policy: Floats, seed: Sequence[int]) -> Floats:
        problem, generator = self._problem, np.random.default_rng(seed)
        if not problem.forward(policy):
            return policy.copy()
        back, now = np.sort(generator.integers(self.sketched[-1] + 1, size=2))
        repeated = np.arange(problem.steps + 1)
        repeated[now:] -= now - back
        for step in reversed(range(now, len(repeated))):
            problem.states[step] = problem.states[repeated[step]]
        return self.track(policy[repeated[:-1]])

    def track(self, policy: Floats) -> Floats:
        """Change the policy, in place, to hold the states near those now in the problem.

        These need only be nearly its own. Unstable dynamics would magnify the difference.
        """
        self._lawful(policy)
        if self._planner:
            planner = self._planner(policy)
            if not (planner.plan(True, Stride(damping=1)) and planner.follow()):
                policy[:] = planner.kept
        return policy

    def _lawful(self, policy: Floats) -> Floats:
        """Parts of admissible policies, put together, can break a rule but no bound."""
        admissible = self._problem.admissible
        return admissible.project(policy) if admissible.ruled else policy
