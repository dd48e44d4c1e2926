"""The coefficients that the equations are written in, and what differs between UFL's versions.

Under the vertex rule a form is pointwise, so these need no real mesh. Each has a name, by which
a compiled loop finds its array. The engine's own names hold a space, which no user's name does.
"""

import hashlib
from collections.abc import Iterable, Iterator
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


class Floor(Symbol):
    """UFL has no floor. As a coefficient it has the derivative 0, which is right between steps."""

    argument: Expr


class Symbols:
    """Makes the symbols of one model. `dx` and `v` are the measure and the test function."""

    def __init__(self) -> None:
        domain = ufl.Mesh(element("interval", (1,)))
        self.space = ufl.FunctionSpace(domain, element("interval"))
        self.dx, self.v = vertex_rule(domain, "interval"), ufl.TestFunction(self.space)
        self.numbers: dict[str, float] = {}

    def new(self, name: str, kind: Kind) -> Expr:
        symbol = Symbol(self.space)
        symbol.name, symbol.kind = name, kind
        return symbol

    def number(self, value: float) -> Expr:
        """A number that is read at run time, so that changing it compiles nothing."""
        name = f"number {len(self.numbers)}"
        self.numbers[name] = value
        return self.new(name, "scalar")

    def floor(self, argument: Expr) -> Expr:
        symbol = Floor(self.space)
        symbol.argument = argument
        return symbol


def parts(expression: Expr) -> Iterator[Expr]:
    """Each distinct subexpression, after those that it is made of."""
    for part in unique_post_traversal(ufl.as_ufl(expression)):
        if isinstance(part, Floor):
            yield from parts(part.argument)
        yield part


def names_in(*expressions: Expr) -> set[str]:
    names = set()
    for expression in expressions:
        for part in parts(expression):
            if isinstance(part, Symbol) and not isinstance(part, Floor):
                names.add(part.name)
    return names


def slope(expression: Expr, symbol: Expr) -> Expr:
    """∂expression/∂symbol."""
    if not any(part is symbol for part in parts(expression)):
        return ufl.zero()
    return expand_derivatives(ufl.derivative(expression, symbol, ufl.as_ufl(1.0)))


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
    if isinstance(part, Floor):
        return ["floor", digests[part.argument]]
    if isinstance(part, Symbol):
        return [part.name, part.kind]
    if isinstance(part, ufl.classes.ScalarValue):
        return [repr(float(part))]
    operands = [digests[operand] for operand in part.ufl_operands]
    commutes = isinstance(part, ufl.classes.Sum | ufl.classes.Product)
    return [type(part).__name__, *(sorted(operands) if commutes else operands)]


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:16]
