"""Round off the formulas' kinks, by the method of multipliers (Bertsekas 1977).

A formula that is f where z > 0 and g where z < 0, with f − g = s z nearby, becomes

    g + v (f − g) − s w (v − y)² / 2        v = y + z / w, cut off at 0 and 1

This has a continuous derivative. After a round the multiplier y becomes v, and the width w may
shrink. Where the best policy holds z at 0, y tends to the share of each branch's derivative that
the optimum has, so w need not tend to 0. Results have the formulas' own values, and these
derivatives.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import (
    Expr,
    clip,
    derivative,
    field,
    frozen,
    is_zero,
    scalar,
    substitute,
    ufl,
)
from pollctl_fem.native.loops import Arrays
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.problem import Problem
from pollctl_fem.relaxed.relaxation import Multipliers, Relaxation, Review
from pollctl_fem.smoothing.jumps import Crossing
from pollctl_fem.smoothing.switches import Switch, movers, rewritten
from pollctl_fem.sweeps.adjoint import finite
from pollctl_fem.sweeps.discrete import DiscreteModel, discretise
from pollctl_fem.sweeps.probes import Probe
from pollctl_fem.sweeps.trajectory import Payoff, Trajectory

IS_EXACT = scalar("kinks have their values")
FIRST_WIDTH = 1.0  # relative to the usual z
ALLOWANCE = 10  # by how many tolerances the rounding may change the objective


def with_rounded_kinks(problem: Problem) -> Problem:
    """It must be the first wrapper, since it makes the discrete model anew."""
    if not problem.model.derived(_count):
        return problem
    rounding = _Rounding(problem.model.forms)
    forms = problem.model.forms.rewritten(rounding)
    forms.staged = [own for index in range(len(rounding.switches)) for own in _symbols(index)]
    model = discretise(forms, problem.scheme)
    kinks = Kinks(problem, model, rounding.switches)
    data = {**problem.data, **kinks.arrays()}
    return replace(problem, model=model, data=data, payoff=Payoff(model), relaxations=(kinks,))


def fields_held(model: DiscreteModel) -> int:
    """Each kink has its multiplier and the best run's, and a review makes three more."""
    return 5 * model.derived(_count) * len(model.scheme.points(model.forms))


def _count(model: DiscreteModel) -> int:
    rounding = _Rounding(model.forms)
    model.forms.rewritten(rounding)
    return len(rounding.switches)


class _Rounding:
    def __init__(self, forms: Forms) -> None:
        self._movers = movers(forms)
        self.switches: list[Switch] = []
        self._known: dict[Any, Expr] = {}

    def __call__(self, formula: Expr) -> Expr:
        return rewritten(formula, self._movers, self._rounded, self._known)

    def _rounded(self, switch: Switch) -> Expr:
        z, f, g = switch.z, switch.above, switch.below
        steepness = size = ufl.zero()
        for mover in self._movers.values():
            steepness += derivative(f - g, mover) * derivative(z, mover)
            size += derivative(z, mover) ** 2
        if is_zero(steepness):  # a plain jump
            return switch.exact
        s = _factor(switch) if switch.is_continuous else frozen(finite(steepness / size))
        y, w = _symbols(len(self.switches))
        self.switches.append(switch)
        v = clip(y + z / w, 0, 1)
        mixed = ufl.conditional(v <= 0, g, ufl.conditional(v >= 1, f, g + v * (f - g)))
        smooth = mixed - s * w * (v - y) ** 2 / 2
        is_usable = ufl.And(w > 0, abs(smooth) < 1e308)  # a branch may be undefined
        rounded = smooth + IS_EXACT * frozen(switch.exact - smooth)
        return ufl.conditional(is_usable, rounded, switch.exact)


def _factor(switch: Switch) -> float:
    """s, of abs, max or min."""
    if isinstance(switch.exact, ufl.classes.Abs):
        return 2
    return 1 if isinstance(switch.exact, ufl.classes.MaxValue) else -1


def _symbols(index: int) -> tuple[Expr, Expr]:
    return field(f"multiplier of kink {index}"), scalar(f"width of kink {index}")


