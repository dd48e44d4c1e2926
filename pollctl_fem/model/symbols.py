"""The coefficients that the equations are written in, and what differs between UFL's versions.

Under the vertex rule a form is pointwise, so these need no real mesh. There is one symbol for each
name and kind, which all models share. A compiled loop takes an array for each symbol that it reads
or writes. The engine's own names hold a space, which no user's name does.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from pollctl_fem import libraries

with libraries.explain_missing_dolfinx():
    import ufl
    from ufl.algorithms import expand_derivatives
    from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
    from ufl.corealg.traversal import unique_post_traversal

Expr = Any
Form = Any
# The same at every node, a value for each node, or a value for each row of a table.
Kind = Literal["scalar", "field", "column"]

atan2 = getattr(ufl, "atan2", None) or ufl.atan_2


def element(cell: str, shape: tuple[int, ...] = (), variant: str | None = None) -> Any:
    """The first-order Lagrange element. Its variants are all alike, and differ by name alone."""
    if hasattr(ufl, "FiniteElement"):  # before DOLFINx 0.8
        kind, size = (ufl.VectorElement, {"dim": shape[0]}) if shape else (ufl.FiniteElement, {})
        return kind("Lagrange", ufl.Cell(cell), 1, variant=variant, **size)
    import basix.ufl

    return basix.ufl.element("Lagrange", cell, 1, shape=shape or None)


def vertex_rule(domain: Any, cell: str) -> Any:
    """The measure whose quadrature points are the vertices. It lumps the mass."""
    rule = "vertex" if cell == "triangle" else "GLL"  # 0.5 has "vertex" on triangles only
    return ufl.Measure("dx", domain, metadata={"quadrature_rule": rule, "quadrature_degree": 1})


class Symbol(ufl.Coefficient):
    name: str
    kind: Kind

    def evaluate(self, *_: Any, **__: Any) -> None:
        """`math` and NumPy ask for this. UFL's own answer would recurse without end."""
        raise TypeError("an expression is not a number")


class Frozen(Symbol):
    """The value of an expression, or its floor, which UFL lacks. As a coefficient it has the
    derivative 0, which for the floor is right between steps."""

    argument: Expr
    is_floor: bool


Symbols = dict[str, Symbol]  # by the name of a state, a control or another quantity

_DOMAIN = ufl.Mesh(element("interval", (1,)))
_SPACE = ufl.FunctionSpace(_DOMAIN, element("interval"))
DX, TEST = vertex_rule(_DOMAIN, "interval"), ufl.TestFunction(_SPACE)


@functools.cache
def symbol(name: str, kind: Kind) -> Symbol:
    # UFL orders a sum by its coefficients' counts. These follow from the name, so that the code
    # and its round-off do not depend on what the process has solved before.
    digest = hashlib.sha256(f"{name} {kind}".encode()).digest()
    new = Symbol(_SPACE, count=-1 - int.from_bytes(digest[:7]))
    new.name, new.kind = name, kind
    return new


def scalar(name: str) -> Symbol:
    return symbol(name, "scalar")


def field(name: str) -> Symbol:
    return symbol(name, "field")


def family(role: str, names: Iterable[str], kind: Kind = "field") -> Symbols:
    """A symbol for some role of each quantity, such as the costate of each state."""
    return {name: symbol(f"{role} {name}".strip(), kind) for name in names}


def family_like(role: str, symbols: Symbols) -> Symbols:
    """The same, each of the kind of the quantity's own symbol."""
    return {name: symbol(f"{role} {name}", own.kind) for name, own in symbols.items()}


def frozen(argument: Expr, is_floor: bool = False) -> Expr:
    new = Frozen(_SPACE)
    new.argument, new.is_floor = ufl.as_ufl(argument), is_floor
    return new


def floor(argument: Expr) -> Expr:
    return frozen(argument, is_floor=True)


