"""Maximise the Hamiltonian at a node, over a grid of admissible controls.

The Hamiltonian is not concave in τ, so a control can be stationary and yet not the best one.
"""

from collections.abc import Mapping

import ufl

from pollctl_fem.model.adjoint import hamiltonian
from pollctl_fem.model.equations import Equations, Expr

BOUNDS = ("cap", "top")  # 1 − s and L
_LEVELS = (0, 0.25, 0.5, 0.75, 1)


def best_response(equations: Equations) -> dict[str, Expr]:
    """The best `c`, `tau` and `xi` among the present ones and the grid, and their `value`."""
    symbols = equations.symbols
    cap, top, inside = symbols["cap"], symbols["top"], symbols["inside"]
    zero = cap - cap  # UFL would fold a plain 0 into the model, and fail on ln(0)

    def rated(controls: Mapping[str, Expr]) -> dict[str, Expr]:
        form = hamiltonian(Equations(equations.model, {**symbols, **controls}, equations.dx))
        return {**controls, "value": sum(part.integrand() for part in form.integrals())}

    def better(a: dict[str, Expr], b: dict[str, Expr]) -> dict[str, Expr]:
        return {
            name: ufl.conditional(ufl.gt(b["value"], a["value"]), b[name], a[name]) for name in a
        }

    best = now = rated(
        {"c": symbols["c"], "tau": inside * symbols["tau"], "xi": inside * symbols["xi"]}
    )
    for tau in (zero + level * cap * inside for level in _LEVELS):
        for c in (zero, ufl.min_value(now["c"], cap - tau), cap - tau):
            best = better(best, rated({"c": c, "tau": tau, "xi": now["xi"]}))
    # No term holds ξ together with c or τ, so it is chosen apart.
    abating = now
    for xi in (zero + level * top * inside for level in _LEVELS):
        abating = better(abating, rated({"c": now["c"], "tau": now["tau"], "xi": xi}))
    value = best["value"] + abating["value"] - now["value"]
    return best | {"xi": abating["xi"], "value": value, "gain": value - now["value"]}
