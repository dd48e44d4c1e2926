"""Maximise the Hamiltonian at a node, over a grid of admissible controls.

Pontryagin's principle asks for the maximum. The Hamiltonian need not be concave, so a control can
be stationary and yet not the best one. Each row of a table proposes a change to the best controls
so far: one control leads, by going to a level between its bounds, and those in a joint bound with
it give way as far as they must.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pollctl_fem.admissible.bounds import Block, Bounds, declared_bounds
from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Expr, Symbol, clip, family, field, scalar, substitute, ufl
from pollctl_fem.native.codegen import Outputs, Specification, compile_loops, density, total
from pollctl_fem.native.loops import Arrays, Stage
from pollctl_fem.sweeps.adjoint import Adjoint
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.sweeps import Sweeps
from pollctl_fem.sweeps.trajectory import Trajectory

AT_FIRST, AT_BEST = field("H at first"), field("H at best")
GAINED = scalar("H gained")  # the integral of their difference

_LEVELS = (0, 0.25, 0.5, 0.75, 1)
_KEEP = -1.0  # in place of a level


class GridSearch:
    """It improves the controls in the symbols `best`."""

    def __init__(self, model: DiscreteModel, bounds: Bounds) -> None:
        self._bounds, self._curved = bounds, model.derived(Adjoint).curvatures
        self.best = family("best", bounds.controls)
        self._blocks = bounds.blocks_to_choose(self.best)
        self._level = family("level", bounds.controls, "column")
        self._yields = family("yields", bounds.controls, "column")

    def loops(self, worth: Callable[[Mapping[str, Expr]], Expr]) -> list[Specification]:
        """The first finds the `worth` of the `best` controls, and the second tries the table."""
        at_first = density(worth(self.best))
        proposed = self._proposed()
        at_proposed = worth(proposed)
        is_higher = at_proposed > AT_BEST
        improve: Outputs = {}
        for name, best in self.best.items():
            improve[best] = density(ufl.conditional(is_higher, proposed[name], best))
        higher = ufl.conditional(is_higher, at_proposed, AT_BEST)
        improve |= {AT_BEST: density(higher), GAINED: total(higher - AT_FIRST)}
        return [
            Specification("rate", {AT_FIRST: at_first, AT_BEST: at_first}),
            Specification("improve", improve, table=self._table()),
        ]

    def _table(self) -> dict[Symbol, Floats]:
        """The columns `level` and `yields` of each control."""
        proposals: list[tuple[dict[str, float], list[str]]] = []
        for block in self._blocks:
            for leader in block.names:
                followers = [name for name in block.names if name != leader]
                own_levels = _LEVELS if leader in self._curved else (0, 1)
                for level in own_levels:
                    leaves_room = followers and level < 1
                    their_levels = (0, _KEEP, 1) if leaves_room else (_KEEP,)
                    for following in their_levels:
                        levels = {leader: level} | dict.fromkeys(followers, following)
                        proposals.append((levels, followers))
        columns = {}
        for name in self.best:
            levels_of = [levels.get(name, _KEEP) for levels, _ in proposals]
            yields = [name in followers for _, followers in proposals]
            columns[self._level[name]] = np.array(levels_of or [_KEEP], float)
            columns[self._yields[name]] = np.array(yields or [False], float)
        return columns

    def _proposed(self) -> dict[str, Expr]:
        """The controls that the table's row proposes."""
        found, bounds = dict(self.best), self._bounds
        for block in self._blocks:
            for name, rise in self._rises(block).items():
                moved = ufl.min_value(bounds.lower[name] + rise, bounds.upper[name])
                stays = ufl.And(self._level[name] < 0, ufl.eq(self._yields[name], 0))
                found[name] = ufl.conditional(stays, self.best[name], moved)
        return found

    def _rises(self, block: Block) -> dict[str, Expr]:
        """How far each control lies above its lower bound."""
        lower, upper = self._bounds.lower, self._bounds.upper
        room = None
        if block.at_most is not None:
            room = block.at_most - sum(lower[name] for name in block.names)
        rises = {}
        for name in block.names:
            span, level = upper[name] - lower[name], self._level[name]
            if room is not None:
                span = ufl.min_value(span, room)
            rises[name] = ufl.conditional(level < 0, self.best[name] - lower[name], level * span)
        if room is None:
            return rises

        taken = wanted = ufl.zero()  # by the leader, and by those who give way
        for name, rise in rises.items():
            taken += (1 - self._yields[name]) * rise
            wanted += self._yields[name] * rise
        left = ufl.max_value(room - taken, 0)
        share = ufl.conditional(wanted > left, left / wanted, 1)
        for name in rises:
            rises[name] *= ufl.conditional(self._yields[name] > 0, share, 1)
        return rises


def at_controls(model: DiscreteModel, expression: Expr, values: Mapping[str, Expr]) -> Expr:
    controls = model.forms.controls
    return substitute(expression, {controls[name]: value for name, value in values.items()})


class _Loops:
    """In order, they maximise the Hamiltonian within the declared bounds."""

    def __init__(self, model: DiscreteModel) -> None:
        bounds = declared_bounds(model.forms.declaration)
        hamiltonian, search = model.derived(Adjoint).hamiltonian, GridSearch(model, bounds)
        self.best, begin = search.best, {}
        for name, control in bounds.controls.items():  # a caller may have changed the region
            begin[self.best[name]] = density(clip(control, bounds.lower[name], bounds.upper[name]))
        searching = search.loops(lambda values: at_controls(model, hamiltonian, values))
        self.in_order = compile_loops(Specification("begin", begin), *searching)


def maximising_stages(sweeps: Sweeps, trajectory: Trajectory, arrays: Arrays) -> list[Stage]:
    """For a sweep backward. They write the `best` controls, `AT_BEST` and `GAINED` to those that
    `arrays` has."""
    loops = sweeps.model.compiled(_Loops, sweeps.space.comm)
    every = sweeps.along(trajectory)
    for symbol in (*loops.best.values(), AT_FIRST, AT_BEST, GAINED):
        every[symbol] = sweeps.zeros(symbol)
    return [loop.bind({**every, **arrays}) for loop in loops.in_order]
