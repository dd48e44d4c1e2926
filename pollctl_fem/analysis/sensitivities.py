"""Derivatives of the optimal objective by the scenario's numbers.

At an optimum the policy's own response does not count (the envelope theorem), so each is a
derivative of the Lagrangian, summed along one adjoint sweep. With λ the costates:

    a parameter a      Δt Σ_n m·∂H/∂a + m·∂final/∂a
    of the transport   Δt Σ_n λ^(n+1)·(∂b − ∂K x^(n+1)), and for a fixed value what it holds up
    an initial state   m·(λ^1 + Δt ∂H/∂x), which the sweep leaves as its last right-hand side
    a constant kernel  Δt Σ_n (m·source) (m·∂H/∂r)
    a bound            Δt Σ_n m·(the part of the gradient that presses on it)
    a limit            its price

K and b are piecewise linear in their keys, so differences of the assembled ones give ∂K and ∂b.
So is the gap in the bounds, which gives their derivatives where a rule ties nodes or steps.
"""

from collections import defaultdict

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import Step, named
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.setup import Problem
from pollctl_fem.reduced.objective import ReducedObjective
from pollctl_fem.scenario.declaration import Declaration, Setting

_NUDGE = 1e-4  # of a key of the transport, relative to its value
_NO_KEY = Setting("", None)


def sensitivities(problem: Problem, policy: Floats) -> dict[str, float]:
    """dI/d key, for every key of the model whose value is a number. It may be infinite."""
    declaration, space, dt = problem.declaration, problem.space, problem.dt
    numbers = {**declaration.parameters, "discount rate": declaration.discount}
    bounds = _bounds(declaration)
    sums = np.zeros((problem.steps + 1, len(numbers) + len(bounds), 1))
    flows = np.zeros((2, problem.steps, len(problem.kernels), 1))
    arrays = problem.arrays(policy) | named("by", [*numbers, *bounds], sums)
    arrays |= named("emitted", problem.kernels, flows[0]) | named(
        "valued", problem.kernels, flows[1]
    )
    library = root_first(problem.comm, lambda: problem.nodal.sensitivities)
    running = library.loop("running", arrays).bind({})

    by_transport = _transport(problem, policy, running)
    library.loop("final", arrays).bind({})(problem.steps)

    space.sum(sums)
    by_number = dt * sums[:-1].sum(axis=0).ravel() + sums[-1].ravel()
    if problem.scenario.optimizer.method == "none":  # a fixed policy does not feel the bounds
        by_number[len(numbers) :] = 0
    found = list(zip([*numbers.values(), *bounds.values()], by_number, strict=True))
    by_initial = space.sum(problem.stepper.rhs.sum(axis=1))
    found += zip((state.initial for state in declaration.states), by_initial, strict=True)
    found += by_transport
    by_kernel = dt * space.sum(flows).prod(axis=0).sum(axis=0).ravel()
    for spillover, derivative in zip(declaration.spillovers, by_kernel, strict=True):
        if problem.kernels[spillover.name].uniform:
            found.append((spillover.kernel, derivative))

    found += _under_rules(problem, policy)
    for limit in problem.limits:
        price = limit.price(problem.amounts(limit, policy))
        found.append((limit.declared.bound, limit.declared.sign * price))

    by_key: dict[str, float] = defaultdict(float)
    for setting, derivative in found:
        if setting.key and isinstance(setting.value, float):
            by_key[setting.key] += -float(derivative) if setting.complement else float(derivative)
    return dict(sorted(by_key.items()))


def _transport(problem: Problem, policy: Floats, running: Step) -> list[tuple[Setting, float]]:
    """Sweep backward, with `running` after each step, for the derivatives by the transport."""
    space, transports, dt = problem.space, problem.transports, problem.dt
    pattern = transports.operators[0].rows  # the same for every state
    rows, pairs = pattern.rows, np.zeros((len(problem.costate), len(pattern.values)))
    costates, worths = np.zeros((2, *problem.costate.shape))  # summed over the steps, like pairs

    found = []
    with space.reader(pattern.columns) as read:

        def add(n: int) -> None:
            costates[:] += problem.costate
            worths[:] += problem.stepper.rhs
            for own, costate, x in zip(pairs, problem.costate, problem.states[n + 1], strict=True):
                own += costate[rows] * read(x)

        problem.backward(policy, then=[running], first=[add])
        for row, state in enumerate(problem.declaration.states):
            pulls = dt * costates[row, rows] * transports.operators[row].rows.values
            for setting in transports.settings[state.name]:
                if not (setting.key and isinstance(setting.value, float)):
                    continue
                up = _NUDGE * (abs(setting.value) or _NUDGE)
                down = -up if setting.value or setting.signed else 0.0
                high, low = (transports.varied(state, setting.key, by) for by in (up, down))
                change = dt * costates[row] @ (high.inflow - low.inflow)
                change -= dt * pairs[row] @ (high.rows.values - low.rows.values)
                change += worths[row] @ (high.held - low.held) - pulls @ read(high.held - low.held)
                found.append((setting, space.comm.allreduce(float(change)) / (up - down)))
    return found


def _under_rules(problem: Problem, policy: Floats) -> list[tuple[Setting, float]]:
    """By the bounds of the ruled blocks, and by the values of the fixed controls."""
    admissible, controls = problem.admissible, problem.declaration.controls
    if not admissible.ruled:
        return []
    gradient = admissible.zeros()
    ReducedObjective(problem).linearize(policy, policy, gradient)
    rows, policy = dict(enumerate(gradient.swapaxes(0, 1))), policy.copy()
    responds, found = problem.scenario.optimizer.method != "none", []
    base = admissible.ruled_gaps(policy, rows)

    nudge = _NUDGE**2 * (float(admissible.spans.max()) or 1)

    def by_raising(values: Floats, where: Floats | float = 1.0) -> float:
        before = values.copy()
        values += nudge * where
        change = admissible.ruled_gaps(policy, rows) - base
        values[:] = before
        return responds * change / nudge

    for index, block in admissible.ruled.items():
        if at_most := admissible.blocks[index].at_most:
            found.append((at_most, by_raising(admissible.caps[index])))
        for row in block.moving:
            found.append((controls[row].lower, by_raising(admissible.lower[row])))
            found.append((controls[row].upper, by_raising(admissible.upper[row])))
        for row in block.fixed:
            direct = problem.dt * problem.space.integral(rows[row].sum(axis=0))
            taken = policy[:, block.fixed].sum(axis=1) + admissible.least()[block.moving].sum(
                axis=0
            )
            way = 1 if problem.space.largest(taken) + nudge < admissible.caps[index, 0] else -1
            by_room = way * by_raising(policy[:, row], way * admissible.inside[row])
            found.append((controls[row].start, direct + by_room))
    return found


def _bounds(declaration: Declaration) -> dict[str, Setting]:
    """Those that a node cannot judge alone have no key here."""
    bounds: dict[str, Setting] = {}
    for index, block in enumerate(declaration.blocks):
        controls = [declaration.controls[row] for row in block.rows]
        own = {f"at most {index}": block.at_most or _NO_KEY}
        for control in controls:
            own |= {f"lower {control.name}": control.lower, f"upper {control.name}": control.upper}
        is_ruled = any(control.name in declaration.rules for control in controls)
        bounds |= dict.fromkeys(own, _NO_KEY) if is_ruled else own
    return bounds
