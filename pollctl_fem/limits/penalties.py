"""A problem under limits: the augmented Lagrangian of Rockafellar (1974) for inequalities.

With e the excess of an amount over its bound, a multiplier μ ≥ 0 and a penalty parameter r > 0:

    price = max(0, μ + r e)        penalty = (price² − μ²) / (2 r)

At each point, the Hamiltonian is charged that penalty. On an integral, the price is known only
after a sweep forward, and the charge is the price times the amount, which has the same derivatives.
By Jensen's inequality, r × the measure of the integral bounds the curvature that this leaves out.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.limits.multipliers import Limit, LimitSymbols
from pollctl_fem.model import formulas
from pollctl_fem.model.mistakes import explain_depth
from pollctl_fem.model.overflow import without_overflow
from pollctl_fem.model.symbols import (
    Expr,
    Numbers,
    Symbol,
    Symbols,
    derivative,
    field,
    names_in,
    scalar,
    ufl,
)
from pollctl_fem.native.codegen import Specification, compile_loops, density
from pollctl_fem.native.loops import Function
from pollctl_fem.native.march import march
from pollctl_fem.optimize.objective import Value
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario import declaration, governing, names
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.sweeps.discrete import DiscreteModel, Term
from pollctl_fem.sweeps.scheme import DT
from pollctl_fem.sweeps.trajectory import Payoff, Trajectory

_PERSISTENCE, _MOST_PERSISTENCE = scalar("the persistence"), 40  # see `_hidden_curvature`
_AMOUNT = field("the amount")


@dataclass(frozen=True)
class Charge(Term):
    """What a limit adds to the Hamiltonian. Its `amount` is 0 where and when it does not apply."""

    amount: Expr
    curvature: Expr  # of the penalty in the amount, where the integrand does not show it


class Penalised(Payoff):
    """The objective less the limits' penalties."""

    def __init__(self, model: DiscreteModel, limits: list[Limit]) -> None:
        super().__init__(model)
        self.limits, self.persistence = limits, np.ones(1)

    def value(self, sums: Floats, first: int = 0, end: int | None = None) -> Value:
        penalties = sum(limit.penalties(self.column(limit, sums)) for limit in self.limits)
        penalty = float(self.model.scheme.integral(np.asarray(penalties)[first:end]))
        return replace(super().value(sums, first, end), penalty=penalty)

    def linearise(self, sums: Floats) -> None:
        for limit in self.limits:
            limit.set_prices(self.column(limit, sums))
        growth = max(limit.growth for limit in self.limits)
        self.persistence[0] = min(growth**0.5, _MOST_PERSISTENCE)

    def uncertainty(self, first: int = 0) -> float:
        return sum(limit.uncertainty(first) for limit in self.limits)

    def column(self, limit: Limit, sums: Floats) -> Floats:
        """At each time: the penalty of a limit at each point, or else the amount."""
        return sums[:, self.model.columns[_column(limit.name)], None]


def under_limits(problem: Problem) -> Problem:
    model, reader, times = problem.model, problem.discretisation.reader, problem.scheme.times
    numbers, data = Numbers("limit number"), dict(problem.data)
    discount = problem.declaration.discount.value
    with explain_depth():
        amounts = _amounts(problem, numbers)
    limits, charges, at_horizon = [], [], []
    for declared in problem.declaration.limits:
        of = amounts[declared.name]
        is_on_states = _is_on_states(declared, names_in(of), problem.declaration)
        region = reader.region(declared.region)
        limits.append(Limit(declared, is_on_states, problem.space, region, times, discount))
        charges.append(_charge(declared, of, model))
        data |= limits[-1].arrays()
        if is_on_states:
            at_horizon.append(replace(charges[-1], weight=DT * charges[-1].weight))
            for name in sorted(names_in(of).intersection(model.forms.parameters)):
                setting = problem.declaration.parameters[name]
                data[model.forms.parameters[name]] = reader.field(setting, times)

    model = replace(
        model,
        running=[*model.running, *charges],
        final=[*model.final, *at_horizon],
        hidden_curvature=functools.partial(_hidden_curvature, model, charges),
    )
    payoff = Penalised(model, limits)
    data |= {symbol: np.array([value]) for symbol, value in numbers.values.items()}
    data[_PERSISTENCE] = payoff.persistence
    return replace(problem, model=model, data=data, payoff=payoff)


def limits_of(problem: Problem) -> list[Limit]:
    assert isinstance(problem.payoff, Penalised)
    return problem.payoff.limits


