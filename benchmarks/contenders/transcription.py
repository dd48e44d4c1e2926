"""Any declared scenario on an interval as one nonlinear program, for IPOPT.

It is our discrete problem by another road: states and controls are unknowns, and CasADi gives exact
sparse second derivatives. A `max(z, 0)` in a formula becomes an unknown above both z and 0, so it
must enter the objective as a cost, and so must `abs`; a `min` must enter as a gain.
"""

import operator
import time
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from pollctl_fem.scenario.expressions import Expression

GAMMA = 1 - 0.5**0.5
_ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "Lt": operator.lt,
    "Gt": operator.gt,
    "ln": casadi.log,
    **{name: getattr(casadi, name) for name in ("exp", "sqrt", "sin", "cos", "tanh")},
}


@dataclass(frozen=True)
class Answer:
    objective: float
    size: float  # of its terms
    is_solved: bool
    seconds: float  # without building the program


def solve(scenario: Any, most_seconds: float = 100) -> Answer:
    return _Program(scenario).solve(most_seconds)


class _Program:
    def __init__(self, scenario: Any) -> None:
        self.scenario, self.dt = scenario, scenario.time.step
        (left, right), (cells,) = scenario.domain.interval, scenario.domain.cells
        self.x, width = np.linspace(left, right, cells + 1), (right - left) / cells
        self.weights = width * np.r_[0.5, np.ones(cells - 1), 0.5]
        differences = np.diff(np.eye(cells + 1), axis=0)
        self.laplacian = differences.T @ differences / width / self.weights[:, None]
        self.matrices, length = {}, self.dt * (1 if scenario.time.order == 1 else GAMMA)
        for name, state in scenario.states.items():
            matrix = np.eye(cells + 1) + length * state.diffusion * self.laplacian
            self.matrices[name] = casadi.sparsify(casadi.DM(matrix)), np.linalg.inv(matrix)
        self.unknowns: list[tuple[Any, Any, float, float]] = []  # with a guess and bounds
        self.constraints: list[tuple[Any, float, float]] = []
        self.terms: dict[str, Any] = {}
        self.budgets: dict[str, Any] = {}
        self._transcribe()

    def solve(self, most_seconds: float) -> Answer:
        def stacked(parts: list[Any], column: int) -> Any:
            return np.concatenate([np.broadcast_to(one[column], one[0].numel()) for one in parts])

        unknowns = casadi.vertcat(*(one[0] for one in self.unknowns))
        constraints = casadi.vertcat(*(one[0] for one in self.constraints))
        program = {"x": unknowns, "f": -sum(self.terms.values()), "g": constraints}
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0}
        options = {"print_time": False, "show_eval_warnings": False}
        options["ipopt"] = settings | {"max_cpu_time": most_seconds}
        solver = casadi.nlpsol("transcription", "ipopt", program, options)
        guess, lower, upper = (stacked(self.unknowns, column) for column in (1, 2, 3))
        least, most = (stacked(self.constraints, column) for column in (1, 2))
        began = time.perf_counter()
        found = solver(x0=guess, lbx=lower, ubx=upper, lbg=least, ubg=most)
        seconds = time.perf_counter() - began
        size = casadi.Function("size", [unknowns], [sum(map(casadi.fabs, self.terms.values()))])
        return Answer(
            -float(found["f"]), float(size(found["x"])), solver.stats()["success"], seconds
        )

    def _transcribe(self) -> None:
        scenario, steps = self.scenario, self.scenario.time.steps
        states = {x: self._value(own.initial, self._at(0)) for x, own in scenario.states.items()}
        guesses, controls = dict(states), {}
        starts = {}
        for name, control in scenario.controls.items():
            starts[name] = float(np.clip(control.start or 0, *control.bounds))
        for step in range(steps):
            controls |= self._new_controls(step, starts, controls)
            self._add_limits(step, [(1, self._at(step) | states)], on_states=True)
            data = self._at(step + (scenario.time.order - 1) / 2)
            points, states, guesses = self._step(data, states, controls, guesses, starts)
            self._add_limits(step, points, on_states=False)
            for sign, table in ((1, scenario.payoff.gains), (-1, scenario.payoff.costs)):
                for name, formula in table.items():
                    for weight, known in points:
                        self._add_term(name, sign * weight * self.dt, formula, known)
        known = self._at(steps) | states
        self._add_limits(steps, [(1, known)], on_states=True)
        self._add_term("salvage", 1, scenario.payoff.final, known)
        for name, amount in self.budgets.items():
            self._require(scenario.limits[name], amount, known)

    def _step(self, data: Any, states: Any, controls: Any, guesses: Any, starts: Any) -> Any:
        """The points of the quadrature with their weights, the new states, and their guesses."""
        both = [data | states | controls, data | guesses | starts]
        if self.scenario.time.order == 1:
            moved = [self._moved(one, [(self.dt, one)]) for one in both]
            return [(1, both[0])], *self._solved(*moved)
        sources = [self._moved(one, [(GAMMA * self.dt, one)]) for one in both]
        moved, points = [], []
        for old, source, first in zip(both, sources, self._solved(*sources), strict=True):
            later = {x: old[x] + 2 / (3 * GAMMA) * (first[x] - old[x]) for x in first}
            later = data | {name: old[name] for name in controls} | later
            points.append([(1 / 4, old), (3 / 4, later)])
            carried = {x: old[x] + (1 - GAMMA) / GAMMA * (first[x] - source[x]) for x in first}
            moved.append(self._moved(carried, [(w * self.dt, one) for w, one in points[-1]]))
        return points[0], *self._solved(*moved)

    def _moved(self, old: Any, points: Any) -> dict[str, Any]:
        states = self.scenario.states
        return {name: old[name] + self._sum(own.rate, points) for name, own in states.items()}

    def _sum(self, formula: float | str, points: Any) -> Any:
        return sum(weight * self._value(formula, known) for weight, known in points)

    def _solved(self, moved: Any, guessed: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """New unknowns for the result of the implicit half, and their guesses."""
        states, guesses = {}, {}
        for name, (matrix, inverse) in self.matrices.items():
            guesses[name] = casadi.DM(inverse @ guessed[name].full())
            states[name] = self._unknown(guesses[name].full().ravel())
            self.constraints.append((matrix @ states[name] - moved[name], 0, 0))
        return states, guesses

    def _at(self, step: float) -> dict[str, Any]:
        return {"x": casadi.DM(self.x), "t": step * self.dt}

    def _value(self, formula: float | str, known: dict[str, Any]) -> Any:
        """At each node. It adds the parameters and definitions that it needs to `known`."""
        zeros = casadi.DM.zeros(len(self.x))
        if isinstance(formula, float):
            return zeros + formula
        defined = self.scenario.parameters | self.scenario.definitions
        expression = Expression(formula, {*known, *defined})
        for name in expression.uses - known.keys():
            known[name] = self._value(defined[name], known)
        kinks = {"max": self._above, "abs": lambda a: self._above(a, -a)}
        kinks["min"] = lambda a, b: -self._above(-a, -b)
        return zeros + expression.evaluate(known, _ARITHMETIC | kinks)

    def _above(self, a: Any, b: Any) -> Any:
        if not isinstance(a - b, casadi.SX):
            return casadi.fmax(a, b)
        larger = self._unknown(np.ones(len(self.x)))
        self.constraints += [(larger - a, 0, np.inf), (larger - b, 0, np.inf)]
        return larger

    def _unknown(self, guess: Any, lower: float = -np.inf, upper: float = np.inf) -> Any:
        symbol = casadi.SX.sym("unknown", len(guess))
        self.unknowns.append((symbol, guess, lower, upper))
        return symbol

    def _new_controls(self, step: int, starts: dict[str, float], held: dict[str, Any]) -> Any:
        """Those whose period begins at this step."""
        scenario, new = self.scenario, {}
        for name, control in scenario.controls.items():
            rule = (scenario.rules or {}).get(name)
            if rule and rule.period and step % round(rule.period / self.dt):
                continue
            groups = self._groups(rule.uniform if rule else None)
            values = self._unknown(np.full(groups.max() + 1, starts[name]), *control.bounds)
            new[name] = casadi.vec(values[groups.tolist()])
        for joint in scenario.joint_bounds.values():
            if new.keys() & joint.controls:
                spent = sum((held | new)[name] for name in joint.controls)
                self.constraints.append((spent, -np.inf, joint.at_most))
        return new

    def _groups(self, uniform: str | None) -> Any:
        if uniform is None:
            return np.arange(len(self.x))
        groups = np.zeros(len(self.x), dtype=int)
        if uniform == "zones":
            for index, region in reversed(list(enumerate(self.scenario.zones.named.values()))):
                groups[self._is_in(region)] = index
        return groups

    def _is_in(self, region: str | None) -> Any:
        if region in (None, "all"):
            return np.ones(len(self.x), dtype=bool)
        return Expression(region, ["x"])(x=self.x) > 0

    def _add_term(self, name: str, weight: float, formula: Any, known: dict[str, Any]) -> None:
        weight *= np.exp(-self.scenario.objective.discount * known["t"])
        term = weight * casadi.dot(self.weights, self._value(formula, known))
        self.terms[name] = self.terms.get(name, 0) + term

    def _add_limits(self, step: int, points: Any, on_states: bool) -> None:
        scenario, begins = self.scenario, step * self.dt
        for name, limit in (scenario.limits or {}).items():
            is_summed = limit.over == "space and time"
            first, last = limit.during or (0, scenario.time.horizon)
            if is_summed or self._uses_a_control(limit.of):
                applies = not on_states and first - 1e-9 <= begins < last - 1e-9
            else:
                applies = on_states and step > 0 and first - 1e-9 <= begins <= last + 1e-9
            if not applies:
                continue
            nodes = np.flatnonzero(self._is_in(limit.region)).tolist()
            amount = self._sum(limit.of, points)[nodes]
            if limit.over != "each point":
                amount = casadi.dot(self.weights[nodes], amount)
            if is_summed:
                self.budgets[name] = self.budgets.get(name, 0) + self.dt * amount
            else:
                self._require(limit, amount, points[0][1])

    def _uses_a_control(self, formula: str) -> bool:
        scenario = self.scenario
        names = {"x", "t", *scenario.states, *scenario.controls, *scenario.parameters}
        used = Expression(formula, {*names, *scenario.definitions}).uses
        inner = [scenario.definitions[name] for name in used & scenario.definitions.keys()]
        return bool(used & scenario.controls.keys()) or any(map(self._uses_a_control, inner))

    def _require(self, limit: Any, amount: Any, known: dict[str, Any]) -> None:
        if limit.at_least is None:
            self.constraints.append((amount, -np.inf, float(self._value(limit.at_most, known)[0])))
        else:
            self.constraints.append((amount, float(self._value(limit.at_least, known)[0]), np.inf))
