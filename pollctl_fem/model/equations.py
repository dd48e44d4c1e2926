"""The model of Aniţa, Capasso and Scacchi (arXiv:2510.27393), written once.

    k_t = d1 Δk + A F / g(p) − (δ1 + c) k          F = f((1 − τ) k)
    p_t = d2 Δp + ∫ φ(x', x) θ F(x') dx' − (δ2 + ξ) p

    maximise ∫∫ e^(−ρt) (c k − β0 p − β1 τ k − β2 ξ p) + σ e^(−ρT) ∫ k(T)

The adjoint, the gradient and the compiled loops are all derived from this file.
"""

import copy
from collections.abc import Mapping
from typing import Any

from pollctl_fem import libraries

with libraries.explain_missing_dolfinx():
    import ufl
    from ufl import exp, grad, inner

Expr = Any
Form = Any

# Each scalar of the equations, and the scenario key that gives its value.
PARAMETERS = {
    "delta1": "capital.depreciation",
    "alpha1": "production.alpha1",
    "alpha2": "production.alpha2",
    "gamma": "production.gamma",
    "chi": "production.damage",
    "delta2": "pollution.decay",
    "theta": "pollution.emission",
    "beta0": "objective.pollution_cost",
    "beta1": "objective.tax_cost",
    "beta2": "objective.abatement_cost",
    "rho": "objective.discount",
    "sigma": "objective.salvage",
}


class Model:
    """The paper's functions. Override any of them in a subclass, and pass that to `solve`.

    They take and return UFL expressions. The scenario's scalars are attributes, named as in
    `PARAMETERS`, and so are the place `x`, `y` and the time `t`.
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
        return self.beta0 * p

    def tax_cost(self, tau: Expr, k: Expr) -> Expr:
        return self.beta1 * tau * k

    def abatement_cost(self, xi: Expr, p: Expr) -> Expr:
        return self.beta2 * xi * p

    def salvage(self, k: Expr) -> Expr:
        """The worth of the capital left at the horizon."""
        return self.sigma * k


class Equations:
    """The forms of one time step, in the given coefficients.

    A step solves (mass + dt d stiffness) new = step(old), for each state. `dx` is the vertex
    rule, which lumps the mass. The kernel turns `emission` into the coefficient `received`.
    """

    def __init__(self, model: Model, symbols: Mapping[str, Expr], dx: Any) -> None:
        self.symbols, self.dx = symbols, dx
        self.model = model = with_symbols(model, symbols)
        k, p, c, tau, xi = (symbols[name] for name in ("k", "p", "c", "tau", "xi"))
        A, received = symbols["A"], symbols["received"]
        delta1, delta2, theta = symbols["delta1"], symbols["delta2"], symbols["theta"]
        discount = exp(-symbols["rho"] * symbols["t"])

        # Capital can undershoot zero a little on stretched or obtuse cells; r^γ must survive.
        F = model.production(ufl.conditional(ufl.lt((1 - tau) * k, 0), 0, (1 - tau) * k))

        self.reactions = {
            "k": A * F / model.damage(p) - (delta1 + c) * k,
            "p": received - (delta2 + xi) * p,
        }
        self.source = theta * F
        self.terms = {
            "consumption": discount * model.utility(c, k) * dx,
            "pollution": discount * model.pollution_cost(p) * dx,
            "tax": discount * model.tax_cost(tau, k) * dx,
            "abatement": discount * model.abatement_cost(xi, p) * dx,
        }
        self.salvage = discount * model.salvage(k) * dx

    def payoff(self) -> Form:
        terms = self.terms
        return terms["consumption"] - terms["pollution"] - terms["tax"] - terms["abatement"]

    def step(self, state: str, v: Expr) -> Form:
        return (self.symbols[state] + self.symbols["dt"] * self.reactions[state]) * v * self.dx

    def emission(self, v: Expr) -> Form:
        return self.source * v * self.dx


def with_symbols(model: Model, symbols: Mapping[str, Expr]) -> Model:
    """A copy of the model that has the scalars, the place and the time as attributes."""
    bound = copy.copy(model)
    vars(bound).update({name: symbols[name] for name in (*PARAMETERS, "x", "y", "t")})
    return bound


def mass(v: Expr, dx: Any) -> Form:
    """The diagonal of the lumped mass matrix."""
    return v * dx


def stiffness(u: Expr, v: Expr) -> Form:
    """Exact on intervals, triangles and parallelograms. No flux crosses the boundary."""
    return inner(grad(u), grad(v)) * ufl.dx(metadata={"quadrature_degree": 3})
