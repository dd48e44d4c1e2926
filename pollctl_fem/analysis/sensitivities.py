"""Derivatives of the optimal objective by the scenario's numbers.

At an optimum the policy's own response does not count (the envelope theorem), so each is a
derivative of the Lagrangian, summed along one adjoint sweep. With λ the costates:

    a parameter a      Δt Σ_n m·∂H/∂a + m·∂final/∂a
    of the transport   γΔt Σ_n λ^(n+1)·(∂b − ∂K x^(n+1)), and for a fixed value what it holds up
    an initial state   m·(λ^1 + Δt ∂H/∂x), which the sweep leaves as its last right-hand side
    a constant kernel  Δt Σ_n (m·source) (m·∂H/∂r)
    a bound            Δt Σ_n m·(the part of the gradient that presses on it)

K and b are piecewise linear in their keys, so differences of the assembled ones give ∂K and ∂b. A
solve within the step adds the same, with its own result for x, and Δt × what it returns for λ.
"""

from collections import defaultdict

import numpy as np

from pollctl_fem.admissible.bounds import TIE, BoundSymbols
from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import DISCOUNT_RATE
from pollctl_fem.model.symbols import Expr, Symbol, derivative, family, scalar, ufl
from pollctl_fem.native.codegen import Specification, compile_loops, total, vector
from pollctl_fem.native.loops import Stage, rows
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.declaration import Setting
from pollctl_fem.sweeps.adjoint import Adjoint
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.trajectory import Trajectory

NUDGE = 1e-4  # of a key of the transport, relative to its value

Derivatives = list[tuple[Setting, float]]  # those by one key add up


def by_key(derivatives: Derivatives) -> dict[str, float]:
    """dI/d key, for every key whose value is a number. It may be infinite."""
    found: dict[str, float] = defaultdict(float)
    for setting, value in derivatives:
        if _is_number(setting):
            found[setting.key] += -float(value) if setting.complement else float(value)
    return dict(sorted(found.items()))


def derivatives(problem: Problem, trajectory: Trajectory) -> Derivatives:
    """Collective."""
    sweeps, space, scheme = problem.sweeps, problem.space, problem.scheme
    loops, declaration = problem.model.compiled(_Loops, space.comm), problem.declaration
    sums = np.zeros((scheme.steps + 1, len(loops.by), 1))
    emitted, valued = np.zeros((2, scheme.steps, len(loops.emitted), 1))
    arrays = sweeps.along(trajectory) | rows(list(loops.by.values()), sums)
    arrays |= rows(loops.emitted, emitted) | rows(loops.valued, valued)
    arrays |= rows(loops.sent_back, sent_back := np.zeros_like(sweeps.of_predicted))
    found = _by_transport(problem, trajectory, loops.running.bind(arrays), sent_back)
    loops.final.bind(arrays)(scheme.steps)

    space.sum(sums)
    by_symbol = dict(zip(loops.by, scheme.integral(sums[:-1, :, 0]) + sums[-1, :, 0], strict=True))
    found.append((declaration.discount, by_symbol[DISCOUNT_RATE]))
    for name, setting in declaration.parameters.items():
        found.append((setting, by_symbol.get(problem.model.forms.parameters[name], 0.0)))
    responds = problem.setup.scenario.optimizer.method != "none"  # else it feels no bounds
    for symbol, setting in _bound_settings(problem).items():
        found.append((setting, by_symbol[symbol] if responds else 0.0))

    by_initial = space.sum(sweeps.implicit.rhs.sum(axis=1))
    found += zip((state.initial for state in declaration.states), by_initial, strict=True)
    by_kernel = scheme.integral(space.sum(emitted) * space.sum(valued))[:, 0]
    for name, value in zip(loops.emitted, by_kernel, strict=True):
        for spillover in declaration.spillovers:
            is_own = spillover.name == problem.model.links[name].kernel
            if is_own and sweeps.kernels[spillover.name].uniform:
                found.append((spillover.kernel, value))
    return found


