"""The paper's conceptual algorithm: signs of the gradient, a step ε0, and a line search.

Signs cannot trade c against τ along the edge c + τ = 1 − s, so the method may stop short of a
stationary point. It then reports `stalled`, with its gap.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.objective import Objective, Outcome, Watcher, measured
from pollctl_fem.scenario.schema import Optimizer


def maximize(objective: Objective, start: Floats, settings: Optimizer, watch: Watcher) -> Outcome:
    direction, trial = objective.admissible.zeros(), objective.admissible.zeros()
    now, gain = measured(objective, start, direction), np.inf  # steps 1 and 2
    policy = now.policy

    def loss(share: float) -> float:
        np.add(policy, np.multiply(direction, share, out=trial), out=trial)
        value = objective.attempt(trial)
        return 1e300 if value is None else -value.objective

    for iteration in range(settings.max_iterations + 1):
        stop = watch(now, now)
        if now.meets(settings.tolerance):
            return Outcome("converged", now)
        if stop:
            return Outcome("interrupted", now)
        if gain < settings.paper_delta:  # step 6
            return Outcome("stalled", now)
        if iteration == settings.max_iterations:
            break
        np.sign(direction, out=direction)  # steps 3 and 4
        direction *= settings.paper_step
        direction += policy
        objective.admissible.project(direction)
        direction -= policy

        # Step 5, in which the paper's η is 1 − share. The search never tries the ends itself.
        inner = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})
        share = min((loss(1.0), 1.0), (inner.fun, inner.x), (-now.objective, 0.0))[1]
        if share == 0:
            return Outcome("stalled", now)
        direction *= share
        policy += direction
        before, now = now.objective, measured(objective, policy, direction)
        gain = now.objective - before
    return Outcome("max_iterations", now)
