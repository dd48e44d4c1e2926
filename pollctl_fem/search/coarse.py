"""Where the survey of the basins runs: on a small problem itself, or on a coarse model of it."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.parallel import from_root
from pollctl_fem.problem.problem import Problem
from pollctl_fem.search import aggregation
from pollctl_fem.search.paths import Paths

T = TypeVar("T")
Offer = Callable[[Floats], None]  # a survey calls it at each iteration, with its best policy so far
Survey = Callable[[Problem, Floats, Offer], T]


class Keeper(Protocol):
    def is_due(self) -> bool:
        """Whether it is time for a checkpoint, by this rank's clock."""

    def checkpoint(self, policy: Floats) -> None:
        """Collective."""


class Surveyed:
    """The problem itself."""

    is_coarse = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def run(self, survey: Survey[T], start: Floats, keeper: Keeper | None) -> T:
        def offer(policy: Floats) -> None:
            if keeper and self._problem.space.comm.bcast(keeper.is_due()):
                keeper.checkpoint(policy)

        return survey(self._problem, start, offer)

    def spread(self, values: Floats) -> Floats:
        """An array over the survey's nodes, as one over the problem's."""
        return values

    def lift(self, policy: Floats) -> Floats:
        """A policy that the survey found, as one of the problem."""
        return policy


class CoarseModel(Surveyed):
    """Its size does not depend on the mesh, and rank 0 solves it."""

    is_coarse = True

    def __init__(self, problem: Problem, groups: aggregation.Groups, coarse: Problem) -> None:
        super().__init__(problem)
        self._groups, self._coarse = groups, coarse

    def run(self, survey: Survey[T], start: Floats, keeper: Keeper | None) -> T:
        """Meanwhile the other ranks wait for a policy to save, or for None at the end."""
        comm = self._problem.space.comm
        mean = self._coarse.admissible.project(self._groups.mean(start))

        def save(policy: Any) -> bool:
            policy = comm.bcast(policy)
            if keeper and policy is not None:
                keeper.checkpoint(self._problem.admissible.project(self.spread(policy)))
            return policy is not None

        def offer(policy: Floats) -> None:
            if keeper and keeper.is_due():
                save(policy)

        def on_root() -> T:
            try:
                return survey(self._coarse, mean, offer)
            finally:
                save(None)

        while comm.rank and save(None):
            pass
        return self._on_root(on_root)

    def spread(self, values: Floats) -> Floats:
        return np.take(values, self._groups.labels, axis=-1)

    def lift(self, policy: Floats) -> Floats:
        """It follows the coarse model's states, and not just its controls."""
        if not self._problem.declaration.states:
            return self._problem.admissible.project(self.spread(policy))
        states = self._on_root(lambda: self._coarse.sweeps.forward(policy).states)
        lifted = self.spread(policy)
        target = self._problem.sweeps.assume(lifted)
        np.take(states[1:], self._groups.labels, axis=-1, out=target.states[1:], mode="clip")
        return Paths(self._problem).track(lifted, target)

    def _on_root(self, work: Callable[[], T]) -> T:
        comm, tally = self._problem.space.comm, self._coarse.discretisation.tally
        tally.sweeps = 0
        answer = from_root(comm, work)
        self._problem.discretisation.tally.sweeps += comm.bcast(tally.sweeps)
        return answer


@contextmanager
def surveyed(problem: Problem) -> Iterator[Surveyed]:
    if not aggregation.is_worthwhile(problem.space):
        yield Surveyed(problem)
        return
    groups = aggregation.Groups(problem.discretisation)
    coarse = groups.discretisation(problem.declaration)
    with closing(coarse.implicit):
        yield CoarseModel(problem, groups, problem.on(coarse))
