"""The model of Aniţa, Capasso and Scacchi (arXiv:2510.27393).

    k_t = d1 Δk + A F / g(p) − (δ1 + c) k          F = f((1 − τ) k)
    p_t = d2 Δp + ∫ φ(x', x) θ F(x') dx' − (δ2 + ξ) p + source

    maximise ∫∫ e^(−ρt) (c k − β0 p − β1 τ k − β2 ξ p) + σ e^(−ρT) ∫ k(T)

scenario/paper.py declares its quantities, with their bounds and their keys. Either state may have
any transport of model/transport.py in place of its diffusion.
"""

import copy
from collections.abc import Mapping

from pollctl_fem.model.symbols import Expr, ufl
from pollctl_fem.model.system import Equations, System


class Model:
    """The paper's functions. Override any of them in a subclass, and pass that to `solve`.

    They take and return UFL expressions. For other states or controls, subclass `System`.

    Attributes:
        alpha1, alpha2, gamma, chi, delta1, delta2, theta, beta0, beta1, beta2, rho, sigma: the
            scenario's coefficients, each a number or a field.
        x, y, t: the place and the time.
    """

    alpha1: Expr
    alpha2: Expr
    gamma: Expr
    chi: Expr
    beta0: Expr
    beta1: Expr
    beta2: Expr
    sigma: Expr

    def production(self, r: Expr) -> Expr:
        """f(r), from the capital r that the tax leaves."""
        return self.alpha1 * r**self.gamma / (1 + self.alpha2 * r**self.gamma)

    def damage(self, p: Expr) -> Expr:
        """g(p), by which pollution divides production."""
        return 1 + self.chi * p**2

    def utility(self, c: Expr, k: Expr) -> Expr:
        """Of consuming capital k at the rate c."""
        return c * k

    def pollution_cost(self, p: Expr) -> Expr:
        """Of living with the pollution p."""
        return self.beta0 * p

    def tax_cost(self, tau: Expr, k: Expr) -> Expr:
        """Of taxing capital k at the rate τ."""
        return self.beta1 * tau * k

    def abatement_cost(self, xi: Expr, p: Expr) -> Expr:
        """Of removing pollution p at the rate ξ."""
        return self.beta2 * xi * p

    def salvage(self, k: Expr) -> Expr:
        """The worth of the capital left at the horizon."""
        return self.sigma * k


class Paper(System):
    """The paper's equations, around the functions of a `Model`."""

    def __init__(self, functions: Model) -> None:
        self.functions = functions

    def equations(
        self, k: Expr, p: Expr, c: Expr, tau: Expr, xi: Expr, received: Expr, A: Expr, **rest: Expr
    ) -> Equations:
        source = rest.pop("source", 0)
        model = with_attributes(self.functions, rest)
        delta1, delta2, theta = rest["delta1"], rest["delta2"], rest["theta"]

        # Capital can undershoot zero a little on stretched or obtuse cells; r^γ must survive.
        r = (1 - tau) * k
        F = model.production(ufl.conditional(r < 0, 0, r))

        return Equations(
            rates={
                "k": A * F / model.damage(p) - (delta1 + c) * k,
                "p": received + source - (delta2 + xi) * p,
            },
            sources={"received": theta * F},
            gains={"consumption": model.utility(c, k)},
            costs={
                "pollution": model.pollution_cost(p),
                "tax": model.tax_cost(tau, k),
                "abatement": model.abatement_cost(xi, p),
            },
            final=model.salvage(k),
        )

    def _totals(self, quantities: Mapping[str, Expr]) -> Mapping[str, Expr]:
        k, p, c, tau, xi = (quantities[name] for name in ("k", "p", "c", "tau", "xi"))
        return {
            "capital": k,
            "pollution": p,
            "consumption": c * k,
            "tax": tau * k,
            "abatement": xi * p,
        }


def with_attributes(model: Model, attributes: Mapping[str, Expr]) -> Model:
    """A copy of the model that knows the numbers, the place and the time."""
    bound = copy.copy(model)
    vars(bound).update(attributes)
    return bound
