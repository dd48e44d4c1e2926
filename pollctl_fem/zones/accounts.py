"""What a policy means for each zone. Collective.

The period is the shortest that a rule has, or else the time step.
"""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.reader import Zones
from pollctl_fem.model.symbols import family
from pollctl_fem.native.codegen import Specification, compile_loops, density
from pollctl_fem.native.loops import rows
from pollctl_fem.optimize.objective import Value
from pollctl_fem.problem.problem import Problem
from pollctl_fem.runs.solution import Accounts
from pollctl_fem.search.multistart import Findings
from pollctl_fem.solving.solver import Report, SolverWrapper
from pollctl_fem.sweeps.discrete import DiscreteModel, discretise
from pollctl_fem.sweeps.trajectory import Trajectory
from pollctl_fem.zones.costates import ZoneCostates, on_own_ground
from pollctl_fem.zones.grouping import Grouping

_AT_ONCE = 32  # the zones whose adjoints share a sweep


class ZonedSolver(SolverWrapper):
    """It adds the accounts to the results."""

    def describe(self, findings: Findings, trajectory: Trajectory, report: Report) -> None:
        super().describe(findings, trajectory, report)
        zones = self.problem.discretisation.reader.zones
        assert zones is not None
        report.accounts = found = accounts(self.problem, zones, trajectory, findings.value)
        report.facts["zones"] = {}
        for name, area, payoff in zip(zones.names, found.areas, found.payoffs, strict=True):
            report.facts["zones"][name] = {"area": float(area), "payoff": float(payoff)}


def accounts(problem: Problem, zones: Zones, trajectory: Trajectory, value: Value) -> Accounts:
    """`value` is that of the whole future."""
    layout, time = problem.model.forms.layout, problem.discretisation.time
    periods = [rule.steps for rule in problem.declaration.rules.values() if rule.steps > 1]
    grouping = Grouping(problem.space, zones, "zones", min(periods, default=1))
    policy, saved = trajectory.policy, time.steps
    starts = np.arange(0, saved, grouping.steps)

    times = np.outer(problem.scheme.times[[*starts, saved]].round(12), np.ones_like(grouping.areas))
    columns = {"t_start": times[:-1], "t_end": times[1:]}
    for row, name in enumerate(layout.controls):
        columns[name] = grouping.mean_within(policy[:saved, row], problem.admissible.inside[row])
    for row, name in enumerate(layout.states):
        columns[f"total_{name}"] = grouping.mean(trajectory.states[:saved, row]) * grouping.areas

    terms = _terms(problem, trajectory, grouping)
    signs = np.array(list(layout.terms.values()))
    columns["payoff"] = np.add.reduceat(signs @ terms[:saved], starts)
    if time.infinite:
        payoffs = signs @ _for_ever(terms, problem.discretisation.trusted_steps, value)
    else:
        columns["payoff"][-1] += signs @ terms[-1]
        payoffs = columns["payoff"].sum(axis=0)
    costs = _social_costs(problem, trajectory, zones, grouping)
    return Accounts(zones.names, zones.labels, grouping.areas, payoffs, columns, costs)


class _TermLoops:
    """They write the payoff's terms at each node."""

    def __init__(self, model: DiscreteModel) -> None:
        self.terms = family("density of", model.columns)
        running = {self.terms[term.name]: density(term.integrand) for term in model.running}
        final = {self.terms[term.name]: density(term.integrand) for term in model.final}
        self.running, self.final = compile_loops(
            Specification("running", running), Specification("final", final)
        )


def _terms(problem: Problem, trajectory: Trajectory, grouping: Grouping) -> Floats:
    """What each step adds to the objective: (steps + 1, terms, zones)."""
    loops, scheme = problem.setup.model.compiled(_TermLoops, problem.space.comm), problem.scheme
    at_nodes = np.zeros((len(loops.terms), len(problem.space.weights)))
    arrays = problem.sweeps.along(trajectory) | rows(loops.terms, at_nodes)
    running, found = loops.running.bind(arrays), []
    for step in range(scheme.steps):
        running(step)
        found.append(scheme.dt * grouping.integrals(at_nodes))
    at_nodes[:] = 0
    loops.final.bind(arrays)(scheme.steps)
    return np.array([*found, grouping.integrals(at_nodes)])


def _for_ever(terms: Floats, trusted: int, value: Value) -> Floats:
    """Each zone gets its latest share of what infinite/extrapolation.py has extrapolated."""
    known, latest = terms[:trusted].sum(axis=0), terms[trusted - max(trusted // 12, 1) : trusted]
    rest = np.array(list(value.terms.values())) - known.sum(axis=1)
    lately = latest.sum(axis=0)
    whole = lately.sum(axis=1, keepdims=True)
    is_clear = np.abs(whole) > 1e-3 * np.abs(lately).sum(axis=1, keepdims=True)
    shares = np.where(is_clear, lately / np.where(is_clear, whole, 1), 1 / known.shape[1])
    return known + rest[:, None] * shares


def _social_costs(
    problem: Problem, trajectory: Trajectory, zones: Zones, grouping: Grouping
) -> dict[str, Floats]:
    """What each zone's payoff loses by a unit that is spread over a zone and the first period."""
    sweeps, model = problem.sweeps, on_own_ground(discretise(problem.model.forms, problem.scheme))
    count, states = len(zones.names), list(model.forms.states)
    steps, worth = min(grouping.steps, problem.discretisation.time.steps), []
    for first in range(0, count, _AT_ONCE):
        own = ZoneCostates(sweeps, model, zones.masks(range(first, min(first + _AT_ONCE, count))))
        stages = own.all_stages(sweeps.controls(trajectory.policy))
        own.start()
        sweeps.implicit.march(stages, range(steps, problem.scheme.steps)[::-1])
        summed = np.zeros_like(own.costates)
        for step in reversed(range(steps)):
            sweeps.implicit.march(stages, range(step, step + 1))
            summed += problem.scheme.worth_of_source(own.costates, own.of_predicted)
        worth.append(grouping.integrals(np.concatenate(summed)))
    costs = -np.concatenate(worth).reshape(count, len(states), count) / (steps * grouping.areas)
    return {name: costs[:, row].T + 0.0 for row, name in enumerate(states)}
