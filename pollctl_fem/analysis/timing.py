"""Notes on what the horizon and the time step do to a declared model. Collective."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import listing
from pollctl_fem.fem.averaging import FEW_INSTANTS, is_too_fast, shares_of_a_step
from pollctl_fem.model.forms import TIME
from pollctl_fem.model.symbols import names_in, summands
from pollctl_fem.native.march import march
from pollctl_fem.problem.problem import Problem
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.probes import Probe
from pollctl_fem.sweeps.trajectory import Trajectory

_MOST_STEPS = 12  # in which the formulas are looked at
_FADED, _FELT = 0.5, 0.01  # of the highest cost, and of the size of a rate


def on_fast_formulas(problem: Problem, trajectory: Trajectory) -> list[str]:
    """A parameter that is too fast is averaged, but t within an equation cannot be."""
    keys, probe = problem.setup.model.compiled(_timed_terms, problem.space.comm)
    if probe is None:
        return []
    scheme, arrays = problem.scheme, problem.sweeps.along(trajectory)
    steps = np.unique(np.linspace(0, scheme.steps - 1, _MOST_STEPS).astype(int)).tolist()

    def at(share: float) -> Floats:
        shifted = arrays | {TIME: scheme.times[:, None] + share * scheme.dt}
        return np.array([probe.at(shifted, step) for step in steps]).swapaxes(0, 1)

    means = sum(at(share) for share in shares_of_a_step(FEW_INSTANTS)) / FEW_INSTANTS
    fast = [
        key
        for key, *values in zip(keys, at(0), np.asarray(means), at(1), strict=True)
        if is_too_fast(problem.space, *values)
    ]
    if not fast:
        return []
    return [
        f"{listing(dict.fromkeys(fast))} varies with t faster than time.step, and each step sees "
        "only one moment of it. Shorten the step, or write its mean over a step"
    ]


def _timed_terms(model: DiscreteModel) -> tuple[list[str], Probe | None]:
    forms, keys, terms = model.forms, [], []
    for key, formula in {**forms.by_key(), **forms.further_formulas, **forms.outputs}.items():
        if key != "payoff.final" and "t" in names_in(formula):
            timed = [term for term in summands(formula) if "t" in names_in(term)]
            keys += [key] * len(timed)
            terms += timed
    return keys, Probe(terms) if terms else None


def on_horizon(problem: Problem, trajectory: Trajectory, costates: Floats) -> list[str]:
    """On each state that is a burden, whose cost fades at the end, and which the last controls then
    feed more than those of the time before would."""
    scenario, forms, space = problem.setup.scenario, problem.setup.forms, problem.space
    if scenario.states is None or scenario.time.infinite or scenario.optimizer.method == "none":
        return []
    scheme, fading = problem.scheme, {}
    growth = np.exp(np.minimum(problem.declaration.discount.value * scheme.elapsed, 700))
    costs = -space.sum(costates[1:] @ space.weights) * growth[1:, None]
    for row, name in enumerate(forms.states):
        own = costs[:, row]
        is_burden = own.max() > np.abs(own).max() / 2 and abs(own[-1]) <= 1e-9 * own.max()
        if not is_burden or name in names_in(forms.final):
            continue
        before = int(np.flatnonzero(own >= _FADED * own.max())[-1])
        # In this order, which leaves the links with what the last step did receive.
        earlier, last = (_last_rate(problem, trajectory, step, row) for step in (before, -1))
        if last - earlier > _FELT * max(abs(earlier), abs(last)):
            fading[name] = scheme.times[before + 1]
    if not fading:
        return []
    return [
        f"what is added to {listing(fading)} after t = {min(fading.values()):g} costs ever less, "
        "and in the last step nothing, only because the horizon ends. The policy makes use of "
        "that. Put a cost on it in payoff.final, or set time.infinite = true"
    ]


def _last_rate(problem: Problem, trajectory: Trajectory, step: int, row: int) -> float:
    """The integral of a state's rate in the last step, under the controls of that one."""
    sweeps, last = problem.sweeps, problem.scheme.steps - 1
    controls = sweeps.controls(trajectory.policy[step])
    march(sweeps.exchanging(controls), range(last, last + 1))
    probe = problem.setup.model.compiled(_increments, problem.space.comm)
    return problem.space.integral(probe.at(sweeps.along(trajectory) | controls, last)[row])


def _increments(model: DiscreteModel) -> Probe:
    return Probe(list(model.increments.values()))
