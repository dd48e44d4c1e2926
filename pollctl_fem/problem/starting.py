"""The scenario's starting policy, and a user's array as a policy."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.problem.problem import Problem


def starting_policy(problem: Problem) -> Floats:
    """A control with no start takes the admissible value nearest to 0."""
    admissible, controls = problem.admissible, problem.declaration.controls
    policy, given = admissible.zeros(), {}
    for row, control in enumerate(controls):
        if control.start.value is not None:
            given[row] = problem.discretisation.reader.in_steps(control.start, problem.scheme)

    def write_given() -> None:
        for row, values in given.items():
            np.multiply(values, admissible.inside[row], out=policy[:, row])

    write_given()
    if len(given) < len(controls):
        admissible.project(policy, firm=list(given))
        write_given()
    keys = [control.start.key for control in controls]
    may_change = problem.setup.scenario.optimizer.method != "none"
    problem.setup.notes += admissible.adopt_start(policy, keys, may_change)
    return policy


def as_policy(problem: Problem, given: object) -> Floats:
    """A user's array in the shape of a policy, which may share its memory. Does not communicate."""
    shape = (problem.discretisation.time.steps, *problem.admissible.inside.shape)
    try:
        array = np.ascontiguousarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"a policy is an array of numbers, not a {type(given).__name__}."
        ) from None
    if array.shape not in (shape, (np.prod(shape),)):
        names = ", ".join(problem.declaration.control_names)
        raise InputError(
            f"the policy has the shape {array.shape}. It needs {shape}, or that flattened: the "
            f"steps, the controls ({names}) and this rank's nodes, as Functional.start() has them."
        )
    return array.reshape(shape)
