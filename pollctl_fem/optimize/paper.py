"""The paper's conceptual algorithm (Aniţa, Capasso and Scacchi, arXiv:2510.27393).

    v = the projection of u + ε0 sign(g)        u_new = the best of η u + (1 − η) v,  0 ≤ η ≤ 1

It ends when a step gains less than δ. Signs cannot trade c against τ along the edge c + τ = 1 − s,
so the method may stop short of a stationary point. It then reports `stalled`, with its gap.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.method import Method
from pollctl_fem.optimize.objective import Objective, measured
from pollctl_fem.scenario.schema import Optimizer


class PapersAlgorithm(Method):
    def __init__(self, objective: Objective, start: Floats, settings: Optimizer) -> None:
        super().__init__(objective, start, settings)
        self._gradient, self._trial = np.zeros_like(start), np.zeros_like(start)
        self.now = measured(objective, objective.evaluate(start), self._gradient)  # steps 1 and 2
        self._last_gain = np.inf

    def step(self) -> bool:
        if self._last_gain < self.settings.paper_delta:  # step 6
            return False
        policy, before = self.now.policy, self.now.objective
        direction = np.sign(self._gradient, out=self._gradient)  # steps 3 and 4
        direction *= self.settings.paper_step
        direction += policy
        self.objective.project(direction)
        direction -= policy

        share = self._line_search(direction)  # step 5
        if share == 0:
            return False
        direction *= share
        policy += direction
        self.now = measured(self.objective, self.objective.evaluate(policy), self._gradient)
        self._last_gain = self.now.objective - before
        return True

    def _line_search(self, direction: Floats) -> float:
        """The best 1 − η."""

        def loss(share: float) -> float:
            np.multiply(direction, share, out=self._trial)
            self._trial += self.now.policy
            return min(-self.objective.attempt(self._trial).value.objective, 1e300)

        # SciPy never tries the ends themselves.
        inner = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})
        _, share = min((loss(1.0), 1.0), (inner.fun, inner.x), (-self.now.objective, 0.0))
        return share
