"""Formulas typed by users, checked against a whitelist, and evaluated on NumPy arrays or in UFL.

Python's parser supplies the syntax tree. Nothing is ever executed as Python.
"""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, listing, suggest
from pollctl_fem.scenario import moments

MAX_LENGTH = 4000
MAX_DEPTH = 200

Operations = Mapping[str, Callable[..., Any]]

FUNCTIONS: Operations = {
    "exp": np.exp,
    "ln": np.log,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}
_ARGUMENT_COUNTS = {"atan2": 2, "hypot": 2, "pow": 2, "min": 2, "max": 2, "where": 3}  # else 1
_CHAINED = ("min", "max", "And", "Or")  # these take two arguments or more
# Named as in Python's syntax tree.
OPERATORS: Operations = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "Mod": np.mod,
    "USub": np.negative,
    "UAdd": np.positive,
    "Not": np.logical_not,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
    "NotEq": np.not_equal,
}
WORDS = ("and", "or", "not", "if", "else")
CONSTANTS = {"pi": math.pi, "e": math.e}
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


def _in_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: np.asarray(function(*arguments), dtype=float)


_NUMPY = {name: _in_floats(function) for name, function in {**FUNCTIONS, **OPERATORS}.items()}


@dataclass(frozen=True)
class _Call:
    operation: str
    arguments: list["_Term"]


@dataclass(frozen=True)
class _Comparison:
    """A chain such as a < b <= c."""

    tests: list[str]
    arguments: list["_Term"]


_Term = float | str | _Call | _Comparison  # a string is a variable


class Expression:
    """A formula in the given variables. Conditions count as 1 where they hold, and else as 0."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self.text = text
        self.uses: set[str] = set()
        self._variables = {_alias(name): name for name in variables}
        tree = _parse(text, variables)
        self.is_condition = isinstance(tree, ast.Compare | ast.BoolOp) or (
            isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
        )
        with np.errstate(all="ignore"):
            self._term = self._translate(tree, 0)

    def __call__(self, **values: Any) -> Floats:
        """The formula's values, in the shape that the arguments broadcast to."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.evaluate(values, _NUMPY), shape)

    def at(self, points: Floats, **others: Any) -> Floats:
        """The values at points of shape (..., dim). On an interval, y is 0."""
        return self(**coordinates(points), **others)

    def evaluate(self, values: Mapping[str, Any], operations: Operations) -> Any:
        """The formula in any arithmetic that has each of `FUNCTIONS` and `OPERATORS`."""
        return _evaluate(self._term, values, operations)

    def _translate(self, node: ast.AST, depth: int) -> _Term:
        """The node as a term, and as a number where it has no variable."""
        if depth > MAX_DEPTH:
            raise InputError(f"the expression nests over {MAX_DEPTH} operations. Simplify it.")

        def terms(*children: ast.AST) -> list[_Term]:
            return [self._translate(child, depth + 1) for child in children]

        match node:
            case ast.Constant(value=int() | float() as number):
                return _finite(float(number) if abs(number) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._named(name)
            case ast.BinOp(left, op, right) if _kind(op) in OPERATORS:
                return _folded(_Call(_kind(op), terms(left, right)))
            case ast.UnaryOp(op, operand) if _kind(op) in OPERATORS:
                return _folded(_Call(_kind(op), terms(operand)))
            case ast.BoolOp(op, operands):
                return _folded(_Call(_kind(op), terms(*operands)))
            case ast.Compare(left, ops, rest) if all(_kind(op) in OPERATORS for op in ops):
                return _folded(_Comparison([_kind(op) for op in ops], terms(left, *rest)))
            case ast.IfExp(test, body, otherwise):
                return _folded(_Call("where", terms(test, body, otherwise)))
            case ast.Call(ast.Name(id=name), arguments, []):
                _require_function(name, len(arguments))
                return _folded(_Call(name, terms(*arguments)))
            case ast.Tuple():
                raise InputError("a comma stands outside a function. Write decimals as 0.5.")
        raise InputError(
            "only numbers, variables, arithmetic, comparisons and functions such as exp(x) are "
            "allowed. Write products with *."
        )

    def _named(self, name: str) -> _Term:
        if name in self._variables:
            self.uses.add(self._variables[name])
            return self._variables[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        known = listing(dict.fromkeys([*self._variables.values(), *CONSTANTS]), most=40)
        raise InputError(f"unknown name {name!r}. This expression may use {known}.")


def coordinates(points: Floats, suffix: str = "") -> dict[str, Any]:
    y = points[..., 1] if points.shape[-1] > 1 else 0.0
    return {f"x{suffix}": points[..., 0], f"y{suffix}": y}


def plainly(text: str) -> str:
    """The text without typographic signs."""
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    return text


def _alias(name: str) -> str:
    """What Python's parser gets in place of a name that it would refuse or change, as `lambda`."""
    if keyword.iskeyword(name) or not unicodedata.is_normalized("NFKC", name):
        return f"_{name.encode().hex()}"
    return name


def _parse(text: str, variables: Collection[str]) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is over {MAX_LENGTH} characters. Use a CSV file.")
    plain = plainly(re.sub(r"#.*", "", text))  # a comment ends with its line
    plain = re.sub(r"\w+", lambda word: _alias(word[0]) if word[0] in variables else word[0], plain)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(plain.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        shown = text if len(text) < 80 else text[:77] + "..."
        raise InputError(
            f"cannot read {shown!r} as an expression. Check its brackets, and write products "
            "with *, as in 2*x."
        ) from None


def _kind(operator: ast.AST) -> str:
    return type(operator).__name__


def _require_function(name: str, count: int) -> None:
    if name not in FUNCTIONS:
        raise InputError(f"unknown function {name!r}. {suggest(name, FUNCTIONS)}")
    wanted = _ARGUMENT_COUNTS.get(name, 1)
    if count < wanted or (count > wanted and name not in _CHAINED):
        raise InputError(f"{name} takes {wanted} argument(s), not {count}. Write decimals as 0.5.")


def _evaluate(term: _Term, values: Mapping[str, Any], operations: Operations) -> Any:
    if isinstance(term, float):
        return term
    if isinstance(term, str):
        return values[term]
    arguments = [_evaluate(argument, values, operations) for argument in term.arguments]

    def apply(name: str, *operands: Any) -> Any:
        if name in moments.OPERATIONS and _uses_time(term):
            return moments.OPERATIONS[name](operations, *operands)
        return operations[name](*operands)

    if isinstance(term, _Comparison):
        links = zip(term.tests, arguments, arguments[1:], strict=False)
        return reduce(operations["And"], [apply(test, a, b) for test, a, b in links])
    if term.operation in _CHAINED:
        return reduce(operations[term.operation], arguments)
    return apply(term.operation, *arguments)


def _uses_time(term: _Term) -> bool:
    if isinstance(term, float | str):
        return term == "t"
    return any(map(_uses_time, term.arguments))


def _folded(term: _Call | _Comparison) -> _Term:
    if all(isinstance(argument, float) for argument in term.arguments):
        return _finite(float(_evaluate(term, {}, _NUMPY)))
    return term


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise InputError("a constant in the expression is too large or undefined. Correct it.")
    return number
