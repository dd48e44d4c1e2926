"""The forms by which a state moves, for x_t + ∇·(v x − d ∇x) = rate.

With w the test function, the sum of the bilinear ones is the matrix K of model/forms.py. No form
over the cells changes the total of the state, since ∇w is 0 for w = 1. So the border is closed,
except where `leaving` and `entering` are added.
"""

from pollctl_fem.model.symbols import Expr, Form, ufl

# Exact on intervals, triangles and parallelograms.
_RULE = {"quadrature_degree": 3}


def diffusion(x: Expr, w: Expr, d: Expr) -> Form:
    return d * ufl.inner(ufl.grad(x), ufl.grad(w)) * ufl.dx(metadata=_RULE)


def advection(x: Expr, w: Expr, v: Expr) -> Form:
    return -x * ufl.dot(v, ufl.grad(w)) * ufl.dx(metadata=_RULE)


def leaving(w: Expr, outward: Expr, exchange: Expr, ds: Expr) -> Form:
    """The diagonal that an open border adds to K, lumped like the mass. `outward` is v·n."""
    return (ufl.max_value(outward, 0) + exchange) * w * ds(metadata=_RULE)


def entering(w: Expr, outward: Expr, exchange: Expr, outside: Expr, ds: Expr) -> Form:
    """The inflow b through an open border, beyond which the state is `outside`."""
    return (ufl.max_value(-outward, 0) + exchange) * outside * w * ds(metadata=_RULE)


def coordinates(domain: Expr, dim: int) -> dict[str, Expr]:
    """For a system's own form. On an interval, y is 0."""
    place = ufl.SpatialCoordinate(domain)
    return {"x": place[0], "y": place[1] if dim == 2 else ufl.zero()}
