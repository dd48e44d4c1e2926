"""Rewrite the two smooth switches whose usual formulas overflow although their values do not.

Where z is large, and e^z soon infinite:

    ln(a + e^z)       = z + ln(1 + a e^(−z))
    b e^w / (a + e^z) = b e^(w − z) / (1 + a e^(−z))
"""

from typing import Any

from pollctl_fem.model.symbols import Expr, parts, ufl

_LARGE = 300  # e^z and its square are finite below this


def without_overflow(expression: Expr) -> Expr:
    replacements = {}
    for part in parts(expression):
        if isinstance(part, ufl.classes.Ln | ufl.classes.Division):
            replacement = _rewritten(part)
            if replacement is not None:
                replacements[part] = replacement
    return ufl.replace(expression, replacements) if replacements else expression


def _rewritten(part: Expr) -> Expr | None:
    summed = _beside_exponential(part.ufl_operands[-1], ufl.classes.Sum)
    if summed is None:
        return None
    a, z = summed
    rest = 1 + a * ufl.exp(-z)
    if isinstance(part, ufl.classes.Ln):
        return ufl.conditional(z > _LARGE, z + ufl.ln(rest), part)
    multiplied = _beside_exponential(part.ufl_operands[0], ufl.classes.Product)
    if multiplied is None:
        return None
    b, w = multiplied
    return ufl.conditional(z > _LARGE, b * ufl.exp(w - z) / rest, part)


def _beside_exponential(expression: Expr, operation: Any) -> tuple[Expr, Expr] | None:
    """(a, z), if the expression is the sum or the product of a and e^z."""
    is_product = operation is ufl.classes.Product
    if isinstance(expression, ufl.classes.Exp):
        return (1, expression.ufl_operands[0]) if is_product else None
    if not isinstance(expression, operation):
        return None
    for one, other in (expression.ufl_operands, expression.ufl_operands[::-1]):
        if isinstance(one, ufl.classes.Exp):
            return other, one.ufl_operands[0]
        if inner := _beside_exponential(one, operation):
            return operation(other, ufl.as_ufl(inner[0])), inner[1]
    return None
