"""What a limit charges the Hamiltonian, by the method of multipliers.

With e the excess of an amount over its bound, a multiplier μ ≥ 0 and a stiffness r > 0:

    price = max(0, μ + r e)        penalty = (price² − μ²) / (2 r)

At each point, the charge is that penalty. On an integral, limits/multipliers.py finds the price after a
sweep forward, and the charge is the price times the amount, which has the same derivatives. By
Jensen's inequality, r × the measure of the integral bounds the curvature that this leaves out. That
is the `firmness`.
"""

from pollctl_fem.errors import InputError
from pollctl_fem.model.symbols import Expr, Symbols, names_in, ufl
from pollctl_fem.scenario.declaration import Declaration, Limit


class Charge:
    """`amount` and `charge` are 0 where and when the limit does not apply."""

    def __init__(self, limit: Limit, of: Expr, declaration: Declaration, symbols: Symbols) -> None:
        self.name, self.is_pointwise, used = limit.name, limit.over == "each point", names_in(of)
        _require_local(limit, used, declaration)
        # Such a limit holds from the first step's end to the horizon, and others a step earlier.
        self.is_on_states = used.isdisjoint(declaration.control_names)
        self.is_on_states &= limit.over != "space and time"

        def scalar(role: str) -> Expr:
            return symbols.new(f"{role} {limit.name}", "scalar")

        applies = symbols.new(f"ground of {limit.name}", "field") * scalar("in force") > 0
        self.amount = ufl.conditional(applies, of, 0)
        if self.is_pointwise:
            multiplier = symbols.new(f"multiplier {limit.name}", "field")
            excess, stiffness = limit.sign * (of - scalar("bound")), scalar("stiffness")
            binding = (multiplier + stiffness * excess / 2) * excess
            slack = -(multiplier / stiffness) * multiplier / 2
            penalty = ufl.conditional(multiplier + stiffness * excess <= 0, slack, binding)
            self.charge, self.firmness = ufl.conditional(applies, penalty, 0), ufl.zero()
        else:
            self.charge = limit.sign * scalar("price") * self.amount
            self.firmness = scalar("firmness")


def _require_local(limit: Limit, used: set[str], declaration: Declaration) -> None:
    if spillovers := used.intersection(declaration.spillover_names):
        raise InputError(
            f"limits.{limit.name}.of uses the spillover {min(spillovers)!r}. Limit its source, or "
            "a state."
        )
    if used.isdisjoint([*declaration.state_names, *declaration.control_names]):
        raise InputError(f"limits.{limit.name}.of depends on no state and no control. Use one.")
