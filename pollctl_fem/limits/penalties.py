"""A problem under limits: the augmented Lagrangian of Rockafellar (1974) for inequalities.

With e the excess of an amount over its bound, a multiplier μ ≥ 0 and a penalty parameter r > 0:

    price = max(0, μ + r e)        penalty = (price² − μ²) / (2 r)

At each point, the Hamiltonian is charged that penalty. On an integral, the price is known only
after a sweep forward, and the charge is the price times the amount, which has the same derivatives.
By Jensen's inequality, r × the measure of the integral bounds the curvature that this leaves out.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.limits.limit import Limit, LimitSymbols
from pollctl_fem.limits.pools import FEWEST_TO_POOL, Pool
from pollctl_fem.limits.prices import Pricing
from pollctl_fem.limits.scope import scopes
from pollctl_fem.model.symbols import (
    Expr,
    Symbol,
    Symbols,
    add_up,
    derivative,
    is_zero,
    names_in,
    scalar,
    ufl,
)
from pollctl_fem.native.loops import Arrays
from pollctl_fem.optimize.objective import Value
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario import declaration
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.sweeps.discrete import DiscreteModel, Slope, Term
from pollctl_fem.sweeps.probes import Probe
from pollctl_fem.sweeps.scheme import DT
from pollctl_fem.sweeps.trajectory import Payoff, Trajectory

_PERSISTENCE, _MOST_PERSISTENCE = scalar("the persistence"), 40  # see `_hidden_curvature`


@dataclass(frozen=True)
class Charge(Term):
    """What a limit adds to the Hamiltonian. Its `amount` is 0 where and when it does not apply."""

    amount: Expr
    curvature: Expr  # of the penalty in the amount, where the integrand does not show it


class Penalised(Payoff):
    """The objective less the limits' penalties. The pools' amounts are its own columns."""

    def __init__(self, model: DiscreteModel, limits: list[Limit], pools: list[Pool]) -> None:
        super().__init__(model)
        self.limits, self._pools, self.persistence = limits, pools, np.ones(1)
        pooled = [limit.name for limit in itertools.chain(*(pool.limits for pool in pools))]
        self.own_columns = len(pooled)
        self._columns = model.columns | {_column(x): i - len(pooled) for i, x in enumerate(pooled)}

        self._pointwise = [self._place(limit) for limit in limits if limit.is_pointwise]
        self._integrals: list[tuple[Pricing, list[int]]] = []  # each with its columns
        for limit in limits:
            if not (limit.is_pointwise or limit.name in pooled):
                self._integrals.append((limit.pricing, [self._place(limit)]))
        for pool in pools:
            self._integrals.append((pool.pricing, [self._place(limit) for limit in pool.limits]))

    def complete(self, arrays: Arrays) -> Floats:
        return np.hstack([pool.amounts(arrays) for pool in self._pools])

    def value(self, sums: Floats, first: int = 0, end: int | None = None) -> Value:
        penalties = sums[:, self._pointwise].sum(axis=1)
        for pricing, columns in self._integrals:
            penalties += pricing.penalties(sums[:, columns])
        penalty = float(self.model.scheme.integral(penalties[first:end]))
        plain = super().value(sums, first, end)
        return replace(plain, penalty=plain.penalty + penalty)

    def linearise(self, sums: Floats) -> None:
        for pricing, columns in self._integrals:
            pricing.charge(sums[:, columns])
        for pool in self._pools:
            pool.spread_prices()
        growth = max(1, *(limit.growth for limit in self.limits))
        self.persistence[0] = min(growth**0.5, _MOST_PERSISTENCE)

    def uncertainty(self, first: int = 0) -> float:
        return sum(limit.uncertainty(first) for limit in self.limits)

    def column(self, limit: Limit, sums: Floats) -> Floats:
        """At each time: the penalty of a limit at each point, or else the amount."""
        return sums[:, self._place(limit), None]

    def _place(self, limit: Limit) -> int:
        return self._columns[_column(limit.name)]


def under_limits(problem: Problem) -> Problem:
    model, data = problem.model, dict(problem.data)
    limits: list[Limit] = []
    alike: dict[tuple[str, str | None, str], list[Limit]] = {}
    for declared in problem.declaration.limits:
        own_limits = _limits(problem, declared, data)
        limits += own_limits
        alike.setdefault((declared.of, declared.weight, declared.over), []).extend(own_limits)
    charges, at_horizon, pools = [], [], []
    for group in alike.values():
        key = _column(group[0].declared.name)
        of = model.forms.further.get(f"{key}.weight", 1) * model.forms.further[f"{key}.of"]
        if not group[0].is_on_states:
            of = model.scheme.mean(model.forms, of)
        if len(group) >= FEWEST_TO_POOL and not group[0].is_pointwise:
            pools.append(Pool(group, of, problem.space))
            own = [_charge(replace(group[0].declared, sign=1), of, pools[-1].symbols)]
            data |= pools[-1].arrays()
        else:
            own = [_charge(limit.declared, of, LimitSymbols(limit.name)) for limit in group]
            for limit in group:
                data |= limit.arrays()
        charges += own
        if group[0].is_on_states:
            at_horizon += [replace(charge, weight=DT * charge.weight) for charge in own]
    model = replace(
        model,
        running=[*model.running, *charges],
        final=[*model.final, *at_horizon],
        hidden_curvature=functools.partial(_hidden_curvature, model, charges),
    )
    payoff = Penalised(model, limits, pools)
    data[_PERSISTENCE] = payoff.persistence
    relaxations = (*problem.relaxations, *limits)
    return replace(problem, model=model, data=data, payoff=payoff, relaxations=relaxations)


def limits_of(problem: Problem) -> list[Limit]:
    assert isinstance(problem.payoff, Penalised)
    return problem.payoff.limits


def amounts_of(problem: Problem, limit: Limit, trajectory: Trajectory) -> Floats:
    """What the limit is of, at each time, and at each node if it holds at each point."""
    assert isinstance(problem.payoff, Penalised)
    if not limit.is_pointwise:
        return problem.payoff.column(limit, trajectory.sums)
    probe = problem.model.compiled(_probes, problem.space.comm)[_column(limit.name)]
    amounts, steps = np.zeros_like(limit.multiplier), problem.scheme.steps + limit.is_on_states
    amounts[:steps] = probe.over(problem.sweeps.along(trajectory), steps)[:, 0]
    return amounts


def fields_held(declared: Declaration) -> int:
    """Three policies are kept for a second search. A limit at each point has its multiplier, the
    best run's and the amounts, and NumPy makes three more fields on the way."""
    pointwise = len(declared.layout.prices)
    return 3 * len(declared.controls) * bool(declared.limits) + 3 * pointwise + 3 * bool(pointwise)


