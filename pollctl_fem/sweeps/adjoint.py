"""The exact adjoint of the time step, derived by UFL from the Hamiltonian.

With λ the costates at the end of the step, and r the spillovers:

    H = e^(−ρt) payoff + Σ λ G + Σ returned × source
    returned(x') = ∫ φ(x', x) ∂H/∂r (x) dx

So `returned` is what a unit sent from here is worth, wherever it lands. A step backward has the
transpose of the step forward, and the gradient of the objective by a control u is ∂H/∂u:

    (M + Δt Kᵀ) λ_earlier = M (λ + Δt ∂H/∂x)        from M ∂final/∂x at the horizon
"""

from collections.abc import Iterable

from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import Expr, Form, is_zero, names_in, slope, ufl


class Adjoint:
    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        self.costates = forms.new(forms.states, "costate")
        self.returned = forms.new(forms.spillovers, "returned")
        if forms.is_game:  # each node has that of its own player
            self.returned = {r: forms.symbols.new(f"returned {r}", "field") for r in self.returned}
        self.hamiltonian = forms.payoff()
        for name, costate in self.costates.items():
            self.hamiltonian += costate * forms.rates[name]
        for name, returned in self.returned.items():
            self.hamiltonian += returned * forms.sources[name]

        quantities = {**forms.states, **forms.controls, **forms.spillovers}
        self.slopes = {name: slope(self.hamiltonian, symbol) for name, symbol in quantities.items()}
        self.final_slopes = {name: slope(forms.closing(), x) for name, x in forms.states.items()}
        self.curvatures = {}  # −∂²H/∂u², for the controls in which H is not linear
        for name, control in forms.controls.items():
            second = slope(self.slopes[name], control)
            if not is_zero(second):
                self.curvatures[name] = -second

    def step(self, state: str) -> Form:
        """The right-hand side of a step backward."""
        forms = self.forms
        return (self.costates[state] + forms.dt * finite(self.slopes[state])) * forms.v * forms.dx

    def terminal(self, state: str) -> Form:
        """The right-hand side that starts the adjoint."""
        return finite(self.final_slopes[state]) * self.forms.v * self.forms.dx

    def emission(self, spillover: str) -> Form:
        """What the kernel's transpose turns into `returned`."""
        return finite(self.slopes[spillover]) * self.forms.v * self.forms.dx

    def needs_history(self, spillover: str) -> bool:
        """Whether the derivatives use its values: not if it is merely added to some rates."""
        costates = names_in(*self.costates.values())
        return not names_in(self.slopes[spillover]) <= costates


def _is_finite(value: Expr) -> Expr:
    return ufl.lt(abs(value), 1e308)


def finite(value: Expr) -> Expr:
    """An infinite slope, as that of k^0.35 at k = 0, counts as 0: the solve would spread it."""
    return ufl.conditional(_is_finite(value), value, 0)


def count_infinite(slopes: Iterable[Expr]) -> Expr:
    """How many of the slopes counted as 0 in that way, so that a note can say so."""
    count = ufl.zero()
    for value in slopes:
        count += ufl.conditional(_is_finite(value), 0, 1)
    return count
