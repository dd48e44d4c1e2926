"""Where the survey of the basins runs: on a small problem itself, or on a coarse model of it.

Each implements `optimize.objective.Scout`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pollctl_fem import interruption
from pollctl_fem.arrays import Floats
from pollctl_fem.limits import augmented_lagrangian as limits
from pollctl_fem.optimize.objective import Scout, Terms
from pollctl_fem.parallel import from_root
from pollctl_fem.problem.setup import Problem
from pollctl_fem.reduced.objective import ReducedObjective
from pollctl_fem.search import aggregation as coarse

_RELAXED = 0.5  # how far a limit's stiffening is undone for the fine mesh, as a power


def scout_for(objective: ReducedObjective) -> Scout | None:
    """None if the scenario's settings, or the memory, allow no survey."""
    settings = objective.problem.scenario.optimizer
    is_wanted = settings.explore and settings.method == "auto" and settings.max_iterations
    if objective.is_lean or not is_wanted:
        return None
    is_large = coarse.is_worthwhile(objective.problem.space)
    return _Coarse(objective) if is_large else _Itself(objective)


class _Itself:
    is_coarse = False

    def __init__(self, objective: ReducedObjective) -> None:
        self._objective = objective

    def run(self, survey: Callable[..., Any], start: Floats) -> Any:
        comm = self._objective.problem.comm
        return survey(self._objective, start, lambda: interruption.requested(comm))

    def lift(self, policy: Floats, terms: Sequence[Terms]) -> Floats:
        limits.adopt(self._objective, terms)
        return policy


class _Coarse:
    """Rank 0 solves the coarse model, whose size does not depend on the mesh."""

    is_coarse = True

    def __init__(self, objective: ReducedObjective) -> None:
        self._objective, self._fine = objective, objective.problem
        self._groups = coarse.Groups(self._fine)
        self._ground = self._groups.ground()

    def run(self, survey: Callable[..., Any], start: Floats) -> Any:
        mean = self._groups.mean(start)

        def work(problem: Problem) -> Any:
            problem.admissible.project(mean)
            model = ReducedObjective(problem)
            return survey(model, mean, lambda: interruption.requested(problem.comm))

        return self._on_root(work)

    def lift(self, policy: Floats, terms: Sequence[Terms]) -> Floats:
        def states(problem: Problem) -> Floats:
            problem.forward(policy)
            return problem.states

        labels = self._groups.labels
        for limit, own in zip(self._fine.limits, terms, strict=True):
            spread = own.multiplier[:, labels] if limit.is_pointwise else own.multiplier
            limit.adopt(replace(own, multiplier=spread))
            limit.stiffen(limit.stiffening**-_RELAXED)
        lifted = self._fine.admissible.project(np.take(policy, labels, axis=-1))
        np.take(self._on_root(states)[1:], labels, axis=-1, out=self._fine.states[1:], mode="clip")
        return self._objective.paths.track(lifted)

    def _on_root(self, work: Callable[[Problem], Any]) -> Any:
        def counted() -> tuple[Any, int]:
            with self._fine.on(self._ground) as problem:
                return work(problem), problem.sweeps

        answer, sweeps = from_root(self._fine.comm, counted)
        self._fine.sweeps += sweeps
        return answer
