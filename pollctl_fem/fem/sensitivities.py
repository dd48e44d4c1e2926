"""Derivatives of the optimal objective by the scenario's scalars.

At an optimum the policy's own response does not count (the envelope theorem), so each is a
derivative of the Lagrangian, summed along one adjoint sweep.
"""

from operator import attrgetter

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.problem import Problem
from pollctl_fem.fem.stepper import block_matrix
from pollctl_fem.model.equations import PARAMETERS
from pollctl_fem.parallel import root_first


def sensitivities(problem: Problem, policy: Floats) -> dict[str, float]:
    """dI/d key, for every key of the model whose value is a number."""
    space, dt, scenario = problem.space, problem.dt, problem.scenario
    keys = {**PARAMETERS, "A": "capital.technology"}
    sums = {name: np.zeros((problem.steps + 1, 1)) for name in (*keys, "emitted")}
    arrays = problem.arrays(policy) | {f"d_{name}": sums[name] for name in keys}
    arrays["emitted"] = sums["emitted"]
    loops = root_first(problem.comm, lambda: problem.nodal.sensitivities)
    running = loops.bind("running", arrays)

    stiffness = block_matrix(space, 0.0, (1.0, 1.0))
    state, flux = stiffness.createVecs()
    diffusions, kernel, cap, top = np.zeros(2), 0.0, 0.0, 0.0
    inside = problem.admissible.inside > 0
    for n in problem.backward(policy):
        running(n)
        state.array_w[:] = problem.states[n + 1].ravel()
        stiffness.mult(state, flux)
        diffusions -= np.einsum("si,si->s", problem.costate, flux.array_r.reshape(2, -1))
        kernel += sums["emitted"][n, 0] * space.integral(problem.costate[1])
        # A bound is worth the gradient that presses on it.
        c, (tau, xi) = problem.gradient[0], np.where(inside, problem.gradient[1:], 0)
        cap += np.maximum(c, tau).clip(0) @ space.weights
        top += xi.clip(0) @ space.weights
    for item in (state, flux, stiffness):
        item.destroy()
    loops.bind("final", arrays | {"A": np.zeros(len(inside))})(problem.steps)

    binding = scenario.optimizer.method != "none"  # a fixed policy does not feel the bounds
    found = {key: dt * sums[name][:-1].sum() + sums[name][-1, 0] for name, key in keys.items()}
    found |= {
        "capital.initial": problem.stepper.rhs[0].sum(),
        "pollution.initial": problem.stepper.rhs[1].sum(),
        "capital.diffusion": dt * diffusions[0],
        "pollution.diffusion": dt * diffusions[1],
        "policy.saving": -dt * cap * binding,
        "policy.max_abatement": dt * top * binding,
    }
    if problem.kernel.uniform:
        found["pollution.kernel"] = dt * kernel
    totals = zip(found, space.sum(np.array([*found.values()])).tolist(), strict=True)
    return {
        key: d + 0.0 for key, d in sorted(totals) if isinstance(attrgetter(key)(scenario), float)
    }
