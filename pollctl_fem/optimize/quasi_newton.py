"""A limited-memory BFGS method for any objective that has a gradient (Byrd, Lu, Nocedal and Zhu
1995).

    step s:  maximise ⟨g, s⟩ − ⟨s, B s⟩/2 over admissible policies,  and search along it

optimize/secants.py has B and that quadratic problem. The method needs no feedback, and so suits
controls that obey rules. PETSc's TAO has such methods too, but they know only plain bounds, and
cannot carry B from one round of an augmented Lagrangian to the next.
"""

import functools
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize.interior import FRACTION_TO_BOUNDARY, begin_inside, retreat
from pollctl_fem.optimize.method import PATIENCE, Experience, Method, MethodType
from pollctl_fem.optimize.objective import ROUND_OFF, Trajectory, measured
from pollctl_fem.optimize.secants import Secants
from pollctl_fem.optimize.unknowns import unknowns_of
from pollctl_fem.scenario.schema import Optimizer


class QuasiNewton(Method):
    objective: Any

    def __init__(
        self,
        objective: Any,
        start: Floats,
        settings: Optimizer,
        experience: Experience | None = None,
    ) -> None:
        super().__init__(objective, start, settings)
        self._unknowns, self._experience = unknowns_of(objective, start), experience or Experience()
        self._policy, self._scratch = start, np.zeros_like(start)
        self._least_gap, self._idle = np.inf, 0
        self.start_notes = begin_inside(objective, start, self._begin)

    @classmethod
    def tuned(cls, experience: Experience, is_thorough: bool) -> MethodType:
        return functools.partial(cls, experience=experience)

    def step(self) -> bool:
        if self._idle > PATIENCE:
            return False
        if self._advance():
            return True
        return self._secants.forget() and self._advance()

    def _begin(self, fraction_to_boundary: float) -> None:
        self._fraction_to_boundary = fraction_to_boundary
        self._point = self._unknowns.of(self._policy)
        self._measure(self.objective.evaluate(self._policy))
        # A run on the later steps alone has other second derivatives.
        first = getattr(self.now.trajectory, "first", 0)
        self._secants = self._experience.secants.setdefault(first, Secants(self._unknowns))

    def _measure(self, trajectory: Trajectory) -> None:
        self.now = measured(self.objective, trajectory, self._scratch)
        self._gradient = self._unknowns.of(self._scratch)

    def _advance(self) -> bool:
        point, gradient, before = self._point, self._gradient, self.now
        step = self._secants.step(point, gradient, self._fraction_to_boundary)
        found = self._line_search(step, self._unknowns.inner(gradient, step))
        if found is None:
            self._unknowns.write(point, self._policy)
            return False
        trajectory, self._point = found
        try:
            self._measure(trajectory)
        except NotFiniteError:
            if self._fraction_to_boundary < 1:
                raise
            retreat(self.objective, self._policy)
            self._begin(FRACTION_TO_BOUNDARY)
            return True
        self._secants.add(self._point - point, gradient - self._gradient)
        has_gained = self.now.objective - before.objective > ROUND_OFF * before.value.scale
        self._idle = 0 if has_gained or self.now.gap < self._least_gap else self._idle + 1
        self._least_gap = min(self._least_gap, self.now.gap)
        return True

    def _line_search(self, step: Floats, slope: float) -> tuple[Trajectory, Floats] | None:
        """Armijo's rule, by which a loss within round-off passes too."""
        now, share = self.now, 1.0
        noise = ROUND_OFF * now.value.scale
        while slope > 0 and share > 1e-12:
            point = self._point + share * step
            self._unknowns.write(point, self._policy)
            trajectory = self.objective.attempt(self._policy)
            gain = trajectory.value.objective - now.objective
            if gain >= 1e-4 * share * slope - noise:
                return trajectory, point
            top = share * slope / (2 * (share * slope - gain))  # of the parabola
            share *= float(np.clip(top, 0.1, 0.5)) if trajectory.is_finite else 0.25
        return None