class _Loops:
    """`by` names, for each of the model's scalars, the total of the derivatives by it."""

    def __init__(self, model: DiscreteModel) -> None:
        forms, adjoint = model.forms, model.derived(Adjoint)
        running, final = _by_bounds(model), {}
        for symbol in (*forms.parameters.values(), DISCOUNT_RATE):
            if symbol.kind == "scalar":
                running[symbol] = derivative(adjoint.hamiltonian, symbol)
                final[symbol] = derivative(adjoint.final_payoff, symbol)
        self.by = {symbol: scalar(f"by {symbol.name}") for symbol in running}
        spillovers = [name for name in model.links if name not in model.predicted]
        self.emitted = family("emitted", spillovers, "scalar")
        self.valued = family("valued", spillovers, "scalar")
        self.sent_back = family("sent back", model.predicted)

        outputs = {self.by[symbol]: total(value) for symbol, value in running.items()}
        for name in spillovers:
            outputs[self.emitted[name]] = total(model.links[name].source)
            outputs[self.valued[name]] = total(adjoint.emission(name))
        for name, symbol in self.sent_back.items():
            outputs[symbol] = vector(adjoint.emission(name))
        at_horizon = {self.by[symbol]: total(value) for symbol, value in final.items()}
        self.running, self.final = compile_loops(
            Specification("running", outputs, derivatives=True),
            Specification("final", at_horizon, derivatives=True),
        )


def _by_bounds(model: DiscreteModel) -> dict[Symbol, Expr]:
    """As each rises. Where the controls' own bounds just fill the joint one, it then binds."""
    bounds, gradient = model.bounds, model.derived(Adjoint).gradient
    symbols, found = BoundSymbols(model.forms.declaration), {}
    for block in bounds.blocks:
        found[symbols.at_most[block.index]] = bounds.price(block, gradient)
        for name in block.names:
            pressure = bounds.inside[name] * (gradient[name] - bounds.price(block, gradient, -TIE))
            found[symbols.lower[name]] = ufl.min_value(pressure, 0)
            found[symbols.upper[name]] = ufl.max_value(pressure, 0)
    return found


def _bound_settings(problem: Problem) -> dict[Symbol, Setting]:
    declaration = problem.declaration
    symbols, found = BoundSymbols(declaration), {}
    for block in problem.model.bounds.blocks:
        declared = declaration.blocks[block.index]
        if declared.at_most:
            found[symbols.at_most[block.index]] = declared.at_most
        for row in declared.rows:
            control = declaration.controls[row]
            found[symbols.lower[control.name]] = control.lower
            found[symbols.upper[control.name]] = control.upper
    return found


def _by_transport(
    problem: Problem, trajectory: Trajectory, then: Stage, sent_back: Floats
) -> Derivatives:
    """Sweep backward, with `then` after each step, which fills `sent_back`."""
    sweeps, space, transports = problem.sweeps, problem.space, problem.setup.transports
    pattern, dt = transports.operators[0].rows, sweeps.implicit.dt  # the same for every state
    # Sums over the steps: of λ_i x_j for each entry of K, of λ, and of the right-hand sides.
    pairs = np.zeros((len(sweeps.costate), len(pattern.values)))
    costates, worths = np.zeros((2, *sweeps.costate.shape))
    nodes, found = pattern.rows, []
    with space.reader(pattern.columns) as read:

        def add(solved: Floats, costate: Floats, rhs: Floats) -> None:
            for row, state in enumerate(solved):
                costates[row] += costate[row]
                worths[row] += rhs[row]
                pairs[row] += costate[row, nodes] * read(state)

        def add_last(step: int) -> None:
            add(trajectory.states[step + 1], sweeps.costate, sweeps.implicit.rhs)

        def add_within(step: int) -> None:
            length = problem.scheme.dt
            add(sweeps.predicted[step], length * sweeps.of_predicted, length * sent_back)

        sweeps.backward(trajectory, before=[add_last], then=[then, add_within])
        for row, state in enumerate(problem.declaration.states):
            pulls = dt * costates[row, nodes] * transports.operators[row].rows.values
            for setting in filter(_is_number, transports.settings[state.name]):
                up = NUDGE * (abs(setting.value) or NUDGE)
                down = -up if setting.value or setting.signed else 0.0
                high = transports.varied(state, setting.key, up)
                low = transports.varied(state, setting.key, down)
                change = dt * costates[row] @ (high.inflow - low.inflow)
                change -= dt * pairs[row] @ (high.rows.values - low.rows.values)
                change += worths[row] @ (high.held - low.held) - pulls @ read(high.held - low.held)
                found.append((setting, space.comm.allreduce(float(change)) / (up - down)))
    return found


def _is_number(setting: Setting) -> bool:
    return bool(setting.key) and isinstance(setting.value, float) and np.isfinite(setting.value)
