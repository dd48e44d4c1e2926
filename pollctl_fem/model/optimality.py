"""What an optimiser needs of the gradient, as forms, so that one loop computes it all."""

import ufl
from ufl import max_value
from ufl.algorithms import expand_derivatives

from pollctl_fem.model.adjoint import CONTROLS, derivative
from pollctl_fem.model.equations import Equations, Expr

PREVIOUS = tuple(f"previous_{u}" for u in CONTROLS)


def first_order(equations: Equations) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The gradient confined to the region; and the gap, and the slopes along the last move."""
    symbols = equations.symbols
    g = {}
    for u in CONTROLS:
        parts = expand_derivatives(derivative(equations, u, ufl.as_ufl(1.0))).integrals()
        slope = sum(part.integrand() for part in parts) + 0 * symbols[u]
        g[u] = slope if u == "c" else ufl.conditional(ufl.gt(symbols["inside"], 0), slope, 0)

    best = symbols["cap"] * max_value(0, max_value(g["c"], g["tau"]))
    best += symbols["top"] * max_value(0, g["xi"])
    along = {u: g[u] * (symbols[u] - symbols[f"previous_{u}"]) for u in CONTROLS}
    return g, {
        "along_triangle": along["c"] + along["tau"],
        "along_interval": along["xi"],
        "gap": best - sum(g[u] * symbols[u] for u in CONTROLS),
    }
