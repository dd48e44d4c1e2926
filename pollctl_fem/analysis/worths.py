"""What is emitted, what a unit more of it is worth, and that worth in money. Collective.

The costates are in the payoff's unit, which may be utility. A social cost in money is a ratio of
two of them (Nordhaus 2017): of the worth of a unit emitted, and of that of a unit of money, both
at the same place and in the same step. A state that is money is worth its costate, and a control
what it adds to the payoff directly. If the payoff is money itself, only the discount is undone.
"""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import DISCOUNT
from pollctl_fem.model.symbols import add_up, derivative, frozen, substitute
from pollctl_fem.native.loops import Arrays
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.outputs import IN_PAYOFF
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.probes import Probe
from pollctl_fem.sweeps.trajectory import Trajectory


def sources(model: DiscreteModel) -> Probe:
    """Of each state, its rate if it were 0. Then the source of each spillover."""
    forms, zero = model.forms, frozen(0)  # UFL would refuse to divide by a plain 0
    found = [substitute(forms.rates[name], {state: zero}) for name, state in forms.states.items()]
    return Probe([model.scheme.mean(forms, one) for one in (*found, *forms.sources.values())])


def emissions(problem: Problem, arrays: Arrays, step: int) -> dict[str, Floats]:
    """Where each state and each spillover is fed in that step, as far as its formula shows."""
    forms = problem.model.forms
    values = problem.model.compiled(sources, problem.space.comm).at(arrays, step)
    fed = np.nan_to_num(values, posinf=0).clip(0)
    return dict(zip([*forms.states, *forms.spillovers], fed, strict=True))


def costates_and_worths(
    problem: Problem, trajectory: Trajectory
) -> tuple[Floats, dict[str, Floats]]:
    """The costates, and in each step the worth of a unit more in the source of each spillover that
    is saved, and in the rate of each state that the social cost needs. It sweeps backward."""
    sweeps, model, table = problem.sweeps, problem.model, problem.setup.scenario.social_cost
    wanted, states = set(model.forms.layout.spillovers), list(model.forms.states)
    if table:
        wanted |= {table.of, table.money} & {*states, *model.forms.spillovers}
    worths = {name: np.zeros((problem.scheme.steps, len(problem.space.weights))) for name in wanted}

    def keep(step: int) -> None:
        of_states = problem.scheme.worth_of_source(sweeps.costate, sweeps.of_predicted)
        for name, rows in worths.items():
            if name in states:
                rows[step] = of_states[states.index(name)]
            for link in model.links_of(name):
                rows[step] += sweeps.arrays[model.returned[link]]

    return sweeps.all_costates(trajectory, then=[keep] * bool(worths)), worths


def worth_of_money(problem: Problem, arrays: Arrays, worths: dict[str, Floats]) -> Floats:
    """In each step. Spending and debt are money too, so the sign does not count."""
    table = problem.setup.scenario.social_cost
    assert table is not None
    if table.money in worths:
        return np.abs(worths[table.money])
    probe = problem.setup.model.compiled(_marginal_payoffs, problem.space.comm)[table.money]
    return np.abs(probe.over(arrays, problem.scheme.steps)[:, 0])


def _marginal_payoffs(model: DiscreteModel) -> dict[str, Probe]:
    payoff = add_up(term.weight * term.integrand for term in model.running)
    slopes = {IN_PAYOFF: model.scheme.mean(model.forms, DISCOUNT)}
    slopes |= {name: derivative(payoff, u) for name, u in model.forms.controls.items()}
    return {name: Probe([slope], derivatives=True) for name, slope in slopes.items()}
