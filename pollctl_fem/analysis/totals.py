"""Integrals over the domain along a trajectory, for the results. Collective."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import family, summands, ufl
from pollctl_fem.native.codegen import Specification, compile_loops, total, vector
from pollctl_fem.native.loops import rows
from pollctl_fem.sweeps.adjoint import finite
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.sweeps import Sweeps
from pollctl_fem.sweeps.trajectory import Trajectory


class IntegralLoops:
    """`of_totals` writes the layout's totals, and `of_rates` serves analysis/balance.py."""

    def __init__(self, model: DiscreteModel) -> None:
        forms = model.forms
        self.totals = family("total", forms.totals, "scalar")
        self.added = family("added", forms.states, "scalar")
        self.removed = family("removed", forms.states, "scalar")
        self.sent = family("sent again", model.predicted)
        totals = {self.totals[name]: total(value) for name, value in forms.totals.items()}
        rates = {again: vector(model.links[name].source) for name, again in self.sent.items()}
        for name, rate in forms.rates.items():
            parts = [finite(model.scheme.mean(forms, part)) for part in summands(rate)]
            rates[self.added[name]] = total(sum(ufl.max_value(part, 0) for part in parts))
            rates[self.removed[name]] = total(sum(ufl.max_value(-part, 0) for part in parts))
        self.of_totals, self.of_rates = compile_loops(
            Specification("totals", totals), Specification("rates", rates)
        )


def totals(sweeps: Sweeps, trajectory: Trajectory) -> dict[str, Floats]:
    """The layout's, at each time `t`. The last controls hold at the horizon."""
    loops, scheme = sweeps.model.compiled(IntegralLoops, sweeps.space.comm), sweeps.scheme
    sums = np.zeros((scheme.steps + 1, len(loops.totals), 1))
    integrate = loops.of_totals.bind(sweeps.along(trajectory) | rows(loops.totals, sums))
    for step in range(scheme.steps):
        integrate(step)
    integrate.bind(sweeps.controls(trajectory.policy[-1]))(scheme.steps)
    columns = sweeps.space.sum(sums)[..., 0].T
    return {"t": scheme.times.round(12), **dict(zip(loops.totals, columns, strict=True))}
