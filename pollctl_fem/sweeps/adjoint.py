"""The exact adjoint of a discrete model, derived by UFL from its Hamiltonian.

With λ the costates at the end of the step, Φ the increments and r what the links receive:

    H = e^(−ρt) payoff + Σ λ Φ + Σ returned × source
    returned(x') = ∫ φ(x', x) ∂H/∂r (x) dx

So `returned` is what a unit sent from here is worth, wherever a link's operator φ takes it. The
costates start from ∂final/∂x at the horizon, and sweeps/scheme.py steps them back. The gradient of
the objective by a control u is ∂H/∂u. This is the discrete adjoint: see Hager (2000).
"""

from collections.abc import Iterable

from pollctl_fem.model.symbols import (
    DX,
    TEST,
    Expr,
    Form,
    add_up,
    derivative,
    is_zero,
    names_in,
    ufl,
)
from pollctl_fem.sweeps.discrete import DiscreteModel, Term
from pollctl_fem.sweeps.scheme import DT


class Adjoint:
    """Get it as `model.derived(Adjoint)`."""

    def __init__(self, model: DiscreteModel) -> None:
        self._model, forms = model, model.forms
        self.payoff, self.final_payoff = _weighted(model.running), _weighted(model.final)
        self.hamiltonian = self.payoff
        for name, costate in model.costates.items():
            self.hamiltonian += costate * model.increments[name]
        for name, returned in model.returned.items():
            self.hamiltonian += returned * model.links[name].source

        self.derivatives = {}  # of H
        for name, quantity in (forms.states | forms.controls | model.received).items():
            self.derivatives[name] = derivative(self.hamiltonian, quantity)
        self.final_derivatives = {}
        for name, state in forms.states.items():
            self.final_derivatives[name] = derivative(self.final_payoff, state)
        self.gradient = {}
        self.curvatures = {}  # −∂²H/∂u², for the controls in which H is not linear
        for name, control in forms.controls.items():
            self.gradient[name] = model.bounds.confined(name, self.derivatives[name])
            second = derivative(self.derivatives[name], control)
            if not is_zero(second):
                self.curvatures[name] = -second

        # What the derivatives need the history of: not a spillover that is merely added to rates.
        weights = names_in(*model.costates.values(), *model.returned.values(), DT)
        self.stored = []
        for name in model.links:
            if name in model.predicted or names_in(self.derivatives[name]) - weights:
                self.stored.append(name)

    def step(self, state: str) -> Form:
        """The right-hand side of a step backward."""
        costate, change = self._model.costates[state], finite(self.derivatives[state])
        return self._model.scheme.advanced(costate, change) * TEST * DX

    def terminal(self, state: str) -> Form:
        """The right-hand side that starts the adjoint."""
        return finite(self.final_derivatives[state]) * TEST * DX

    def emission(self, link: str) -> Form:
        """What the link's transpose turns into `returned`."""
        return finite(self.derivatives[link]) * TEST * DX


def _weighted(terms: Iterable[Term]) -> Expr:
    return add_up(term.weight * term.integrand for term in terms)


def _is_finite(value: Expr) -> Expr:
    return ufl.lt(abs(value), 1e308)


def finite(value: Expr) -> Expr:
    """An infinite derivative, as of k^0.35 at k = 0, counts as 0: the solve would spread it."""
    return ufl.conditional(_is_finite(value), value, 0)


def count_infinite(derivatives: Iterable[Expr]) -> Expr:
    """How many of them counted as 0 in that way, so that a note can say so."""
    count = ufl.zero()
    for value in derivatives:
        count += ufl.conditional(_is_finite(value), 0, 1)
    return count
