"""Maximise the Hamiltonian at a node, over a grid of admissible controls.

The Hamiltonian need not be concave, so a control can be stationary and yet not the best one.
Each row of a table proposes a change to the best controls so far: one control leads, by going to
a level between its bounds, and those in a joint bound with it give way as far as they must.
"""

import numpy as np

from pollctl_fem.admissible.bounds import Block, Optimality
from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Expr, ufl

_LEVELS = (0, 0.25, 0.5, 0.75, 1)
_KEEP = -1.0  # in place of a level


class BestResponse:
    """With `obeys_rules`, the controls under a rule stay as they are."""

    def __init__(self, optimality: Optimality, obeys_rules: bool) -> None:
        self._optimality = optimality
        forms = optimality.adjoint.forms
        self.best = forms.new(forms.controls, "best")
        self._blocks = optimality.free_blocks(self.best) if obeys_rules else optimality.blocks
        self._level = forms.new(forms.controls, "level", "column")
        self._yields = forms.new(forms.controls, "yields", "column")

    def table(self) -> dict[str, Floats]:
        """The columns `level` and `yields` of each control."""
        rows = []
        for block in self._blocks:
            for leader in block.names:
                curved = leader in self._optimality.adjoint.curvatures
                followers = [name for name in block.names if name != leader]
                for level in _LEVELS if curved else (0, 1):
                    for following in (0, _KEEP, 1) if followers and level < 1 else (_KEEP,):
                        rows.append(
                            ({leader: level} | dict.fromkeys(followers, following), followers)
                        )
        columns = {}
        for name in self.best:
            columns[f"level {name}"] = np.array(
                [levels.get(name, _KEEP) for levels, _ in rows], float
            )
            columns[f"yields {name}"] = np.array(
                [name in followers for _, followers in rows], float
            )
        return columns

    def present(self) -> dict[str, Expr]:
        """The controls as they are, within bounds that may have changed with the region."""
        bounds, found = self._optimality, {}
        for name, control in bounds.controls.items():
            found[name] = ufl.min_value(
                ufl.max_value(control, bounds.lower[name]), bounds.upper[name]
            )
        return found

    def proposed(self) -> dict[str, Expr]:
        """The controls that the table's row proposes."""
        found = dict(self.best)
        for block in self._blocks:
            for name, rise in self._rises(block).items():
                moved = ufl.min_value(
                    self._optimality.lower[name] + rise, self._optimality.upper[name]
                )
                stays = ufl.And(self._level[name] < 0, ufl.eq(self._yields[name], 0))
                found[name] = ufl.conditional(stays, self.best[name], moved)
        return found

    def _rises(self, block: Block) -> dict[str, Expr]:
        """How far each control lies above its lower bound."""
        lower, upper = self._optimality.lower, self._optimality.upper
        room = None
        if block.at_most is not None:
            room = block.at_most - sum(lower[name] for name in block.names)
        rises = {}
        for name in block.names:
            span = upper[name] - lower[name]
            span = span if room is None else ufl.min_value(span, room)
            level = self._level[name]
            rises[name] = ufl.conditional(level < 0, self.best[name] - lower[name], level * span)
        if room is None:
            return rises
        left = ufl.max_value(room - sum((1 - self._yields[u]) * rises[u] for u in rises), 0)
        wanted = sum(self._yields[u] * rises[u] for u in rises)
        share = ufl.conditional(wanted > left, left / wanted, 1)
        return {u: ufl.conditional(self._yields[u] > 0, share, 1) * rises[u] for u in rises}
