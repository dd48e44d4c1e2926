"""The bounded quadratic step for one block of controls at a node, as expressions.

    maximise Σ g s − w s²/2        subject to        lower ≤ u + s ≤ upper,    Σ (u + s) ≤ b

This is the continuous quadratic knapsack problem, solved by variable fixing (Bitran and Hax 1981).
Where the joint bound binds it has a price μ, and a control between its own bounds moves by
(g − μ)/w. That is written in differences of g, because w may be tiny.

It is the package's only such step. With g = 0 it is the projection.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from pollctl_fem.model.symbols import Expr, Symbol, clip, field, is_zero, ufl


class Definitions(dict[Symbol, Expr]):
    """Names for intermediate values, which keep UFL's trees shallow."""

    def let(self, expression: Expr) -> Expr:
        if is_zero(expression):
            return ufl.zero()
        name = field(f"local value {len(self)}")
        self[name] = expression
        return name


@dataclass(frozen=True)
class Control:
    """One control at a node."""

    value: Expr
    gradient: Expr
    curvature: Expr  # w, above 0
    lower: Expr
    upper: Expr

    def clipped(self, value: Expr) -> Expr:
        return clip(value, self.lower, self.upper)


class QuadraticStep:
    """`values` are the new controls."""

    def __init__(
        self, controls: Sequence[Control], at_most: Expr | None, definitions: Definitions
    ) -> None:
        self._controls, self._let = controls, definitions.let
        self.values = [self._let(u.clipped(u.value + u.gradient / u.curvature)) for u in controls]
        self._binds = None
        if at_most is None:
            return
        self._binds = ufl.gt(sum(self.values), at_most)
        if len(controls) == 1:
            on_bound = [controls[0].clipped(at_most)]
        elif len(controls) == 2:
            on_bound = self._onto_line(at_most)
        else:
            on_bound = self._onto_plane(at_most)
        for i, value in enumerate(on_bound):
            self.values[i] = self._let(ufl.conditional(self._binds, value, self.values[i]))

    def price(self) -> Expr:
        """μ: what a higher joint bound would gain."""
        price = ufl.zero()
        for u, value in zip(self._controls, self.values, strict=True):
            pull = u.gradient - u.curvature * (value - u.value)
            could_rise = ufl.And(self._binds, value < u.upper)
            price = ufl.conditional(ufl.And(could_rise, pull > price), pull, price)
        return price

    def response(self, f: Sequence[Expr], h: Sequence[Expr]) -> Expr:
        """f · ds/dε, if the gradients change by ε h.

        With a = 1/w for the controls between their bounds, and 0 for the others, that is Σ a f h.
        On the joint bound it is Σ_(i<j) a_i a_j (f_i − f_j) (h_i − h_j) / Σ a.
        """
        ease = self._ease
        alone = sum(a * (f[i] * h[i]) for i, a in enumerate(ease))
        if self._binds is None:
            return alone
        traded = ufl.zero()
        for i, j in itertools.combinations(range(len(ease)), 2):
            apart = (f[i] - f[j]) * (h[i] - h[j])
            traded += ease[i] / (sum(ease) + 1e-300) * ease[j] * apart
        return ufl.conditional(self._binds, traded, alone)

    @functools.cached_property
    def _ease(self) -> list[Expr]:
        found = []
        for u, value in zip(self._controls, self.values, strict=True):
            is_free = ufl.And(value > u.lower, value < u.upper)
            found.append(self._let(ufl.conditional(is_free, 1 / u.curvature, 0)))
        return found

    def _onto_line(self, at_most: Expr) -> list[Expr]:
        a, b = self._controls
        pull = b.gradient - a.gradient + a.curvature * (at_most - a.value - b.value)
        wanted = self._let(b.value + pull / (a.curvature + b.curvature))
        second = self._let(b.clipped(clip(wanted, at_most - a.upper, at_most - a.lower)))
        first = ufl.conditional(second < at_most - a.lower, a.clipped(at_most - second), a.lower)
        return [first, second]

    def _onto_plane(self, at_most: Expr) -> list[Expr]:
        """Each round solves for the controls that are still free, and fixes those beyond their
        bounds on the side in excess."""
        let, controls = self._let, self._controls
        values, free = list(self.values), [ufl.as_ufl(1.0)] * len(controls)
        for _ in controls:
            ease, room = [], at_most
            for is_free, u, value in zip(free, controls, values, strict=True):
                ease.append(let(is_free / u.curvature))
                room -= ufl.conditional(is_free > 0, u.value, value)
            all_ease, wanted = let(sum(ease) + 1e-300), []
            for i, u in enumerate(controls):
                pull = let(room)
                for a, other in zip(ease, controls, strict=True):
                    pull += a * (u.gradient - other.gradient)
                wanted.append(let(u.value + pull / (u.curvature * all_ease)))
                values[i] = let(ufl.conditional(free[i] > 0, u.clipped(wanted[i]), values[i]))
            excess = let(sum(values) - at_most)
            for i, value in enumerate(values):
                too_low = ufl.And(excess >= 0, wanted[i] < value)
                too_high = ufl.And(excess <= 0, wanted[i] > value)
                free[i] = let(ufl.conditional(ufl.Or(too_low, too_high), 0, free[i]))
        return values
