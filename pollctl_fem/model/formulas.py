"""The equations of a scenario file: its expressions, in UFL."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from pollctl_fem.model.symbols import Expr, Numbers, atan2, floor, ufl
from pollctl_fem.model.system import Equations, System
from pollctl_fem.scenario import names
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.expressions import Operations
from pollctl_fem.scenario.scenario import Scenario


class Formulas(System):
    """The system that a scenario with `[states]` writes out."""

    def __init__(self, scenario: Scenario, numbers: Numbers) -> None:
        self._scenario: Any = scenario
        self._numbers = numbers

    def equations(self, /, **quantities: Expr) -> Equations:
        scenario, arithmetic = self._scenario, operations(self._numbers)
        found = {}
        for key, formula in names.formulas(scenario).items():
            found[key] = self._numbers.symbolic(formula.evaluate(quantities, arithmetic))
            if key.startswith("definitions."):
                quantities[key.removeprefix("definitions.")] = found[key]
        return Equations(
            rates={name: found[names.rate_key(name)] for name in scenario.states},
            sources={name: found[names.source_key(name)] for name in scenario.spillovers},
            gains={name: found[f"payoff.gains.{name}"] for name in scenario.payoff.gains},
            costs={name: found[f"payoff.costs.{name}"] for name in scenario.payoff.costs},
            final=found["payoff.final"],
        )


def further(
    scenario: Scenario, declaration: Declaration, quantities: Mapping[str, Expr], numbers: Numbers
) -> dict[str, Expr]:
    """The formulas beside the equations, by their keys. They may use the definitions."""
    known, arithmetic, found = dict(quantities), operations(numbers), {}
    formulas = names.further_formulas(declaration, scenario)
    if scenario.definitions and formulas:
        for key, formula in names.formulas(scenario).items():
            if key.startswith("definitions."):
                known[key.removeprefix("definitions.")] = formula.evaluate(known, arithmetic)
    by_text: dict[str, Expr] = {}
    for key, formula in formulas.items():
        if formula.text not in by_text:
            by_text[formula.text] = ufl.as_ufl(
                numbers.symbolic(formula.evaluate(known, arithmetic))
            )
        found[key] = by_text[formula.text]
    return found


def operations(numbers: Numbers) -> Operations:
    """Each function and operator of an expression. A condition is 1 or 0, as with NumPy."""
    symbolic = numbers.symbolic
    plain: Mapping[str, Callable[..., Expr]] = {
        "Add": operator.add,
        "Sub": operator.sub,
        "Mult": operator.mul,
        "Div": operator.truediv,
        "Mod": lambda a, b: a - b * floor(a / b),
        "USub": operator.neg,
        "UAdd": lambda a: a,
        "Not": lambda a: _indicator(ufl.Not(_holds(a))),
        "And": lambda a, b: _indicator(ufl.And(_holds(a), _holds(b))),
        "Or": lambda a, b: _indicator(ufl.Or(_holds(a), _holds(b))),
        "Lt": lambda a, b: _indicator(ufl.lt(a, b)),
        "LtE": lambda a, b: _indicator(ufl.le(a, b)),
        "Gt": lambda a, b: _indicator(ufl.gt(a, b)),
        "GtE": lambda a, b: _indicator(ufl.ge(a, b)),
        "Eq": lambda a, b: _indicator(ufl.eq(a, b)),
        "NotEq": lambda a, b: _indicator(ufl.ne(a, b)),
        "exp": ufl.exp,
        "ln": ufl.ln,
        "log": ufl.ln,
        "log10": lambda a: ufl.ln(a) / math.log(10),
        "sqrt": ufl.sqrt,
        "abs": abs,
        "sign": ufl.sign,
        "floor": floor,
        "ceil": lambda a: -floor(-a),
        "sin": ufl.sin,
        "cos": ufl.cos,
        "tan": ufl.tan,
        "sinh": ufl.sinh,
        "cosh": ufl.cosh,
        "tanh": ufl.tanh,
        "asin": ufl.asin,
        "acos": ufl.acos,
        "atan": ufl.atan,
        "atan2": atan2,
        "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
        "min": ufl.min_value,
        "max": ufl.max_value,
        "where": lambda test, a, b: ufl.conditional(_holds(test), a, b),
    }

    def on_symbols(function: Callable[..., Expr]) -> Callable[..., Expr]:
        return lambda *arguments: function(*map(symbolic, arguments))

    def power(base: Expr, exponent: Expr) -> Expr:
        """A whole exponent is compiled in, as a product."""
        is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 16
        return symbolic(base) ** (int(exponent) if is_whole else symbolic(exponent))

    wrapped = {name: on_symbols(function) for name, function in plain.items()}
    return {**wrapped, "Pow": power, "pow": power}


def _holds(value: Expr) -> Expr:
    return ufl.ne(value, 0)


def _indicator(condition: Expr) -> Expr:
    return ufl.conditional(condition, 1, 0)