class Numbers:
    """Those of a user's formulas. They are read at run time, so changing one compiles nothing."""

    def __init__(self, role: str = "number") -> None:
        self._role = role
        self.values: dict[Symbol, float] = {}

    def symbolic(self, value: Expr) -> Expr:
        """A new symbol in place of a number. An expression stays as it is."""
        if not isinstance(value, float):
            return value
        new = scalar(f"{self._role} {len(self.values)}")
        self.values[new] = value
        return new


def parts(expression: Expr, visited: set[Expr] | None = None) -> Iterator[Expr]:
    """Each distinct subexpression, after those that it is made of."""
    visited = set() if visited is None else visited
    if ufl.as_ufl(expression) in visited:
        return
    for part in unique_post_traversal(ufl.as_ufl(expression), visited):
        if isinstance(part, Frozen):
            yield from parts(part.argument, visited)
        yield part


def names_in(*expressions: Expr) -> set[str]:
    names = set()
    for expression in expressions:
        for part in parts(expression):
            if isinstance(part, Symbol) and not isinstance(part, Frozen):
                names.add(part.name)
    return names


@functools.lru_cache(maxsize=2000)
def derivative(expression: Expr, by: Symbol) -> Expr:
    if not any(part is by for part in parts(expression)):
        return ufl.zero()
    return expand_derivatives(ufl.derivative(expression, by, ufl.as_ufl(1.0)))


def substitute(expression: Expr, values: Mapping[Symbol, Expr]) -> Expr:
    """The expression with these values in place of some symbols."""
    if not values:
        return expression
    replacements = dict(values)
    for part in unique_post_traversal(ufl.as_ufl(expression)):
        if isinstance(part, Frozen):
            replacements[part] = frozen(substitute(part.argument, values), part.is_floor)
    return ufl.replace(ufl.as_ufl(expression), replacements)


def add_up(terms: Iterable[Expr]) -> Expr:
    """Their sum. A long one is added up in halves, which keeps UFL's tree shallow."""
    listed = list(terms)
    if len(listed) <= 8:
        return sum(listed, ufl.zero())
    return add_up(listed[: len(listed) // 2]) + add_up(listed[len(listed) // 2 :])


def clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    return ufl.conditional(value < lower, lower, ufl.conditional(value > upper, upper, value))


def summands(expression: Expr) -> list[Expr]:
    """The terms of a sum. A product is multiplied out where one of its factors is a sum."""
    expression = ufl.as_ufl(expression)
    if not isinstance(expression, ufl.classes.Sum | ufl.classes.Product):
        return [expression]
    left, right = map(summands, expression.ufl_operands)
    if isinstance(expression, ufl.classes.Sum):
        return left + right
    if min(len(left), len(right)) > 1:
        return [expression]
    return [a * b for a in left for b in right]


def is_zero(expression: Expr) -> bool:
    return isinstance(ufl.as_ufl(expression), ufl.classes.Zero)


def is_multilinear(form: Form) -> bool:
    """Whether every term is linear in each of the form's test and trial functions."""
    try:
        check_form_arity(expand_derivatives(form), form.arguments())
    except ArityMismatch:
        return False
    return True


def fingerprint(expressions: Iterable[tuple[str, Expr]]) -> str:
    """Equal for equal named expressions, in any process."""
    digests: dict[Any, str] = {}
    found = []
    for name, expression in expressions:
        for part in parts(expression):
            if part not in digests:
                digests[part] = _digest(_description(part, digests))
        found.append([name, digests[ufl.as_ufl(expression)]])
    return _digest(found)


def _description(part: Expr, digests: dict[Any, str]) -> list[str]:
    if isinstance(part, Frozen):
        return ["floor" if part.is_floor else "frozen", digests[part.argument]]
    if isinstance(part, Symbol):
        return [part.name, part.kind]
    if isinstance(part, ufl.classes.ScalarValue):
        return [repr(float(part))]
    operands = [digests[operand] for operand in part.ufl_operands]
    commutes = isinstance(part, ufl.classes.Sum | ufl.classes.Product)
    return [type(part).__name__, *(sorted(operands) if commutes else operands)]


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:16]