class _Columns:
    """One for each switch at each stage of a step. Making them calls the compiler."""

    def __init__(self, model: DiscreteModel, switches: Sequence[Switch]) -> None:
        self.symbols, in_step = [], []  # y and w, and z
        stages = model.scheme.stages(model.forms)
        for (index, switch), (_, values) in itertools.product(enumerate(switches), stages):
            self.symbols.append([values.get(own, own) for own in _symbols(index)])
            in_step.append(substitute(switch.z, values))
        self.in_step = Probe(in_step)
        self.at_horizon = Probe([switch.z for switch in switches for _ in stages])
        self.crossings = []  # of the switches that may be jumps, with their columns
        for index, switch in enumerate(switches):
            if not switch.is_continuous:
                columns = slice(index * len(stages), (index + 1) * len(stages))
                self.crossings.append((columns, Crossing(switch.z, switch.exact, model.forms)))


@dataclass(frozen=True)
class _Sample:
    sides: Floats  # 1 where z > 0, and else 0
    sizes: Floats  # the mean of each |z|, or 0 for a switch that jumps


class Kinks(Relaxation):
    """Its level is 1/w in units of its magnitude, the usual size of each z."""

    is_pointwise = True

    def __init__(self, problem: Problem, model: DiscreteModel, switches: Sequence[Switch]) -> None:
        self._columns = root_first(problem.space.comm, lambda: _Columns(model, switches))
        count = len(self._columns.symbols)
        super().__init__(np.zeros((problem.scheme.steps + 1, count, len(problem.space.weights))))
        self._widths, self._is_exact = np.zeros((count, 1)), np.zeros(1)
        self._mismatch = np.inf  # what the rounding changed the objective by, at the last review

    def arrays(self) -> Arrays:
        found = {IS_EXACT: self._is_exact}
        for index, (y, w) in enumerate(self._columns.symbols):
            found |= {y: self.multiplier[:, index], w: self._widths[index]}
        return found

    def sample(self, problem: Problem, trajectory: Trajectory) -> _Sample:
        space, z = problem.space, self._margins(problem, trajectory)
        sizes = space.sum(np.abs(z).mean(axis=0) @ space.weights)
        sizes /= space.integral(np.ones_like(space.weights))
        for columns, crossing in self._columns.crossings:
            if crossing.jumps(problem, trajectory):
                sizes[columns] = 0
        return _Sample((z > 0).astype(float), sizes)

    def begin(self, samples: Sequence[_Sample], scale: float) -> None:
        sizes = np.where(samples[0].sizes > 0, samples[0].sizes, samples[-1].sizes)
        self.adopt(Multipliers(samples[0].sides, 1 / FIRST_WIDTH, 1.0, sizes))
        self._mismatch = scale

    def adopt(self, other: Multipliers) -> None:
        super().adopt(other)
        self._widths[:, 0] = self.magnitude / self.level if self.has_penalty else 0
        self._is_exact[0] = 0

    def review(self, problem: Problem, trajectory: Trajectory) -> Review:
        z = self._margins(problem, trajectory)
        shares = np.clip(self.multiplier + z / np.where(self._widths > 0, self._widths, 1), 0, 1)
        self._is_exact[0] = 1
        exact = problem.objective.attempt(trajectory.policy).value
        self._is_exact[0] = 0
        self._mismatch = abs(exact.objective - trajectory.value.objective)
        tolerated = ALLOWANCE * problem.setup.scenario.optimizer.tolerance * trajectory.value.scale
        return Review(self._mismatch / tolerated if self._mismatch else 0.0, shares)

    def pending_change(self, problem: Problem, trajectory: Trajectory) -> float:
        return min(self._mismatch, trajectory.value.scale) / 10

    def finish(self) -> bool:
        self._is_exact[0] = 1
        return True

    def _margins(self, problem: Problem, trajectory: Trajectory) -> Floats:
        """Each z. At the horizon, the controls and all else that has no value there keep theirs."""
        probes, steps = self._columns, problem.scheme.steps
        arrays = problem.sweeps.along(trajectory)
        latest = {symbol: own[-1] if own.ndim == 2 else own for symbol, own in arrays.items()}
        return np.nan_to_num([*probes.in_step.over(arrays, steps), probes.at_horizon.at(latest, 0)])
