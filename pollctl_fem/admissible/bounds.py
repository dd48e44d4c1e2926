"""The first-order conditions at a node, as expressions, so that one loop computes them all.

With the gradient g at the controls u, the gap is the largest g·(v − u) over admissible v. For a
block with lower ≤ v ≤ upper and Σ v ≤ b, the duality of linear programs makes it the least of

    μ (b − Σ u) + Σ max((g − μ)(upper − u), (g − μ)(lower − u))

over prices μ ≥ 0 of the joint bound. That is linear between the g's, so it is least at 0 or at one
of them. No term is negative, so nothing cancels.
"""

from collections.abc import Mapping
from functools import reduce

from pollctl_fem.model.symbols import Expr, ufl
from pollctl_fem.sweeps.adjoint import Adjoint

_TIE = 1e-12  # sums of bounds that differ by less are equal but for round-off


class Block:
    """Controls that are chosen together. `at_most` is None for a single one."""

    def __init__(self, names: list[str], at_most: Expr | None) -> None:
        self.names, self.at_most = names, at_most


class Optimality:
    """Outside its region, a control has the bounds 0 and the gradient 0.

    A control under a rule is `held`: no node can choose it alone. rules/blocks.py has the conditions
    of the blocks that have one, which are the `ruled` ones.
    """

    def __init__(self, adjoint: Adjoint) -> None:
        self.adjoint, forms = adjoint, adjoint.forms
        self.controls = forms.controls
        self.previous = forms.new(self.controls, "previous")
        self.inside = forms.new(self.controls, "inside")
        lower, upper = (forms.new(self.controls, role, "scalar") for role in ("lower", "upper"))
        self.lower = {name: self.inside[name] * lower[name] for name in self.controls}
        self.upper = {name: self.inside[name] * upper[name] for name in self.controls}
        self.gradient = {}
        for name in self.controls:
            self.gradient[name] = forms.own_ground * self.confined(name, adjoint.slopes[name])

        self.blocks = []
        for index, block in enumerate(forms.declaration.blocks):
            names = [forms.declaration.control_names[row] for row in block.rows]
            at_most = forms.symbols.new(f"at most {index}", "scalar") if block.at_most else None
            self.blocks.append(Block(names, at_most))
        self.held = list(forms.declaration.rules)
        self.ruled = [block for block in self.blocks if set(block.names) & set(self.held)]

    def free_blocks(self, values: Mapping[str, Expr]) -> list[Block]:
        """What is left for a node to choose, if the held controls have these values."""
        found = []
        for block in self.blocks:
            at_most = block.at_most
            if at_most is not None:
                at_most -= sum(values[name] for name in block.names if name in self.held)
            if names := [name for name in block.names if name not in self.held]:
                found.append(Block(names, at_most))
        return found

    def confined(self, control: str, value: Expr) -> Expr:
        """The value in the control's region, and 0 outside, where it may be undefined."""
        return ufl.conditional(self.inside[control] > 0, value, 0)

    def gap(self) -> Expr:
        """Of the blocks that are not ruled."""
        total = ufl.zero()
        for block in self.blocks:
            if block not in self.ruled:
                duals = [self._dual(block, mu) for mu in self._candidates(block)]
                total += reduce(ufl.min_value, duals)
        return total

    def along(self, block: Block) -> Expr:
        """g·(u − previous): the slope along the last move."""
        moves = [self.gradient[u] * (self.controls[u] - self.previous[u]) for u in block.names]
        return sum(moves)

    def price(self, block: Block, slack: float = _TIE) -> Expr:
        """The gain from easing the joint bound: the least μ at which the controls that want to
        rise, those with g > μ, all fit under it, or under it plus the `slack`."""
        if block.at_most is None:
            return ufl.zero()
        candidates = self._candidates(block)
        price = reduce(ufl.max_value, candidates)
        for mu in candidates:
            wanted = ufl.zero()
            for u in block.names:
                wanted += ufl.conditional(self.gradient[u] > mu, self.upper[u], self.lower[u])
            fits = wanted <= block.at_most + slack
            price = ufl.conditional(fits, ufl.min_value(price, mu), price)
        return price

    def bound_slopes(self, block: Block, control: str) -> tuple[Expr, Expr]:
        """The derivatives of the optimum by the control's lower and upper bounds, as they rise.

        Where the controls' own bounds just fill the joint one, it is that which then binds.
        """
        pressure = self.inside[control] * (self.gradient[control] - self.price(block, -_TIE))
        return ufl.min_value(pressure, 0), ufl.max_value(pressure, 0)

    def _candidates(self, block: Block) -> list[Expr]:
        if block.at_most is None:
            return [ufl.zero()]
        return [ufl.zero(), *(ufl.max_value(self.gradient[u], 0) for u in block.names)]

    def _dual(self, block: Block, mu: Expr) -> Expr:
        total = ufl.zero()
        if block.at_most is not None:
            total += mu * (block.at_most - sum(self.controls[u] for u in block.names))
        for u in block.names:
            net = self.gradient[u] - mu
            total += net * (
                ufl.conditional(net > 0, self.upper[u], self.lower[u]) - self.controls[u]
            )
        return total
