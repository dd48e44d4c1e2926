"""Derivatives of the optimal objective by the scenario's numbers.

At an optimum the policy's own response does not count (the envelope theorem), so each is a
derivative of the Lagrangian, summed along one adjoint sweep. With λ the costates:

    a parameter a      Δt Σ_n m·∂H/∂a + m·∂final/∂a
    a diffusion        −Δt Σ_n λ^(n+1)·S x^(n+1)
    an initial state   m·(λ^1 + Δt ∂H/∂x), which the sweep leaves as its last right-hand side
    a constant kernel  Δt Σ_n (m·source) (m·∂H/∂r)
    a bound            Δt Σ_n m·(the part of the gradient that presses on it)
"""

from collections import defaultdict

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.native.loops import named
from pollctl_fem.fem.problem import Problem
from pollctl_fem.fem.stepper import block_matrix
from pollctl_fem.parallel import root_first
from pollctl_fem.scenario.declaration import Declaration, Setting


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

    stiffness = block_matrix(space, 0.0, [1.0] * len(declaration.states))
    state, flux = stiffness.createVecs()
    by_diffusion = np.zeros(len(declaration.states))

    def add_fluxes(n: int) -> None:
        state.array_w[:] = problem.states[n + 1].ravel()
        stiffness.mult(state, flux)
        by_diffusion[:] -= dt * (problem.costate * flux.array_r.reshape(problem.costate.shape)).sum(
            axis=1
        )

    problem.backward(policy, then=[running, add_fluxes])
    for item in (state, flux, stiffness):
        item.destroy()
    library.loop("final", arrays).bind({})(problem.steps)

    space.sum(sums)
    by_number = dt * sums[:-1].sum(axis=0).ravel() + sums[-1].ravel()
    if problem.scenario.optimizer.method == "none":  # a fixed policy does not feel the bounds
        by_number[len(numbers) :] = 0
    found = list(zip([*numbers.values(), *bounds.values()], by_number, strict=True))
    by_initial = space.sum(problem.stepper.rhs.sum(axis=1))
    for one, initial, diffusion in zip(
        declaration.states, by_initial, space.sum(by_diffusion), strict=True
    ):
        found += [(one.initial, initial), (one.diffusion, diffusion)]
    by_kernel = dt * space.sum(flows).prod(axis=0).sum(axis=0).ravel()
    for spillover, derivative in zip(declaration.spillovers, by_kernel, strict=True):
        if problem.kernels[spillover.name].uniform:
            found.append((spillover.kernel, derivative))

    by_key: dict[str, float] = defaultdict(float)
    for setting, derivative in found:
        if setting.key and isinstance(setting.value, float):
            by_key[setting.key] += -float(derivative) if setting.complement else float(derivative)
    return dict(sorted(by_key.items()))


def _bounds(declaration: Declaration) -> dict[str, Setting]:
    bounds: dict[str, Setting] = {}
    for control in declaration.controls:
        bounds |= {f"lower {control.name}": control.lower, f"upper {control.name}": control.upper}
    for index, block in enumerate(declaration.blocks):
        bounds[f"at most {index}"] = block.at_most or Setting("", None)
    return bounds
