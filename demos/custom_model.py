"""Your own equations: a concave utility and a quadratic cost of abatement.

The adjoint, the optimiser and the compiled loops follow from these few lines of UFL. Unlike the
paper's linear payoff, this one has an optimum strictly between the bounds.

    ./run mpirun -n 2 python demos/custom_model.py
"""

import ufl
from ufl.core.expr import Expr

import pollctl_fem as pc


class DiminishingReturns(pc.Model):
    def utility(self, c: Expr, k: Expr) -> Expr:
        return ufl.ln(1 + 20 * c * k) / 4

    def abatement_cost(self, xi: Expr, p: Expr) -> Expr:
        return self.beta2 * xi**2 * p


scenario = pc.Scenario.load("productive", {"objective.abatement_cost": 5, "objective.salvage": 1})

if not pc.check(scenario, model=DiminishingReturns)["passed"]:
    raise SystemExit("the gradient failed its Taylor test")

result = pc.solve(scenario, model=DiminishingReturns)
result.save("results/custom_model")
result.plot("results/custom_model/overview.png")
