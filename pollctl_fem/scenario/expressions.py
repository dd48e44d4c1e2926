"""Formulas typed by users, checked against a whitelist and evaluated on NumPy arrays.

Python's parser supplies the syntax tree. Nothing is ever executed as Python.
"""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 200

Values = Mapping[str, Any]
Formula = Callable[[Values], Any]

_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(np, name), 1)
        for name in ("exp", "log", "log10", "sqrt", "abs", "sign", "floor", "ceil")
    },
    **{name: (getattr(np, name), 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_SPELLINGS = {
    r"[−–‐‑]": "-",
    r"[×·⋅∗]": "*",
    r"÷": "/",
    r"\^": "**",
    r"²": "**2",
    r"³": "**3",
    r"≤": "<=",
    r"≥": ">=",
    r"≠": "!=",
    r"π": "pi",
    r"&&?|\bAND\b": " and ",
    r"\|\|?|\bOR\b": " or ",
    r"\b(np|numpy|math)\.": "",
    r"\s+": " ",
}


class Expression:
    """A formula in the given variables. Conditions count as 1 where they hold, and else as 0."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self.text = text
        self.uses: set[str] = set()
        self._variables = variables
        tree = _parse(text)
        self.is_condition = isinstance(tree, ast.Compare | ast.BoolOp) or (
            isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
        )
        with np.errstate(all="ignore"):
            formula = self._translate(tree, 0)
        self._formula = _callable(formula)

    def __call__(self, **values: Any) -> Floats:
        """The formula's values, in the shape that the arguments broadcast to."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._formula(values), shape)

    def at(self, points: Floats, **others: Any) -> Floats:
        """The values at points of shape (..., dim). On an interval, y is 0."""
        return self(**coordinates(points), **others)

    def _translate(self, node: ast.AST, depth: int) -> Formula | float:
        """A function of the variables, or a number where the node has none."""
        if depth > MAX_DEPTH:
            raise InputError(f"the expression nests over {MAX_DEPTH} operations. Simplify it.")

        def apply(function: Callable[..., Any], *children: ast.AST) -> Formula | float:
            return _combine(function, [self._translate(child, depth + 1) for child in children])

        match node:
            case ast.Constant(value=int() | float() as number):
                return _finite(float(number) if abs(number) < 1e308 else math.inf)
            case ast.Name(id=name) if name in self._variables:
                self.uses.add(name)
                return lambda values: values[name]
            case ast.Name(id=name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.Name(id=name):
                known = ", ".join([*self._variables, *_CONSTANTS])
                raise InputError(f"unknown name {name!r}. This expression may use {known}.")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op, operands):
                return apply(_chained(_OPERATORS[type(op)]), *operands)
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                return apply(_comparison([_OPERATORS[type(op)] for op in ops]), left, *rest)
            case ast.IfExp(test, body, otherwise):
                return apply(np.where, test, body, otherwise)
            case ast.Call(ast.Name(id=name), arguments, []):
                return apply(_function(name, len(arguments)), *arguments)
            case ast.Tuple():
                raise InputError("a comma stands outside a function. Write decimals as 0.5.")
        raise InputError(
            "only numbers, variables, arithmetic, comparisons and functions such as exp(x) are "
            "allowed. Write products with *."
        )


def coordinates(points: Floats, suffix: str = "") -> dict[str, Any]:
    y = points[..., 1] if points.shape[-1] > 1 else 0.0
    return {f"x{suffix}": points[..., 0], f"y{suffix}": y}


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is over {MAX_LENGTH} characters. Use a CSV file.")
    plain = text
    for pattern, replacement in _SPELLINGS.items():
        plain = re.sub(pattern, replacement, plain)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(plain.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        shown = text if len(text) < 80 else text[:77] + "..."
        raise InputError(
            f"cannot read {shown!r} as an expression. Check its brackets, and write products "
            "with *, as in 2*x."
        ) from None


def _function(name: str, count: int) -> Callable[..., Any]:
    if name not in _FUNCTIONS:
        raise InputError(f"unknown function {name!r}. {suggest(name, _FUNCTIONS)}")
    function, wanted = _FUNCTIONS[name]
    if name in ("min", "max") and count >= wanted:
        return _chained(function)
    if count != wanted:
        raise InputError(f"{name} takes {wanted} argument(s), not {count}. Write decimals as 0.5.")
    return function


def _chained(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: reduce(function, values)


def _comparison(tests: list[Callable[..., Any]]) -> Callable[..., Any]:
    return lambda *values: reduce(
        np.logical_and, (test(values[i], values[i + 1]) for i, test in enumerate(tests))
    )


def _combine(function: Callable[..., Any], parts: list[Formula | float]) -> Formula | float:
    if not any(map(callable, parts)):
        return _finite(float(function(*parts)))
    formulas = [_callable(part) for part in parts]
    return lambda values: np.asarray(function(*(f(values) for f in formulas)), dtype=float)


def _callable(part: Formula | float) -> Formula:
    return part if callable(part) else lambda _: part


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise InputError("a constant in the expression is too large or undefined. Correct it.")
    return number
