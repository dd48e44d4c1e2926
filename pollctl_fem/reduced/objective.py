"""The objective as a function of the policy alone, as the optimisers see it. All is collective."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pollctl_fem.admissible.policies import AdmissibleSet
from pollctl_fem.admissible.steps import Rows, by_row
from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import Loop, rows
from pollctl_fem.reduced.local_model import LocalModel
from pollctl_fem.reduced.passes import FeedbackPasses
from pollctl_fem.reduced.unknowns import EachEntry, PolicyUnknowns
from pollctl_fem.sweeps import failures
from pollctl_fem.sweeps.compiled import CHECK_GRADIENT, GAP
from pollctl_fem.sweeps.sweeps import Sweeps
from pollctl_fem.sweeps.trajectory import Trajectory


class ReducedObjective:
    """Implements `optimize.objective.Objective`, and what the package's own methods ask beyond it.

    If it `checks_step`, the first evaluation refuses a time step that is unstable.
    """

    passes_type = FeedbackPasses

    def __init__(self, sweeps: Sweeps, admissible: AdmissibleSet, checks_step: bool) -> None:
        self.sweeps, self.admissible, self._checks_step = sweeps, admissible, checks_step
        self._first = 0
        self._gradient_loop = sweeps.loops.gradient.bind(sweeps.arrays)
        self._passes: FeedbackPasses | None = None

    def attempt(self, policy: Floats) -> Trajectory:
        return self.sweeps.forward(policy, self._first)

    def evaluate(self, policy: Floats) -> Trajectory:
        trajectory = self.attempt(policy)
        failures.require_finite(self.sweeps, trajectory)
        if self._checks_step:
            failures.require_stable(self.sweeps, trajectory)
            self._checks_step = False
        return trajectory

    def gradient(self, trajectory: Trajectory, out: Floats, loop: Loop | None = None) -> float:
        """`loop` may stand in for the sweeps' loop `gradient`, if it writes all that that does."""
        out[: trajectory.first] = 0
        gap = self.gaps(trajectory, by_row(out), loop)(trajectory.first)
        if not np.isfinite(gap):
            raise failures.infinite_gradient(self.sweeps, trajectory, out)
        return max(gap, 0.0)

    def project(self, policy: Floats) -> Floats:
        return self.admissible.project(policy)

    def inner(self, a: Floats, b: Floats) -> float:
        return self.admissible.inner(a, b)

    def centre(self) -> Floats:
        return self.admissible.centre()

    def gap(self, trajectory: Trajectory) -> float:
        gap = self.gaps(trajectory, {})(trajectory.first)
        if not np.isfinite(gap):
            return self.gradient(trajectory, self.admissible.zeros())  # which names the place
        return max(gap, 0.0)

    def gaps(
        self, trajectory: Trajectory, gradient: Rows, loop: Loop | None = None
    ) -> Callable[[int], float]:
        """Sweep backward, writing these rows of the gradient. Returns the gap from any step on."""
        sweeps, symbols = self.sweeps, list(self.sweeps.model.gradient.values())
        by_step = np.zeros((sweeps.scheme.steps, 1))
        outputs = {symbols[row]: values for row, values in gradient.items()}
        sweeps.backward(trajectory, outputs | {GAP: by_step}, loop or self._gradient_loop)
        sweeps.space.sum(by_step)
        return lambda first: float(sweeps.scheme.integral(by_step[first:, 0]))

    def partials(self, trajectory: Trajectory, out: Floats) -> None:
        """Write the plain partial derivatives by the policy's entries."""
        sweeps, check = self.sweeps, np.zeros((self.sweeps.scheme.steps, 1))
        sweeps.backward(trajectory, rows(sweeps.model.gradient, out) | {CHECK_GRADIENT: check})
        if not np.isfinite(sweeps.space.sum(check)).all():
            raise failures.infinite_gradient(sweeps, trajectory, out)

    def passes(self, trial: Floats) -> FeedbackPasses:
        """All runs take turns in the same memory."""
        self._passes = self._passes or self.passes_type(self.sweeps, self.admissible)
        self._passes.begin(trial, self._first)
        return self._passes

    def unknowns(self) -> PolicyUnknowns:
        rows = range(len(self.admissible.inside))
        return PolicyUnknowns(self.admissible, {r: EachEntry(self.admissible, r) for r in rows})

    @functools.cached_property
    def local_model(self) -> LocalModel:
        return LocalModel(self.sweeps, self.admissible, self.gradient)

    def release(self) -> None:
        """Give back the memory that the methods have worked in."""
        self._passes = None
        vars(self).pop("local_model", None)

    @contextmanager
    def only_from(self, first: int) -> Iterator[None]:
        """Within the block, the earlier steps are left out, and stay as they last were."""
        self._first = first
        try:
            yield
        finally:
            self._first = 0
