"""Print pointwise UFL as C.

Floating point makes 0 × ∞ undefined, where mathematics often has a limit. Two rules restore it:

- In a value, 0 times an infinite logarithm is 0, as for u ln u at u = 0.
- In a derivative, 0 times anything is 0. The chain rule multiplies an outer derivative, which may
  be infinite or overflow, by an inner one, which is 0 where nothing changes. The values are known
  to be finite by then.

The rules cost time, so a loop first goes without them, and `watched` shows if it must go again.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pollctl_fem.errors import InputError
from pollctl_fem.model.symbols import Expr, Frozen, Symbol, ufl

_FUNCTIONS = ("Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan", "Erf")
_TEMPLATES = {
    "Sum": "{} + {}",
    "Abs": "v_abs({})",
    "Sqrt": "v_sqrt(rounded_up({}))",
    "Ln": "v_log(reflected({}))",
    "Atan2": "v_atan2({}, {})",
    "Conditional": "choose({}, {}, {})",
    "MinValue": "smaller({}, {})",
    "MaxValue": "larger({}, {})",
    **{name: f"v_{name.lower()}({{}})" for name in _FUNCTIONS},
}
_CONDITIONS = {
    "LT": "({} < {})",
    "LE": "({} <= {})",
    "GT": "({} > {})",
    "GE": "({} >= {})",
    "EQ": "({} == {})",
    "NE": "({} != {})",
    "AndCondition": "({} & {})",
    "OrCondition": "({} | {})",
    "NotCondition": "(~{})",
}
_TRANSPARENT = ("Variable", "Conj", "Real")


class _Risk(enum.Flag):
    """The ways in which an expression of finite inputs may be infinite."""

    NONE = 0
    LOGARITHM = enum.auto()
    POLE = enum.auto()
    GROWTH = enum.auto()


@dataclass(frozen=True)
class _Printed:
    code: str
    varies: bool  # from node to node
    risk: _Risk = _Risk.NONE
    hasty: bool = False  # whether it is undefined wherever one of the two rules was needed


class Printer:
    """Names each distinct subexpression once, outside the loop if it is the same at every node.

    `definitions` gives expressions that stand in for some symbols. No user's name reaches the C.
    """

    def __init__(self, derivatives: bool, definitions: Mapping[Expr, Expr]) -> None:
        self._derivatives, self._definitions = derivatives, definitions
        self.inputs: dict[Symbol, int] = {}  # those that are read, as in[0], in[1] and so on
        self.before: list[str] = []  # these define same[0], same[1] and so on
        self.inside: list[str] = []
        self.watched: list[str] = []
        self._variables: dict[str, str] = {}
        self._printed: dict[Any, _Printed] = {}

    def print(self, expression: Expr) -> str:
        return self._watch(self._visit(ufl.as_ufl(expression))).code

    def _watch(self, value: _Printed) -> _Printed:
        """For a value that is stored, or whose being undefined might go no further."""
        if value.hasty and value.code not in self.watched:
            self.watched.append(value.code)
        return replace(value, hasty=False)

    def _visit(self, node: Expr) -> _Printed:
        if node not in self._printed:
            self._printed[node] = self._print(node)
        return self._printed[node]

    def _print(self, node: Expr) -> _Printed:
        kind = type(node).__name__
        if isinstance(node, ufl.classes.Argument):
            return _Printed("all(1.0)", False)
        if isinstance(node, ufl.classes.ScalarValue | ufl.classes.Zero):
            literal = repr(float(node)).replace("inf", "INFINITY").replace("nan", "NAN")
            return _Printed(f"all({literal})", False)
        if isinstance(node, Frozen):
            argument = self._visit(node.argument)
            return (
                self._define(f"v_floor({argument.code})", argument) if node.is_floor else argument
            )
        if isinstance(node, Symbol):
            return self._symbol(node)
        if kind in _TRANSPARENT:
            return self._visit(node.ufl_operands[0])
        if kind not in (*_TEMPLATES, *_CONDITIONS, "Product", "Division", "Power"):
            raise InputError(
                f"the model uses UFL's {kind}, which is not pointwise arithmetic on its own "
                "quantities. Use powers, exp, ln, sqrt, min_value, max_value and conditional, "
                "with x, y and t. Pass a DOLFINx Function or Constant as a field or a number."
            )
        operands = [self._visit(operand) for operand in node.ufl_operands]
        if kind in _CONDITIONS or kind == "Conditional":
            operands = [self._watch(operand) for operand in operands]
        codes = [operand.code for operand in operands]
        if kind in _CONDITIONS:
            return _Printed(_CONDITIONS[kind].format(*codes), any(o.varies for o in operands))
        if kind == "Product":
            return self._product(*operands)
        if kind == "Division":  # by the reciprocal, which several quotients then share
            return self._product(operands[0], self._reciprocal(operands[1]))
        if kind == "Power":
            return self._power(operands[0], operands[1], node.ufl_operands[1])
        printed = self._define(_TEMPLATES[kind].format(*codes), *operands)
        if kind == "Ln":
            return replace(printed, risk=_Risk.LOGARITHM)
        return _at_risk(printed, _Risk.GROWTH) if kind in ("Exp", "Sinh", "Cosh") else printed

    def _symbol(self, symbol: Symbol) -> _Printed:
        if symbol in self._definitions:
            return self._visit(ufl.as_ufl(self._definitions[symbol]))
        array = f"in[{self.inputs.setdefault(symbol, len(self.inputs))}]"
        if symbol.kind == "field":
            return self._define(f"load({array} + i, count)", _Printed("", varies=True))
        return self._define(f"all({array}[{'row' if symbol.kind == 'column' else 0}])")

    def _product(self, *factors: _Printed) -> _Printed:
        a, b = sorted(factors, key=lambda factor: factor.code)
        code = plain = f"{a.code} * {b.code}"
        for zero, other in ((a, b), (b, a)):
            if zero.code.startswith("all("):  # a literal, and UFL has dropped those that are 0
                continue
            if self._derivatives and other.risk:
                code = f"zero_wins(careful, {zero.code}, {code})"
            elif _Risk.LOGARITHM in other.risk and _Risk.POLE not in other.risk:
                code = f"zero_beats_infinity(careful, {zero.code}, {other.code}, {code})"
        product = self._define(code, a, b)
        return replace(product, hasty=product.hasty or (code != plain and product.varies))

    def _reciprocal(self, value: _Printed) -> _Printed:
        return _at_risk(self._define(f"1 / {value.code}", value), _Risk.POLE)

    def _power(self, base: _Printed, exponent: _Printed, node: Expr) -> _Printed:
        number = float(node) if isinstance(node, ufl.classes.ScalarValue) else None
        if number is not None and abs(number) in range(1, 17):
            product = self._define(" * ".join([base.code] * int(abs(number))), base)
            return product if number > 0 else self._reciprocal(product)
        template = "v_pow(rounded_up({}), {})" if exponent.varies else "power({}, {})"
        printed = self._define(template.format(base.code, exponent.code), base, exponent)
        return printed if number is not None and number > 0 else _at_risk(printed, _Risk.GROWTH)

    def _define(self, code: str, *operands: _Printed) -> _Printed:
        varies, risk, hasty = False, _Risk.NONE, False
        for operand in operands:
            varies |= operand.varies
            risk |= operand.risk
            hasty |= operand.hasty
        if code not in self._variables and varies:
            self._variables[code] = name = f"v{len(self.inside)}"
            self.inside.append(f"const Vector {name} = {code};")
        elif code not in self._variables:
            self._variables[code] = name = f"same[{len(self.before)}]"
            self.before.append(f"{name} = {code};")
        return _Printed(self._variables[code], varies, risk, hasty)


def _at_risk(printed: _Printed, risk: _Risk) -> _Printed:
    """Numbers that are the same at every node, as the discount, are taken to be finite."""
    return replace(printed, risk=printed.risk | risk) if printed.varies else printed
