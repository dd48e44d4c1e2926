"""A costate for each zone: what a unit of a state, anywhere, is worth to that zone's payoff alone.

The zones' adjoints differ only in where the payoff counts, so one pass over a factor serves all.
A sweep backward then runs as it does for a planner, but each node sees its own zone's costates.
"""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import OWN_GROUND
from pollctl_fem.native.loops import Arrays, Loop, Step, named, reused
from pollctl_fem.native.march import elementwise
from pollctl_fem.sweeps.compiled import NodalModel
from pollctl_fem.transport.implicit import Stepper
from pollctl_fem.transport.kernels import Kernel


@dataclass(frozen=True)
class _Player:
    ground: Floats
    arrays: dict[str, Floats]  # those that are its own
    loops: dict[str, Loop]


class Players:
    """`costates` has the axes (zones, states, own nodes).

    `grounds` has a row for each zone, and `fixed` the arrays of the loops but for the controls.
    """

    def __init__(
        self,
        grounds: Floats,
        nodal: NodalModel,
        stepper: Stepper,
        kernels: dict[str, Kernel],
        fixed: Arrays,
    ) -> None:
        self._kernels, self._stepper, self._players = kernels, stepper, []
        self._is_game, states, library = nodal.forms.is_game, nodal.forms.states, nodal.sweeps
        self.costates, self._rhs = np.zeros((2, len(grounds), *stepper.rhs.shape))
        for ground, costate, rhs in zip(grounds, self.costates, self._rhs, strict=True):
            own = {OWN_GROUND: ground, **named("costate", states, costate)}
            own |= named("rhs", states, rhs)
            for name in kernels:
                own[f"sent {name}"] = np.zeros_like(fixed[f"sent {name}"])
                own[f"returned {name}"] = reused(*fixed[f"returned {name}"].shape)
            names = ("terminal", "send back", "adjoint")
            loops = {name: library.loop(name, {**fixed, **own}) for name in names}
            self._players.append(_Player(ground, own, loops))
        self.solving = stepper.solving_together(self._rhs, self.costates)

    def begin(self, controls: Arrays, horizon: int) -> list[Step]:
        """Start a sweep of these controls. Returns the stages that end each of its steps."""
        for player in self._players:
            player.loops["terminal"].bind({})(horizon)
            player.loops["send back"].bind(controls)
        return [player.loops["adjoint"].bind(controls) for player in self._players]

    def solving_for(self, own: Floats) -> list[Step]:
        """`solving`, which also gives each node its own zone's costates, in `own`.

        On its own ground a zone takes the stepper's right-hand side, which a plan may have moved.
        """
        before, after = [], []
        for player, rhs, costate in zip(self._players, self._rhs, self.costates, strict=True):
            ground = np.tile(player.ground, len(own))
            before.append(elementwise("pick", self._stepper.rhs.ravel(), ground, rhs.ravel()))
            after.append(elementwise("pick", costate.ravel(), ground, own.ravel()))
        return [*before, *self.solving, *after]

    def returning(self, own: Arrays | None = None) -> list[Step]:
        """Stages that find what the kernels return to each zone, and in `own` to each node's."""
        stages: list[Step] = []
        for player in self._players:
            send_back = player.loops["send back"]
            stages += through_kernels(send_back, self._kernels, player.arrays, self._is_game)
            if own is not None:
                for key in (f"returned {name}" for name in self._kernels):
                    stages.append(elementwise("pick", player.arrays[key], player.ground, own[key]))
        return stages


def through_kernels(
    send_back: Step, kernels: dict[str, Kernel], arrays: Arrays, is_game: bool
) -> list[Step]:
    """The stages that find what is `sent` back, and take it through the kernels to `returned`.

    In a game that is a field, even if the kernel is uniform.
    """
    stages = [send_back] if kernels else []
    for name, kernel in kernels.items():
        sent, returned = arrays[f"sent {name}"], arrays[f"returned {name}"]
        if is_game and kernel.uniform:
            stages.append(kernel.stage(sent, number := reused(len(returned), 1), transposed=True))
            stages.append(elementwise("fill", number, kernel.space.weights, returned))
        else:
            stages.append(kernel.stage(sent, returned, transposed=True))
    return stages
