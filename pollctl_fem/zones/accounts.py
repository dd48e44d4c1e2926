"""What a policy means for each zone. Collective, and of the last sweep forward.

The period is the shortest that a rule has, or else the time step.
"""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import named
from pollctl_fem.optimize.objective import Value
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.setup import Problem
from pollctl_fem.zones.grouping import Grouping

_AT_ONCE = 32  # the zones whose adjoints share a sweep


@dataclass(frozen=True)
class Accounts:
    names: list[str]
    areas: Floats
    payoffs: Floats  # they add up to the objective
    columns: dict[str, Floats]  # those of zones.csv, with the axes (periods, zones)
    social_costs: dict[str, Floats]  # for each state: (the zone that emits, the zone that pays)


def accounts(problem: Problem, policy: Floats, value: Value) -> Accounts | None:
    """`value` is that of the whole future. None without zones."""
    zones, layout, saved = problem.ground.zones, problem.layout, problem.scenario.time.steps
    if zones is None:
        return None
    periods = [rule.steps for rule in problem.declaration.rules.values() if rule.steps > 1]
    grouping = Grouping(problem.space, zones, "zones", min(periods, default=1))
    starts = np.arange(0, saved, grouping.steps)

    times = np.outer(problem.times[[*starts, saved]].round(12), np.ones_like(grouping.areas))
    columns = {"t_start": times[:-1], "t_end": times[1:]}
    for row, name in enumerate(layout.controls):
        columns[name] = grouping.mean_within(policy[:saved, row], problem.admissible.inside[row])
    for row, name in enumerate(layout.states):
        columns[f"total_{name}"] = grouping.mean(problem.states[:saved, row]) * grouping.areas

    terms = _terms(problem, policy, grouping)
    signs = np.array(list(layout.terms.values()))
    columns["payoff"] = np.add.reduceat(signs @ terms[:saved], starts)
    if problem.scenario.time.infinite:
        payoffs = signs @ _for_ever(terms, problem.trusted_steps, value)
    else:
        columns["payoff"][-1] += signs @ terms[-1]
        payoffs = columns["payoff"].sum(axis=0)
    costs = _social_costs(problem, policy, grouping, min(grouping.steps, saved))
    return Accounts(zones.names, grouping.areas, payoffs, columns, costs)


def _terms(problem: Problem, policy: Floats, grouping: Grouping) -> Floats:
    """What each step adds to the objective: (steps + 1, terms, zones)."""
    names, library = (
        list(problem.layout.terms),
        root_first(problem.comm, lambda: problem.nodal.terms),
    )
    at_nodes = np.zeros((len(names), len(problem.space.weights)))
    arrays = problem.arrays(policy) | named("term", names, at_nodes)
    running, found = library.loop("running", arrays).bind({}), []
    for step in range(problem.steps):
        running(step)
        found.append(problem.dt * grouping.integrals(at_nodes))
    at_nodes[:] = 0
    library.loop("final", arrays).bind({})(problem.steps)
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
    problem: Problem, policy: Floats, grouping: Grouping, steps: int
) -> dict[str, Floats]:
    """What each zone's payoff loses by a unit that is spread over a zone and the first `steps`."""
    assert problem.ground.zones is not None
    count, states = len(grouping.areas), problem.layout.states
    no_limits = {f"in force {limit.name}": np.zeros(1) for limit in problem.limits}
    worth = []
    for first in range(0, count, _AT_ONCE):
        grounds = problem.ground.zones.grounds(range(first, min(first + _AT_ONCE, count)))
        players = problem.new_players(grounds, no_limits)
        stages = players.begin(named("", problem.layout.controls, policy), problem.steps)
        stages = [*players.solving, *players.returning(), *stages]
        problem.stepper.march(stages, range(steps, problem.steps)[::-1])
        summed = np.zeros_like(players.costates)
        for step in reversed(range(steps)):
            problem.stepper.march(stages, range(step, step + 1))
            summed += players.costates
        worth.append(grouping.integrals(np.concatenate(summed)))
    costs = -np.concatenate(worth).reshape(count, len(states), count) / (steps * grouping.areas)
    return {name: costs[:, row].T + 0.0 for row, name in enumerate(states)}
