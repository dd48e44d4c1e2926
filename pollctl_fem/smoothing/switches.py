"""The places where a formula switches between two branches, as the states or the controls move."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import Expr, Symbols, names_in, ufl

_C = ufl.classes
GUARDS = (_C.MaxValue, _C.Abs, _C.Conditional)  # under a root or a logarithm, they keep it defined


@dataclass(frozen=True)
class Switch:
    """The formula is `above` where z > 0, and `below` where z < 0."""

    z: Expr
    above: Expr
    below: Expr
    exact: Expr  # as it was written
    is_continuous: bool  # whether its form alone shows that the branches meet at z = 0


def movers(forms: Forms) -> Symbols:
    """All that the policy can move."""
    return forms.states | forms.spillovers | forms.controls


def rewritten(
    formula: Expr, moving: Collection[str], change: Callable[[Switch], Expr], known: dict[Any, Expr]
) -> Expr:
    """With each switch changed, from the innermost on. `known` remembers what has been."""

    def visit(part: Expr, is_guarded: bool) -> Expr:
        if not part.ufl_operands or names_in(part).isdisjoint(moving):
            return part
        if (part, is_guarded) not in known:
            known[part, is_guarded] = rewrite(_lifted(part), is_guarded)
        return known[part, is_guarded]

    def rewrite(part: Expr, is_guarded: bool) -> Expr:
        operands = []
        for place, operand in enumerate(part.ufl_operands):
            operands.append(visit(operand, is_guarded or _has_edge(part, place)))
        if any(new is not old for new, old in zip(operands, part.ufl_operands, strict=True)):
            part = part._ufl_expr_reconstruct_(*operands)
        switch = None if is_guarded and isinstance(part, GUARDS) else _as_switch(part)
        if switch is None or names_in(switch.z).isdisjoint(moving):
            return part
        return change(switch)

    return visit(ufl.as_ufl(formula), False)


def _has_edge(part: Expr, place: int) -> bool:
    if isinstance(part, _C.Division):
        return place == 1
    return isinstance(part, _C.Sqrt | _C.Ln | _C.Power | _C.Condition)


def _as_switch(part: Expr) -> Switch | None:
    if isinstance(part, _C.Abs):
        [a] = part.ufl_operands
        return Switch(a, a, -a, part, is_continuous=True)
    if isinstance(part, _C.MaxValue | _C.MinValue):
        a, b = part.ufl_operands
        above, below = (a, b) if isinstance(part, _C.MaxValue) else (b, a)
        return Switch(a - b, above, below, part, is_continuous=True)
    if isinstance(part, _C.Conditional):
        test, holds, fails = part.ufl_operands
        if (z := margin(test)) is not None:
            return Switch(z, holds, fails, part, is_continuous=False)
    return None


def margin(test: Expr) -> Expr | None:
    """What is above 0 where an inequality holds. None for any other test."""
    if isinstance(test, _C.NE) and _is_indicator(test.ufl_operands[0]):  # as `where` writes it
        is_plain = isinstance(test.ufl_operands[1], _C.Zero)
        return margin(test.ufl_operands[0].ufl_operands[0]) if is_plain else None
    if isinstance(test, _C.GT | _C.GE):
        return test.ufl_operands[0] - test.ufl_operands[1]
    if isinstance(test, _C.LT | _C.LE):
        return test.ufl_operands[1] - test.ufl_operands[0]
    return None


def _is_indicator(part: Expr) -> bool:
    if not isinstance(part, _C.Conditional):
        return False
    _, holds, fails = part.ufl_operands
    return isinstance(fails, _C.Zero) and isinstance(holds, _C.ScalarValue)


def _lifted(part: Expr) -> Expr:
    """(p > 1) × f as where(p > 1, f, 0), which may be continuous although its factor is not."""
    if not isinstance(part, _C.Product):
        return part
    for one, other in (part.ufl_operands, part.ufl_operands[::-1]):
        inner = _lifted(one)
        if _is_indicator(one) or inner is not one:
            test, holds, _ = inner.ufl_operands
            return ufl.conditional(test, holds * other, 0)
    return part
