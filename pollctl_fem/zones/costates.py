"""A costate for each zone: what a unit of a state, anywhere, is worth to that zone's payoff alone.

The zones' adjoints differ only in where the payoff counts, so one pass over a factor serves all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import field
from pollctl_fem.native.codegen import Specification, compile_loops
from pollctl_fem.native.loops import Arrays, Stage, rows
from pollctl_fem.sweeps.compiled import adjoint_outputs, costate_loops
from pollctl_fem.sweeps.discrete import DiscreteModel, Term
from pollctl_fem.sweeps.links import is_solve
from pollctl_fem.sweeps.sweeps import Sweeps

OWN_GROUND = field("own ground")  # 1 where the payoff counts, and else 0
AT_ONCE = 32  # the zones whose adjoints share a sweep


def on_own_ground(model: DiscreteModel) -> DiscreteModel:
    def confined(terms: list[Term]) -> list[Term]:
        return [replace(term, integrand=OWN_GROUND * term.integrand) for term in terms]

    return replace(model, running=confined(model.running), final=confined(model.final))


class _Loops:
    def __init__(self, model: DiscreteModel) -> None:
        step = Specification("step_back", adjoint_outputs(model), derivatives=True)
        self.terminal, *self.send_back, self.step_back = compile_loops(*costate_loops(model), step)


class ZoneCostates:
    """Along the states of `sweeps`, for a model that is `on_own_ground`.

    `grounds` has a row for each zone, and `further` any arrays of its own. `costates` and `rhs`
    have the axes (zones, states, nodes).
    """

    def __init__(
        self, sweeps: Sweeps, model: DiscreteModel, grounds: Floats, further: Sequence[Arrays] = ()
    ) -> None:
        self._sweeps, self._model, self.grounds = sweeps, model, grounds
        self._loops = model.compiled(_Loops, sweeps.space.comm)
        self.costates, self.rhs = np.zeros((2, len(grounds), *sweeps.implicit.rhs.shape))
        self.of_predicted = np.zeros((len(grounds), *sweeps.of_predicted.shape))
        self.links = sweeps.link_arrays(model, self.rhs, self.of_predicted)
        self.arrays: list[Arrays] = []
        for zone, (ground, rhs) in enumerate(zip(grounds, self.rhs, strict=True)):
            own = rows(model.costates, self.costates[zone]) | rows(model.rhs, rhs)
            own |= {symbol: array[zone] for symbol, array in self.links.items()}
            self.arrays.append(
                {**sweeps.arrays, **(further[zone] if further else {}), **own, OWN_GROUND: ground}
            )
        self._terminals = [self._loops.terminal.bind(arrays) for arrays in self.arrays]
        self.solving = sweeps.implicit.solving_together(self.rhs, self.costates)

    def start(self) -> None:
        """At the horizon."""
        for terminal in self._terminals:
            terminal(self._sweeps.scheme.steps)

    def worths(self) -> dict[str, Floats]:
        """To each zone, in the step just made: of a unit more in each state's rate, and in each
        spillover's source. The arrays have the axes (zones, nodes)."""
        model, scheme = self._model, self._sweeps.scheme
        of_states = scheme.worth_of_source(self.costates, self.of_predicted)
        found = dict(zip(model.forms.states, of_states.swapaxes(0, 1), strict=True))
        for spillover in model.forms.spillovers:
            returned = [self.links[model.returned[name]] for name in model.links_of(spillover)]
            found[spillover] = sum(returned, np.zeros_like(self.grounds))
        return found

    def all_stages(self, controls: Arrays) -> list[Stage]:
        """Of a step backward."""
        return [*self.solving, *self.returning(controls), *self.stepping(controls)]

    def returning(self, controls: Arrays) -> list[Stage]:
        """The stages that find what the links return to each zone."""
        model, sweeps, loops = self._model, self._sweeps, self._loops.send_back
        stages: list[Stage] = []
        for exchange, send_back in zip(model.exchanges[::-1], loops[::-1], strict=True):
            stages += [send_back.bind({**arrays, **controls}) for arrays in self.arrays]
            if is_solve(exchange):
                stages += sweeps.implicit.solving_together(self.rhs, self.of_predicted)
                continue
            for name, link in exchange.items():
                sent, returned = self.links[model.sent[name]], self.links[model.returned[name]]
                stages += sweeps.kernels[str(link.kernel)].returning_together(sent, returned)
        return stages

    def stepping(self, controls: Arrays) -> list[Stage]:
        """The stages that write the next right-hand sides."""
        return [self._loops.step_back.bind({**arrays, **controls}) for arrays in self.arrays]
