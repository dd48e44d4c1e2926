"""The bounded quadratic step as a compiled loop, over a whole policy.

Its curvature is w = |scale| / length + h, where a control's own curvature h counts only if it is
positive and finite. An infinite one, as that of u^1.5 at 0, would allow no step at all.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pollctl_fem.admissible.quadratic import Control, Definitions, QuadraticStep
from pollctl_fem.admissible.ranges import Ranges
from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.model.symbols import Symbol, field, scalar, ufl
from pollctl_fem.native.codegen import Outputs, Specification, compile_loops, density, total
from pollctl_fem.native.loops import WEIGHTS, rows
from pollctl_fem.native.march import march
from pollctl_fem.parallel import root_first

Rows = Mapping[int, Floats]  # by the row of a control: (steps, own nodes), or one step's for all

CAP, PRICE = field("the joint bound"), field("its price")
SCALE, LENGTH = field("the step's scale"), scalar("the step's length")
SUMS = [scalar(f"the step's {name}") for name in ("slope", "size", "curvature")]
DURATION = scalar("the step's duration")
LEAST_SCALE = 1e-100


def by_row(policy: Floats) -> Rows:
    return dict(enumerate(policy.swapaxes(0, 1)))


@dataclass(frozen=True)
class Box:
    """The arrays of an admissible set, which may change in place."""

    lower: Floats  # (controls, 1), like `upper`
    upper: Floats
    inside: Floats  # (controls, own nodes)
    ranges: Ranges

    def sides(self, row: int, steps: int | None = None) -> list[Floats]:
        """The control's lower and upper bound: at each node if they vary, and in each of so many
        last steps if they use t."""
        sides = [self.lower[row], self.upper[row]]
        if row not in self.ranges:
            return sides
        sides = [self.ranges[row].clipped(side) + 0 * self.inside[row] for side in sides]
        return [side[-steps:] if steps and side.ndim == 2 else side for side in sides]

    def varies(self, block: Sequence[int]) -> bool:
        return not self.ranges.keys().isdisjoint(block)


class Slot:
    """The symbols of one of a block's controls."""

    def __init__(self, place: int, varies: bool) -> None:
        bound = field if varies else scalar
        self.lower, self.upper = bound(f"lower of {place}"), bound(f"upper of {place}")
        self.inside, self.value = field(f"inside of {place}"), field(f"value of {place}")
        self.gradient, self.curvature = field(f"g of {place}"), field(f"h of {place}")
        self.new = field(f"new value of {place}")


class StepLoops:
    """`step` writes the new values and the `SUMS`: Σ g s, Σ |scale| s² and Σ h s². `price` adds
    that of the joint bound, times the `DURATION`, to `PRICE`."""

    def __init__(self, size: int, varies: bool) -> None:
        self.slots = [Slot(place, varies) for place in range(size)]
        metric = ufl.max_value(abs(SCALE), LEAST_SCALE)
        controls, curvatures = [], []
        for slot in self.slots:
            is_usable = ufl.And(slot.curvature > 0, slot.curvature < 1e100)
            curvatures.append(ufl.conditional(is_usable, slot.curvature, 0))
            lower = ufl.conditional(slot.inside > 0, slot.lower, 0)
            upper = ufl.conditional(slot.inside > 0, slot.upper, 0)
            resistance = metric / LENGTH + curvatures[-1]
            controls.append(Control(slot.value, slot.gradient, resistance, lower, upper))
        definitions = Definitions()
        step = QuadraticStep(controls, CAP, definitions)

        outputs: Outputs = {}
        slope = size = second = ufl.zero()
        for slot, value, curvature in zip(self.slots, step.values, curvatures, strict=True):
            outputs[slot.new], move = density(value), value - slot.value
            slope += slot.gradient * move
            size += metric * move * move
            second += curvature * move * move
        outputs |= dict(zip(SUMS, map(total, (slope, size, second)), strict=True))
        price = {PRICE: density(PRICE + DURATION * step.price())}
        self.step, self.price = compile_loops(
            Specification("step", outputs, definitions=definitions),
            Specification("price", price, definitions=definitions),
        )


step_loops = functools.cache(StepLoops)


class BlockStep:
    """For a block of controls that each node chooses alone. `cap` has its joint bound."""

    def __init__(self, space: Space, block: Sequence[int], box: Box, cap: Floats) -> None:
        self._space, self._block, self._box, self._cap = space, block, box, cap

    def project(self, policy: Floats, firm: Sequence[int] = ()) -> None:
        """In place. `firm` rows give way last."""
        ones = np.ones_like(self._space.weights)
        self.step(policy, {}, dict.fromkeys(firm, 1e30 * ones), ones, 1.0, out=policy)

    def step(
        self,
        policy: Floats,
        gradient: Rows,
        curvature: Rows,
        scale: Floats,
        length: float,
        out: Floats,
    ) -> Floats:
        """Write the new controls to `out`, which may be the policy or hold the gradient.

        A gradient or a curvature that is missing is 0. Returns the `SUMS` over all steps and nodes.
        """
        space, box = self._space, self._box
        varies = box.varies(self._block)
        loops = root_first(space.comm, lambda: step_loops(len(self._block), varies))
        zeros, sums = np.zeros_like(space.weights), np.zeros((len(policy), len(SUMS), 1))
        arrays: dict[Symbol, Floats] = {WEIGHTS: space.weights, CAP: zeros + self._cap}
        arrays |= {SCALE: scale, LENGTH: np.array([length], float), **rows(SUMS, sums)}
        for slot, row in zip(loops.slots, self._block, strict=True):
            for symbol, side in zip(
                (slot.lower, slot.upper), box.sides(row, len(policy)), strict=True
            ):
                arrays[symbol] = side + zeros if varies else side
            arrays |= {slot.inside: box.inside[row], slot.value: policy[:, row]}
            arrays[slot.gradient] = gradient.get(row, zeros)
            arrays[slot.curvature] = curvature.get(row, zeros)
            arrays[slot.new] = out[:, row]
        march([loops.step.bind(arrays)], range(len(policy)))
        return space.sum(sums.sum(axis=(0, 2)))
