"""The arrays that a problem's sweeps work in, under the names that the compiled loops use."""

from collections.abc import Collection, Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.limits.multipliers import Limit
from pollctl_fem.model.forms import OWN_GROUND, Forms
from pollctl_fem.native.loops import WEIGHTS, named, reused
from pollctl_fem.sweeps.discretisation import Ground


class Workspace:
    """`arrays` has all of them by name, but for the controls and what a loop puts out."""

    def __init__(
        self,
        forms: Forms,
        stored: Collection[str],
        ground: Ground,
        limits: Sequence[Limit],
        times: Floats,
        rhs: Floats,
    ) -> None:
        """`stored` names the spillovers whose history the adjoint needs."""
        layout, steps = forms.layout, len(times) - 1
        weights = ground.space.weights
        self.states = np.zeros((steps + 1, *ground.initial.shape))
        self.states[0] = ground.initial
        self.costate = np.zeros_like(ground.initial)
        self.infinite_slopes = np.zeros((steps + 1, 1))  # see sweeps/adjoint.py
        sums = [*(f"term {name}" for name in layout.terms), "check send", "check receive"]
        sums += [f"limit {limit.name}" for limit in limits]
        self.sums = np.zeros((steps + 1, len(sums)))

        numbers = {"time step": times[1], "discount rate": forms.declaration.discount.value}
        arrays = {name: np.array([x]) for name, x in (numbers | forms.symbols.numbers).items()}
        arrays |= {"t": times[:, None], WEIGHTS: weights, OWN_GROUND: np.ones_like(weights)}
        for limit in limits:
            arrays |= limit.arrays()
        arrays |= ground.data
        arrays |= named("", layout.states, self.states)
        arrays |= named("costate", layout.states, self.costate)
        arrays |= named("rhs", layout.states, rhs)
        arrays |= named("", sums, self.sums[..., None])
        arrays["infinite slopes"] = self.infinite_slopes
        for name, kernel in ground.kernels.items():
            size = 1 if kernel.uniform else len(weights)
            keeps_history = kernel.uniform or name in stored
            arrays[name] = np.zeros((steps, size)) if keeps_history else reused(steps, size)
            arrays[f"sent {name}"] = np.zeros(size)
            arrays[f"returned {name}"] = reused(steps, len(weights) if forms.is_game else size)
        self.arrays = arrays

        # Where a sweep backward puts a gradient that nobody asked for.
        self.scratch = named("gradient", layout.controls, np.zeros_like(ground.inside))
        self.scratch["check gradient"] = np.zeros(1)
