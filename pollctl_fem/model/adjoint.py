"""The exact adjoint of the time step, derived by UFL from the Hamiltonian.

`lambda_k` and `lambda_p` are the costates at the end of the step. `returned` is the kernel's
transpose applied to `lambda_p`: what a unit emitted here is worth, wherever it lands.
"""

import ufl

from pollctl_fem.model.equations import PARAMETERS, Equations, Expr, Form

STATES = ("k", "p")
CONTROLS = ("c", "tau", "xi")
SCALARS = (*PARAMETERS, "t", "dt")
FIELDS = (*STATES, *CONTROLS, "A", "x", "y", "received", "returned", "lambda_k", "lambda_p")


def hamiltonian(equations: Equations) -> Form:
    symbols = equations.symbols
    dynamics = sum(equations.reactions[state] * symbols[f"lambda_{state}"] for state in STATES)
    return equations.payoff() + dynamics * equations.dx + equations.emission(symbols["returned"])


def derivative(equations: Equations, name: str, v: Expr) -> Form:
    """∂H/∂name. For a control, this is the gradient of the objective."""
    return ufl.derivative(hamiltonian(equations), equations.symbols[name], v)


def curvature(equations: Equations, control: str, v: Expr) -> Form:
    """−∂²H/∂control², which scales the optimiser's steps."""
    return -ufl.derivative(
        derivative(equations, control, v), equations.symbols[control], ufl.as_ufl(1.0)
    )


def step(equations: Equations, state: str, v: Expr) -> Form:
    """The right-hand side of a step backward. Its matrix is that of the step forward."""
    carried = equations.symbols[f"lambda_{state}"] * v * equations.dx
    scaled_test = equations.symbols["dt"] * v
    return carried + derivative(equations, state, scaled_test)


def terminal(equations: Equations, name: str, v: Expr) -> Form:
    """∂(salvage)/∂name. For capital, this starts the adjoint."""
    return ufl.derivative(equations.salvage, equations.symbols[name], v)
