"""A local method of optimisation, and the one loop of iterations that runs any of them.

scenario/choices.py registers the subclasses.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Watcher
from pollctl_fem.optimize.regularisation import Regularisation
from pollctl_fem.optimize.status import Status
from pollctl_fem.scenario.schema import Optimizer

PATIENCE = 50  # iterations with neither a better objective nor a smaller gap


@dataclass
class Experience:
    """What runs on one objective hand on to each other, while it changes only a little."""

    regularisation: Regularisation = field(default_factory=Regularisation)
    secants: dict[int, Any] = field(default_factory=dict)  # by the first step of the run


class Method(ABC):
    """A subclass sets `now` in its constructor, from `start`, whose array it may overwrite.

    Between iterations, the latest sweep forward must be that of `now`.
    """

    now: Iterate
    start_notes: tuple[str, ...] = ()
    raises_objective = True  # whether a rising objective is the measure of its progress

    def __init__(self, objective: Objective, start: Floats, settings: Optimizer) -> None:
        self.objective, self.settings = objective, settings

    @classmethod
    def tuned(cls, experience: Experience, is_thorough: bool) -> "MethodType":
        """For one of several runs. One that is not thorough may do without an exact gap."""
        return cls

    @abstractmethod
    def step(self) -> bool:
        """Move `now` on, or return False if no step gains anything."""

    @property
    def best(self) -> Iterate:
        return self.now

    def examine(self) -> bool:
        """Whether `now` is stationary."""
        return self.now.meets(self.settings.tolerance)

    def escape(self) -> bool:
        """Move `now` from a stationary policy to a better one, or return False."""
        return False

    def conclude(self, status: Status) -> Iterate:
        """The answer."""
        return self.best

    def remarks(self, status: Status) -> tuple[str, ...]:
        """Notes for the user."""
        return ()


MethodType = Callable[[Any, Floats, Optimizer], Method]


def maximize(method: Method, watch: Watcher) -> Outcome:
    """The outcome's trajectory is its policy's own, and is the latest."""
    status = _iterate(method, watch)
    best = method.conclude(status)
    if not best.trajectory.is_current:
        best = replace(best, trajectory=method.objective.evaluate(best.policy))
    if status in (Status.MAX_ITERATIONS, Status.STALLED) and best.meets(method.settings.tolerance):
        status = Status.CONVERGED
    return Outcome(status, best, method.remarks(status), method.start_notes)


def _iterate(method: Method, watch: Watcher) -> Status:
    for iteration in itertools.count():
        is_stationary = method.examine()
        stop = watch(method.now, method.best)
        if stop is Status.INTERRUPTED and is_stationary:
            return Status.CONVERGED
        if stop:
            return stop
        if iteration == method.settings.max_iterations:
            break
        if is_stationary:
            if not method.escape():
                return Status.CONVERGED
        elif not method.step():
            return Status.STALLED
    return Status.MAX_ITERATIONS


def within(settings: Optimizer, tolerance: float, max_iterations: int) -> Optimizer:
    """The same settings, with another end."""
    return settings.model_copy(update={"tolerance": tolerance, "max_iterations": max_iterations})
