"""The scenario's starting policy, and what is wrong with a policy that is not admissible."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.problem.setup import Problem
from pollctl_fem.zones.grouping import Grouping

_ROUND_OFF = 1e-12


def starting_policy(problem: Problem) -> Floats:
    """A control with no start takes the admissible value nearest to 0."""
    admissible, controls = problem.admissible, problem.declaration.controls
    policy = admissible.zeros()
    given = {}
    for row, control in enumerate(controls):
        if control.start.value is not None and row not in admissible.fixed:
            given[row] = problem.field(control.start, problem.times[:-1])

    def write_given() -> None:
        for row, values in given.items():
            np.multiply(values, admissible.inside[row], out=policy[:, row])

    given |= admissible.fixed
    write_given()
    if len(given) < len(controls):
        admissible.project(policy, firm=list(given))
        write_given()
    steady = all(values.ndim == 1 for values in given.values())
    keys = [control.start.key for control in controls]
    if message := violation(problem, policy[:1] if steady else policy, keys):
        raise InputError(f"the starting policy is not admissible: {message}")
    if message := breach(problem, policy, keys):
        if problem.scenario.optimizer.method == "none":
            raise InputError(f"the starting policy cannot be evaluated: {message} Remove one.")
        problem.notes.append(f"the starting policy was averaged to fit the rules: {message}")
    return admissible.project(policy) if admissible.ruled else policy


def as_policy(problem: Problem, given: object) -> Floats:
    """A user's array in the shape of a policy, which may share its memory. Does not communicate."""
    shape = (problem.scenario.time.steps, *problem.admissible.inside.shape)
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


@dataclass(frozen=True)
class _Bound:
    """One bound, at one time step."""

    subject: str
    values: Floats
    excess: Floats
    rule: str


def violation(problem: Problem, policy: Floats, names: Sequence[str]) -> str | None:
    """The first bound that the policy breaks by more than round-off, the same on every rank.

    The message calls the controls by `names`.
    """
    space, findings = problem.space, []
    slack = _ROUND_OFF * max(1, np.abs(list(problem.layout.bounds.values())).max())
    for step, time in zip(policy, problem.times, strict=False):
        for order, bound in enumerate(_bounds(problem, step, names)):
            if not (bound.excess <= slack).all():
                excess = np.nan_to_num(bound.excess, nan=np.inf)
                node = int(excess.argmax())
                value, where = bound.values[node], f"{place(space.points[node])}, t = {time:g}"
                message = f"{bound.subject} is {value:.6g} at {where}. It must be {bound.rule}."
                findings.append((time, order, -excess[node], space.ids[node], message))
        if findings:
            break
    findings = problem.comm.allreduce(findings)
    return min(findings)[-1] if findings else None


def breach(problem: Problem, policy: Floats, names: Sequence[str]) -> str | None:
    """The first rule that the policy breaks by more than round-off, the same on every rank."""
    admissible, space = problem.admissible, problem.space
    for name, rule in problem.declaration.rules.items():
        row = problem.layout.controls.index(name)
        values, inside = policy[:, row], admissible.inside[row]
        slack = _ROUND_OFF * max(1, *np.abs(problem.layout.bounds[name]))
        if rule.fixed and space.largest(np.abs(values - inside * admissible.fixed[row])) > slack:
            return f"{names[row]} is not at the value that rules.{name} fixes."
        grouping = Grouping(space, problem.ground.zones, rule.uniform, rule.steps)
        even = np.empty_like(values)
        grouping.spread(grouping.mean_within(values, inside), inside, even)
        if space.largest(np.abs(values - even)) > slack:
            message = f"{names[row]} varies more than rules.{name} allows."
            if rule.fixed:
                raise InputError(f"{message} It is fixed there, so remove `uniform` and `period`.")
            return message
    return None


def _bounds(problem: Problem, step: Floats, names: Sequence[str]) -> Iterator[_Bound]:
    for block in problem.admissible.blocks:
        if block.at_most:
            spent = step[list(block.rows)].sum(axis=0)
            subject = " + ".join(names[row] for row in block.rows)
            yield _Bound(subject, spent, spent - block.at_most.value, f"at most {block.at_most}")
    for row, control in enumerate(problem.declaration.controls):
        values, inside = step[row], problem.admissible.inside[row] > 0
        beyond = np.maximum(control.lower.value - values, values - control.upper.value)
        between = f"between {control.lower} and {control.upper}"
        yield _Bound(names[row], values, np.where(inside, beyond, 0), between)
        outside = f"0 outside {control.region.key}"
        yield _Bound(names[row], values, np.where(inside, 0, np.abs(values)), outside)