def amounts_of(problem: Problem, limit: Limit, trajectory: Trajectory) -> Floats:
    """What the limit is of, at each time, and at each node if it holds at each point."""
    assert isinstance(problem.payoff, Penalised)
    if not limit.is_pointwise:
        return problem.payoff.column(limit, trajectory.sums)
    loop = problem.model.compiled(_amount_loops, problem.space.comm)[_column(limit.name)]
    amounts = np.zeros_like(limit.multiplier)
    bound = loop.bind(problem.sweeps.along(trajectory) | {_AMOUNT: amounts})
    march([bound], range(problem.scheme.steps + limit.is_on_states))
    return amounts


def fields_held(declared: Declaration) -> int:
    """The start is kept for a second search. A limit at each point has its multiplier, the best
    run's and the amounts, and NumPy makes three more fields on the way."""
    pointwise = len(declared.layout.prices)
    return len(declared.controls) * bool(declared.limits) + 3 * pointwise + 3 * bool(pointwise)


def _column(name: str) -> str:
    return f"limits.{name}"


def _amounts(problem: Problem, numbers: Numbers) -> dict[str, Expr]:
    """What each limit is of. It may use the scenario's definitions."""
    scenario, arithmetic = problem.setup.scenario, formulas.operations(numbers)
    known, found = dict(problem.model.forms.quantities), {}
    if scenario.definitions:
        for key, formula in names.formulas(scenario).items():
            if key.startswith("definitions."):
                known[key.removeprefix("definitions.")] = formula.evaluate(known, arithmetic)
    for limit in problem.declaration.limits:
        value = governing.formula(limit, problem.declaration, scenario).evaluate(known, arithmetic)
        found[limit.name] = without_overflow(ufl.as_ufl(value))
    return found


def _is_on_states(limit: declaration.Limit, used: set[str], declared: Declaration) -> bool:
    """Such a limit holds from the first step's end to the horizon, and others a step earlier."""
    if spillovers := used.intersection(declared.spillover_names):
        raise InputError(
            f"limits.{limit.name}.of uses the spillover {min(spillovers)!r}. Limit its source, or "
            "a state."
        )
    if used.isdisjoint([*declared.state_names, *declared.control_names]):
        raise InputError(f"limits.{limit.name}.of depends on no state and no control. Use one.")
    return used.isdisjoint(declared.control_names) and limit.over != "space and time"


def _charge(limit: declaration.Limit, of: Expr, model: DiscreteModel) -> Charge:
    own, column = LimitSymbols(limit.name), _column(limit.name)
    applies = own.region * own.in_force > 0
    if limit.over == "space and time":
        of = model.scheme.mean(model.forms, of)
    amount, label = ufl.conditional(applies, of, 0), f"{column}.of"
    if limit.over != "each point":
        return Charge(column, label, -limit.sign * own.price, amount, amount, own.curvature)
    mu, r, excess = own.multiplier, own.penalty_parameter, limit.sign * (of - own.bound)
    when_slack, when_priced = -(mu / r) * mu / 2, (mu + r * excess / 2) * excess
    penalty = ufl.conditional(mu + r * excess <= 0, when_slack, when_priced)
    return Charge(column, label, -1, ufl.conditional(applies, penalty, 0), amount, ufl.zero())


def _hidden_curvature(
    model: DiscreteModel, charges: Sequence[Charge], curvatures: Symbols, a: Symbol, b: Symbol
) -> Expr:
    """That of the integrals, and what a penalty's curvature P sends back through the kernels.

    A source goes on adding to a state for many steps, which a P with no cross terms does not see.
    The persistence stands in for that.
    """
    forms, total = model.forms, ufl.zero()
    for charge in charges:
        total += charge.curvature * derivative(charge.amount, a) * derivative(charge.amount, b)
    for name, source in forms.sources.items():
        sent = model.received_of_one[name] ** 2 * derivative(source, a) * derivative(source, b)
        for state, rate in forms.rates.items():
            felt = curvatures[state] * derivative(rate, forms.spillovers[name]) ** 2
            total += _PERSISTENCE * DT * felt * sent
    return total


def _amount_loops(model: DiscreteModel) -> dict[str, Function]:
    charges = [term for term in model.running if isinstance(term, Charge)]
    loops = []
    for index, charge in enumerate(charges):
        loops.append(Specification(f"amount_{index}", {_AMOUNT: density(charge.amount)}))
    return dict(zip((charge.name for charge in charges), compile_loops(*loops), strict=True))