def _column(name: str) -> str:
    return f"limits.{name}"


def _limits(
    problem: Problem, declared: declaration.Limit, data: dict[Symbol, Floats]
) -> list[Limit]:
    """One, or one for each zone. `data` gains the values at the horizon that they need."""
    forms, key = problem.setup.forms, _column(declared.name)
    of, weight = forms.further[f"{key}.of"], forms.further.get(f"{key}.weight", 1)
    moving = {*forms.states, *forms.controls, *forms.spillovers}
    if moving.isdisjoint(names_in(of)):
        raise InputError(f"{key}.of depends on no state and no control. Use one.")
    if used := moving & names_in(weight):
        raise InputError(
            f"{key}.weight uses {min(used)!r}, which the policy moves. Weigh by data alone, or "
            'write of = "weight * (formula - bound)" with a bound of 0.'
        )
    is_on_states = forms.holds_at_instants(of) and declared.over != "space and time"
    for name in sorted(names_in(of, weight).intersection(forms.parameters)) if is_on_states else ():
        setting = problem.declaration.parameters[name]
        data[forms.parameters[name]] = problem.discretisation.parameter(setting, to_horizon=True)
    weights = None
    if declared.weight is not None:
        steps, space = problem.scheme.steps, problem.space
        weight = weight if is_on_states else problem.scheme.mean(forms, weight)
        weights = np.zeros((steps + 1, len(space.weights)))
        probe = root_first(space.comm, lambda: Probe([weight]))
        weights[: steps + is_on_states] = probe.over(data, steps + is_on_states)[:, 0]
    parts = scopes(declared, is_on_states, weights, problem)
    return [Limit(own, scope, problem, amounts_of) for own, scope in parts]


def _charge(limit: declaration.Limit, of: Expr, own: LimitSymbols) -> Charge:
    column, counts = _column(limit.unique_name), own.region * own.in_force
    applies, label = counts > 0, f"{_column(limit.name)}.of"
    amount = ufl.conditional(applies, counts * of, 0)
    if limit.over != "each point":
        return Charge(column, label, -limit.sign * own.price, amount, amount, own.curvature)
    mu, r, excess = own.multiplier, own.penalty_parameter, limit.sign * (of - own.bound)
    when_slack, when_priced = -(mu / r) * mu / 2, (mu + r * excess / 2) * excess
    penalty = ufl.conditional(mu + r * excess <= 0, when_slack, when_priced)
    return Charge(column, label, -1, ufl.conditional(applies, penalty, 0), amount, ufl.zero())


def _hidden_curvature(
    model: DiscreteModel, charges: Sequence[Charge], curvatures: Symbols, by_a: Slope, by_b: Slope
) -> Expr:
    """That of the integrals, and what a penalty's curvature P sends back through the kernels.

    A source goes on adding to a state for many steps, which a P with no cross terms does not see.
    The persistence stands in for that.
    """
    forms, of_integrals = model.forms, []
    for charge in charges:
        of_integrals.append(charge.curvature * by_a(charge.amount) * by_b(charge.amount))
    total = add_up(of_integrals)
    for name, source in forms.sources.items():
        sent = model.received_of_one[name] ** 2 * by_a(source) * by_b(source)
        for state, rate in forms.rates.items():
            felt = curvatures[state] * derivative(rate, forms.spillovers[name]) ** 2
            total += _PERSISTENCE * DT * felt * sent
    return total


def _probes(model: DiscreteModel) -> dict[str, Probe]:
    """Of the amounts of the limits at each point."""
    charges = [term for term in model.running if isinstance(term, Charge)]
    return {charge.name: Probe([charge.amount]) for charge in charges if is_zero(charge.curvature)}
