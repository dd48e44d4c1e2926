"""The named outputs and the spillovers of a trajectory. Collective.

An output of states and data has a value at each time. One that uses a control or a spillover has
one in each step, and keeps its last at the horizon.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pollctl_fem.analysis.worths import emissions
from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Expr, field, scalar
from pollctl_fem.native.codegen import Specification, compile_loops, density, total
from pollctl_fem.native.loops import Arrays, Stage, rows
from pollctl_fem.native.march import march
from pollctl_fem.problem.problem import Problem
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.probes import Probe


@dataclass(frozen=True)
class Course:
    """One output."""

    path: Floats  # at each time
    steps: Floats  # its mean in each saved step: (steps, the whole and then each zone)
    weights: Floats | None = None  # the integrals of its weight, in the same shape

    def facts(self, zones: list[str]) -> dict[str, Any]:
        """For summary.json, which has null for what is undefined."""
        last = len(self.steps)
        values = [self.path[0], self.path[last], *self.steps.mean(axis=0)]
        first, final, mean, *by_zone = (float(v) if np.isfinite(v) else None for v in values)
        found = {"first": first, "last": final, "mean": mean}
        return found | {"zones": dict(zip(zones, by_zone, strict=True))} if zones else found


class _Integrals:
    """A loop that writes some expressions at the nodes, and their integrals."""

    def __init__(self, expressions: list[Expr]) -> None:
        self._values = [field(f"integrand {row}") for row in range(len(expressions))]
        self._sums = [scalar(f"integral {row}") for row in range(len(expressions))]
        outputs = dict(zip(self._values, map(density, expressions), strict=True))
        outputs |= dict(zip(self._sums, map(total, expressions), strict=True))
        [self._loop] = compile_loops(Specification("integrals", outputs))

    def over(self, problem: Problem, arrays: Arrays, steps: int) -> Floats:
        """(steps, expressions, the whole and then each zone)."""
        space, zones = problem.space, problem.discretisation.reader.zones
        values = np.zeros((len(self._values), len(space.weights)))
        sums = np.zeros((steps, len(values), 1 + (len(zones.names) if zones else 0)))
        outputs = rows(self._values, values) | rows(self._sums, sums[..., :1])
        stages: list[Stage] = [self._loop.bind({**arrays, **outputs})]
        if zones:
            stages.append(
                lambda n: np.copyto(sums[n, :, 1:], (zones.shares @ (values * space.weights).T).T)
            )
        march(stages, range(steps))
        return space.sum(sums)


def _loops(model: DiscreteModel) -> tuple[_Integrals, _Integrals | None]:
    """Of all the outputs' means over a step, and of those that have a value at each instant."""
    in_steps, at_instants = [], []
    for output in model.forms.declaration.outputs:
        own = model.forms.output(output.name)
        in_steps += [model.scheme.mean(model.forms, one) for one in own]
        at_instants += own if model.forms.holds_at_instants(*own) else []
    return _Integrals(in_steps), _Integrals(at_instants) if at_instants else None


def courses(problem: Problem, arrays: Arrays) -> dict[str, Course]:
    """`arrays` must have the links' history."""
    model, saved, steps = (
        problem.setup.model,
        problem.discretisation.time.steps,
        problem.scheme.steps,
    )
    if not problem.declaration.outputs:
        return {}
    of_steps, of_instants = model.compiled(_loops, problem.space.comm)
    in_steps = iter(of_steps.over(problem, arrays, steps).swapaxes(0, 1))
    at_instants = iter(
        of_instants.over(problem, arrays, steps + 1).swapaxes(0, 1) if of_instants else ()
    )
    found = {}
    for output in problem.declaration.outputs:
        own = model.forms.output(output.name)
        parts = [next(in_steps) for _ in own]
        means = _ratio(*parts)
        path = np.append(means[:, 0], means[-1, 0])
        if model.forms.holds_at_instants(*own):
            path = _ratio(*(next(at_instants) for _ in own))[:, 0]
        found[output.name] = Course(
            path, means[:saved], parts[1][:saved] if output.weight else None
        )
    return found


def of_social_cost(problem: Problem, arrays: Arrays, costs: Floats, name: str) -> Course:
    """The mean of some costs, by where that quantity is emitted, or by area where it is not."""
    space, zones = problem.space, problem.discretisation.reader.zones
    sums = np.zeros((len(costs), 4, 1 + (len(zones.names) if zones else 0)))
    for step, own in enumerate(costs):
        fed = emissions(problem, arrays, step)[name]
        parts = (
            np.array([np.where(fed > 0, fed * own, 0), fed, own, np.ones_like(own)]) * space.weights
        )
        sums[step, :, 0] = parts.sum(axis=1)
        if zones:
            sums[step, :, 1:] = (zones.shares @ parts.T).T
    weighted, emitted, plain, area = space.sum(sums).swapaxes(0, 1)
    means = np.where(emitted > 0, _ratio(weighted, emitted), plain / area)
    return Course(np.append(means[:, 0], means[-1, 0]), means[: problem.discretisation.time.steps])


def spillovers(problem: Problem, arrays: Arrays) -> dict[str, Floats]:
    """The mean in each step of those that are saved."""
    names = problem.declaration.layout.spillovers
    if not names:
        return {}
    probe = problem.setup.model.compiled(_spillover_probe, problem.space.comm)
    values = probe.over(arrays, problem.discretisation.time.steps).swapaxes(0, 1)
    return {
        name: own
        for name, own in zip(problem.model.forms.spillovers, values, strict=True)
        if name in names
    }


def _spillover_probe(model: DiscreteModel) -> Probe:
    return Probe([model.scheme.mean(model.forms, own) for own in model.forms.spillovers.values()])


def _ratio(above: Floats, below: Floats | float = 1.0) -> Floats:
    with np.errstate(all="ignore"):
        return above / below
