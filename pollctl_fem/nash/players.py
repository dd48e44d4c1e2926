"""A problem as a game between its zones. Each sets the controls on its own ground, and counts only
the payoff there.

A sweep backward runs as it does for a planner, but each node sees its own zone's costates. So the
gradient at each node is that of its own player, and the gap is the sum of the players' gaps.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import family, field, ufl
from pollctl_fem.native.loops import Arrays, Stage
from pollctl_fem.native.march import elementwise
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.sweeps.sweeps import OneCostate, Sweeps
from pollctl_fem.zones.costates import OWN_GROUND, ZoneCostates, on_own_ground

_EMPHASIS = field("the emphasis")


def as_game(problem: Problem) -> Problem:
    """`OWN_GROUND` is everywhere, except within `only_for`."""
    model, bounds, is_own = problem.model, problem.model.bounds, OWN_GROUND > 0
    lower, upper, inside = {}, {}, {}
    for name, control in bounds.controls.items():
        lower[name] = ufl.conditional(is_own, bounds.lower[name], control)
        upper[name] = ufl.conditional(is_own, bounds.upper[name], control)
        inside[name] = OWN_GROUND * bounds.inside[name]
    model = replace(
        on_own_ground(model),
        bounds=replace(bounds, lower=lower, upper=upper, inside=inside, emphasis=_EMPHASIS),
        returned=family("returned", model.returned),  # each player's own, even if it is uniform
    )
    data = {**problem.data, OWN_GROUND: np.ones_like(problem.space.weights)}
    data[_EMPHASIS] = problem.admissible.emphasis
    return replace(problem, model=model, data=data)


def fields_held(declaration: Declaration) -> int:
    """The play's last steps, and the responses."""
    return 4 * len(declaration.controls)


@contextmanager
def only_for(sweeps: Sweeps, ground: Floats) -> Iterator[None]:
    """Within the block, one planner counts the payoff so many times at each node, and sets the
    controls wherever that is above 0."""
    sweeps.arrays[OWN_GROUND][:] = ground
    try:
        yield
    finally:
        sweeps.arrays[OWN_GROUND][:] = 1


class Players:
    """The `Costates` of a game, for `Sweeps.using`. `grounds` has a row for each player."""

    def __init__(self, sweeps: Sweeps, grounds: Floats) -> None:
        self._sweeps, self._planner = sweeps, OneCostate(sweeps)
        self._zones = ZoneCostates(sweeps, sweeps.model, grounds)

    def start(self) -> None:
        self._planner.start()
        self._zones.start()

    def stages(
        self, arrays: Arrays, before: Sequence[Stage], after: Sequence[Stage]
    ) -> list[Stage]:
        """On its own ground a player takes the common right-hand side, which a pass may move."""
        sweeps, zones = self._sweeps, self._zones
        controls = {control: arrays[control] for control in sweeps.model.forms.controls.values()}
        taking, giving, returning = [], [], zones.returning(controls)
        for index, ground in enumerate(zones.grounds):
            for_each_state = np.tile(ground, len(sweeps.costate))
            rhs, costate = zones.rhs[index].ravel(), zones.costates[index].ravel()
            taking.append(elementwise("pick", sweeps.implicit.rhs.ravel(), for_each_state, rhs))
            giving.append(elementwise("pick", costate, for_each_state, sweeps.costate.ravel()))
            for returned in sweeps.model.returned.values():
                common = arrays.get(returned, sweeps.arrays[returned])
                returning.append(elementwise("pick", zones.arrays[index][returned], ground, common))
        solving: list[Stage] = [*taking, *zones.solving, *giving]
        return [*solving, *before, *returning, *after, *zones.stepping(controls)]
