"""The bounds on the controls at a node, and the first-order conditions there, as expressions.

With the gradient g at the controls u, the Frank–Wolfe gap is the largest g·(v − u) over admissible
v (Frank and Wolfe 1956; Jaggi 2013). It is zero exactly where the first-order conditions hold. For
a block with lower ≤ v ≤ upper and Σ v ≤ b, the duality of linear programs makes it the least of

    μ (b − Σ u) + Σ max((g − μ)(upper − u), (g − μ)(lower − u))

over prices μ ≥ 0 of the joint bound. That is linear between the g's, so it is least at 0 or at one
of them. No term is negative, so nothing cancels.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

from pollctl_fem.model.symbols import Expr, Symbol, Symbols, clip, family, scalar, symbol, ufl
from pollctl_fem.scenario.declaration import Declaration

TIE = 1e-12  # sums of bounds that differ by less are equal but for round-off
ByControl = Mapping[str, Expr]


@dataclass(frozen=True)
class Block:
    """Controls that are chosen together. `at_most` is None for a single one."""

    index: int  # among the declaration's blocks
    names: list[str]
    at_most: Expr | None


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """Outside its region, a control has the bounds 0 and the gradient 0."""

    blocks: list[Block]  # those whose conditions each node can judge alone
    controls: Symbols = dataclasses.field(repr=False)
    lower: ByControl = dataclasses.field(repr=False)
    upper: ByControl = dataclasses.field(repr=False)
    inside: ByControl = dataclasses.field(repr=False)  # above 0 where a control may move
    emphasis: Expr = dataclasses.field(default=1, repr=False)  # how much a node's gap counts

    def blocks_to_choose(self, values: ByControl) -> list[Block]:
        """What a node chooses. The `values` are those of any controls that it does not."""
        return self.blocks

    def confined(self, control: str, value: Expr) -> Expr:
        """The value in the control's region, and 0 outside, where it may be undefined."""
        return ufl.conditional(self.inside[control] > 0, value, 0)

    def gap(self, gradient: ByControl) -> Expr:
        total = ufl.zero()
        for block in self.blocks:
            duals = [self._dual(block, gradient, price) for price in _kinks(block, gradient)]
            total += reduce(ufl.min_value, duals)
        return self.emphasis * total

    def price(self, block: Block, gradient: ByControl, slack: float = TIE) -> Expr:
        """The gain from easing the joint bound: the least μ at which the controls that want to
        rise, those with g > μ, all fit under it, or under it plus the `slack`."""
        if block.at_most is None:
            return ufl.zero()
        candidates = _kinks(block, gradient)
        price = reduce(ufl.max_value, candidates)
        for candidate in candidates:
            wanted = ufl.zero()
            for name in block.names:
                rises = gradient[name] > candidate
                wanted += ufl.conditional(rises, self.upper[name], self.lower[name])
            fits = wanted <= block.at_most + slack
            price = ufl.conditional(fits, ufl.min_value(price, candidate), price)
        return price

    def _dual(self, block: Block, gradient: ByControl, price: Expr) -> Expr:
        total = ufl.zero()
        if block.at_most is not None:
            total += price * (block.at_most - sum(self.controls[name] for name in block.names))
        for name in block.names:
            net, now = gradient[name] - price, self.controls[name]
            lower, upper = self.lower[name], self.upper[name]
            # An undefined gradient, as ∞ − ∞ is, must not pass for one that presses on a bound.
            otherwise = ufl.conditional(net <= 0, lower - now, upper - lower)
            total += net * ufl.conditional(net > 0, upper - now, otherwise)
        return total


class BoundSymbols:
    """The symbols whose arrays an `AdmissibleSet` has."""

    def __init__(self, declaration: Declaration) -> None:
        names = declaration.control_names
        self.inside = family("inside", names)
        self.lower, self.upper = family("lower", names, "scalar"), family("upper", names, "scalar")
        self.at_most = [scalar(f"at most {index}") for index in range(len(declaration.blocks))]
        self.varying: dict[str, list[Symbol]] = {}  # the declared sides, where either varies
        for control in declaration.controls:
            if control.has_varying_bounds:
                self.varying[control.name] = [
                    symbol(
                        f"{side} declared for {control.name}",
                        "scalar" if own.is_uniform else "field",
                    )
                    for side, own in (("lower", control.lower), ("upper", control.upper))
                ]

    def side(self, control: str, working: Symbol) -> Expr:
        """A working bound, kept within the declared ones."""
        within = clip(working, *self.varying[control]) if control in self.varying else working
        return self.inside[control] * within


def declared_bounds(declaration: Declaration) -> Bounds:
    names, symbols = declaration.control_names, BoundSymbols(declaration)
    blocks = []
    for index, block in enumerate(declaration.blocks):
        at_most = symbols.at_most[index] if block.at_most else None
        blocks.append(Block(index, [names[row] for row in block.rows], at_most))
    return Bounds(
        blocks=blocks,
        controls=family("", names),
        lower={name: symbols.side(name, symbols.lower[name]) for name in names},
        upper={name: symbols.side(name, symbols.upper[name]) for name in names},
        inside=symbols.inside,
    )


def _kinks(block: Block, gradient: ByControl) -> list[Expr]:
    """The prices among which the dual has its least value."""
    prices = [ufl.zero()]
    if block.at_most is not None:
        prices += [ufl.max_value(gradient[name], 0) for name in block.names]
    return prices
