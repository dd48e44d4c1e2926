"""How fast the rates act, to be held against the time step.

A small change of the states follows J = ∂G/∂x. A spillover r counts as if the change were the same
everywhere: it adds (∂G/∂r) (∫ φ dx') (∂source/∂x) to J.
"""

import itertools
from functools import reduce

from pollctl_fem.model.symbols import Expr, Symbol, add_up, derivative, field, is_zero, scalar, ufl
from pollctl_fem.native.codegen import Specification, density, total
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.scheme import DT

STIFFNESS, EXCESS = field("the stiffness"), scalar("excess of the stiffness")


def jacobian(model: DiscreteModel) -> dict[tuple[int, int], Expr]:
    """The entries of J that are not zero."""
    forms, entries = model.forms, {}
    for j, state in enumerate(forms.states.values()):
        changes = {state: ufl.as_ufl(1.0)}
        for name in itertools.chain(*forms.generations):
            sent = _change(forms.sources[name], changes)
            changes[forms.spillovers[name]] = model.received_of_one[name] * sent
        for i, rate in enumerate(forms.rates.values()):
            if not is_zero(entry := _change(rate, changes)):
                entries[i, j] = entry
    return dict(sorted(entries.items(), key=lambda item: item[0]))


def _change(formula: Expr, changes: dict[Symbol, Expr]) -> Expr:
    return add_up(derivative(formula, by) * change for by, change in changes.items())


def stiffness_loop(model: DiscreteModel) -> Specification:
    """Δt times a cheap estimate of J's fastest decay or rotation, and its integral above 1.

    The estimate is max(−J_ii) + Σ_(i<j) √|J_ij J_ji|.
    """
    entries = jacobian(model)
    decays = [-entry for (i, j), entry in entries.items() if i == j]
    estimate = reduce(ufl.max_value, decays, ufl.zero())
    for (i, j), entry in entries.items():
        if i < j and (j, i) in entries:
            estimate += ufl.sqrt(abs(entry * entries[j, i]))
    stiffness = DT * ufl.conditional(estimate < 1e308, estimate, 0)
    outputs = {STIFFNESS: density(stiffness), EXCESS: total(ufl.max_value(stiffness - 1, 0))}
    return Specification("stiffness", outputs, derivatives=True)
