"""The best admissible step for one block of controls at a node, as expressions.

It maximises Σ g s − w s²/2 over the steps s that keep u + s within its bounds, and Σ (u + s)
under the joint bound. Where that binds, it has a price μ, and a control between its own bounds
moves by (g − μ)/w. That is written in differences of g, because w may be tiny.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pollctl_fem.model.symbols import Expr, ufl

Let = Callable[[Expr], Expr]  # gives an expression a name, which keeps UFL's trees shallow


@dataclass(frozen=True)
class Local:
    """One control at a node."""

    value: Expr
    gradient: Expr
    curvature: Expr  # w, above 0
    lower: Expr
    upper: Expr

    def clipped(self, value: Expr) -> Expr:
        return clip(value, self.lower, self.upper)


class BestStep:
    """`values` are the new controls."""

    def __init__(self, controls: Sequence[Local], at_most: Expr | None, let: Let) -> None:
        self._controls, self._let = controls, let
        self.values = [let(u.clipped(u.value + u.gradient / u.curvature)) for u in controls]
        self._binds = None if at_most is None else ufl.gt(sum(self.values), at_most)
        if at_most is not None:
            move = {1: self._onto_point, 2: self._onto_line}.get(len(controls), self._onto_plane)
            bound = zip(move(at_most), self.values, strict=True)
            self.values = [let(ufl.conditional(self._binds, *pair)) for pair in bound]

    def response(self, pulls: Sequence[Expr]) -> Expr:
        """pulls · ds/dε, if the gradients change by ε × pulls.

        With a = 1/w for the controls between their bounds, and 0 for the others, that is Σ a pull².
        On the joint bound it is Σ_(i<j) a_i a_j (pull_i − pull_j)² / Σ a.
        """
        ease = []
        for u, value in zip(self._controls, self.values, strict=True):
            is_free = ufl.And(value > u.lower, value < u.upper)
            ease.append(self._let(ufl.conditional(is_free, 1 / u.curvature, 0)))
        alone = sum(a * pull**2 for a, pull in zip(ease, pulls, strict=True))
        if self._binds is None:
            return alone
        traded = ufl.zero()
        for i, j in itertools.combinations(range(len(ease)), 2):
            traded += ease[i] / (sum(ease) + 1e-300) * ease[j] * (pulls[i] - pulls[j]) ** 2
        return ufl.conditional(self._binds, traded, alone)

    def _onto_point(self, at_most: Expr) -> list[Expr]:
        return [self._controls[0].clipped(at_most)]

    def _onto_line(self, at_most: Expr) -> list[Expr]:
        a, b = self._controls
        pull = b.gradient - a.gradient + a.curvature * (at_most - a.value - b.value)
        wanted = self._let(b.value + pull / (a.curvature + b.curvature))
        second = self._let(b.clipped(clip(wanted, at_most - a.upper, at_most - a.lower)))
        first = ufl.conditional(second < at_most - a.lower, a.clipped(at_most - second), a.lower)
        return [first, second]

    def _onto_plane(self, at_most: Expr) -> list[Expr]:
        """Each round solves for the controls that are still free, and fixes those beyond their
        bounds on the side in excess (Bitran and Hax)."""
        let, controls = self._let, self._controls
        values, free = list(self.values), [ufl.as_ufl(1.0)] * len(controls)
        for _ in controls:
            ease = [let(is_free / u.curvature) for is_free, u in zip(free, controls, strict=True)]
            room, all_ease = at_most, let(sum(ease) + 1e-300)
            for is_free, u, value in zip(free, controls, values, strict=True):
                room -= ufl.conditional(is_free > 0, u.value, value)
            wanted = []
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


def clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    return ufl.conditional(value < lower, lower, ufl.conditional(value > upper, upper, value))
