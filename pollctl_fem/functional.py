"""The objective as a plain function of the policy, for any optimiser."""

import sys
import warnings
from typing import Any, Self

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, listing
from pollctl_fem.model.choice import PythonModel
from pollctl_fem.parallel import Comm, communicator, together
from pollctl_fem.posing import posed
from pollctl_fem.problem.starting import as_policy, starting_policy
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.sweeps import failures
from pollctl_fem.transport.kernels import PythonKernels


class Functional:
    """A scenario's objective, to be maximised, and its exact gradient. Use it in a `with` block.

    A policy is an array (steps, controls, this rank's nodes), or that flattened. Outside a
    control's region its entries count as 0. Every rank must make each call.

    Args:
        scenario: the problem. Its `limits`, `optimizer` and `output` play no part, and its
            `rules` only in `start` and `project`.
        comm, model, kernel: as for `solve`.

    Attributes:
        points, weights: of this rank's nodes. On one rank they are in the order of a `Run`.
        times: at which each step begins.
        controls: their names, in the order of a policy.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        comm: Comm | None = None,
        model: PythonModel | None = None,
        kernel: PythonKernels | None = None,
    ) -> None:
        if scenario.time.infinite:
            raise InputError(
                "a Functional needs a finite horizon. Set time.infinite = false, with a long "
                "time.horizon or a final payoff."
            )
        limits = dict.fromkeys(f"limits.{name}" for name in scenario.limits or ())
        scenario = scenario.replace(limits) if limits else scenario
        self._posed = posed(scenario, communicator(comm), model, kernel, may_smooth=False)
        self._problem = problem = self._posed.__enter__()
        self._objective = problem.objective
        self._is_open = True
        self._is_regional = not problem.admissible.inside.all()
        self._gradients: list[Floats] = []
        self.points, self.weights = problem.space.points.copy(), problem.space.weights.copy()
        self.times = problem.scheme.times[:-1].copy()
        self.controls = tuple(problem.declaration.control_names)
        left_out = [f"a Functional leaves out {listing(limits)}"] if limits else []
        if problem.space.comm.rank == 0:
            for note in [*problem.setup.notes, *left_out]:
                warnings.warn(note, stacklevel=2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._is_open:
            self._is_open = False
            self._posed.__exit__(*error)

    def start(self) -> Floats:
        """The scenario's starting policy.

        Returns:
            A new array (steps, controls, nodes).
        """
        return starting_policy(self._problem)

    def bounds(self) -> tuple[Floats, Floats]:
        """The bounds of each entry alone. A joint bound also limits a sum, which `project` knows.

        Returns:
            The lower and the upper ones, each in the shape of `start()`.
        """
        admissible = self._problem.admissible
        return admissible.zeros() + admissible.least(), admissible.zeros() + admissible.most()

    def project(self, policy: Floats) -> Floats:
        """Make a policy admissible.

        Args:
            policy: any values.

        Returns:
            The nearest admissible policy, as a new array of the same shape.
        """
        return self._problem.admissible.project(self._read(policy).copy()).reshape(np.shape(policy))

    def value(self, policy: Floats) -> float:
        """Sweep forward.

        Args:
            policy: it need not be admissible, but the model must be defined there.

        Returns:
            The objective, over all the ranks.
        """
        return self._objective.evaluate(self._read(policy)).value.objective

    def value_and_gradient(self, policy: Floats) -> tuple[float, Floats]:
        """Sweep forward and backward.

        Args:
            policy: as for `value`.

        Returns:
            The objective, and its plain partial derivatives by this rank's entries, as a new
            array in the shape of `policy`. They hold a factor Δt × weights.
        """
        controls = self._read(policy)
        trajectory = self._objective.evaluate(controls)
        gradient = self._unused_array(controls.shape)
        self._objective.partials(trajectory, gradient)
        if failures.met_infinite_derivative(self._problem.sweeps):
            warnings.warn(failures.INFINITE_DERIVATIVE, stacklevel=2)
        return trajectory.value.objective, gradient.reshape(np.shape(policy))

    def _read(self, policy: Floats) -> Floats:
        with together(self._problem.space.comm):
            if not self._is_open:
                raise InputError("this Functional is closed. Use it inside its `with` block.")
            controls = as_policy(self._problem, policy)
        return controls * self._problem.admissible.inside if self._is_regional else controls

    def _unused_array(self, shape: tuple[int, ...]) -> Floats:
        """An earlier gradient that the caller has dropped, since fresh memory is slow to touch."""
        probe = [np.empty(0)]
        for index in range(len(self._gradients)):
            if sys.getrefcount(self._gradients[index]) == sys.getrefcount(probe[0]):
                return self._gradients[index]
        self._gradients = [*self._gradients[-1:], np.empty(shape)]
        return self._gradients[-1]
