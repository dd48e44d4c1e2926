"""The solver of a problem under limits."""

from typing import Any

import numpy as np

from pollctl_fem.analysis.sensitivities import Derivatives
from pollctl_fem.arrays import Floats
from pollctl_fem.limits import augmented_lagrangian
from pollctl_fem.limits.multipliers import Multipliers
from pollctl_fem.limits.multistart import PricedMultistart
from pollctl_fem.limits.penalties import amounts_of, limits_of
from pollctl_fem.limits.standing import add_standing
from pollctl_fem.optimize.method import Method
from pollctl_fem.optimize.objective import Outcome, Watcher
from pollctl_fem.scenario.layout import price_name
from pollctl_fem.scenario.schema import Optimizer
from pollctl_fem.search.multistart import Findings
from pollctl_fem.solving.progress import Progress
from pollctl_fem.solving.solver import Report, SolverWrapper, search
from pollctl_fem.solving.starts import Source
from pollctl_fem.sweeps.trajectory import Trajectory

_SAVED_AS = {"level": "rigour", "growth": "stiffening", "magnitude": "magnitude"}  # in format 2


class LimitedSolver(SolverWrapper):
    _is_restored = False

    def solve(self, start: Floats, watch: Watcher, progress: Progress) -> Findings:
        """It finds the prices anew, unless they have just been restored."""
        if not self._is_restored:
            augmented_lagrangian.forget(self.problem)
        self._is_restored = False
        return search(self, PricedMultistart, start, watch, progress)

    def climb(
        self, method: type[Method], start: Floats, settings: Optimizer, watch: Watcher
    ) -> Outcome:
        """It carries on from the present multipliers."""
        return augmented_lagrangian.maximize(self.problem, method, start, settings, watch)

    def describe(self, findings: Findings, trajectory: Trajectory, report: Report) -> None:
        super().describe(findings, trajectory, report)
        add_standing(self.problem, trajectory, findings.outcome.status, report)

    def derivatives(self, trajectory: Trajectory) -> Derivatives:
        """That by a limit's bound is its price."""
        found = super().derivatives(trajectory)
        for limit in limits_of(self.problem):
            price = limit.price(amounts_of(self.problem, limit, trajectory))
            found.append((limit.declared.bound, limit.declared.sign * price))
        return found

    def save(self, progress: Progress) -> dict[str, Floats]:
        fields = super().save(progress)
        progress.further["limits"] = {}
        for limit in limits_of(self.problem):
            own = limit.multipliers()
            saved = {key: getattr(own, name) for name, key in _SAVED_AS.items()}
            saved |= {"multiplier": None, "steps": self.problem.scheme.steps}
            if limit.is_pointwise:
                fields[price_name(limit.name)] = limit.multiplier
            else:
                saved["multiplier"] = limit.multiplier.tolist()
            progress.further["limits"][limit.name] = saved
        return fields

    def restore(self, saved: dict[str, Any], source: Source) -> None:
        """A limit whose multipliers were not all saved finds them anew."""
        super().restore(saved, source)
        steps, self._is_restored = self.problem.scheme.steps, True
        for limit in limits_of(self.problem):
            own = saved["limits"][limit.name]
            if own["steps"] == steps == len(source.times) - 1:
                multiplier = own["multiplier"] or self._read(source, price_name(limit.name))
                numbers = {name: own[key] for name, key in _SAVED_AS.items()}
                limit.adopt(Multipliers(np.array(multiplier), **numbers))

    def _read(self, source: Source, name: str) -> list[Floats]:
        found = []
        for step in range(len(source.times)):
            whole = source.values([name], step)
            found += list(self.problem.space.scatter(lambda: whole))  # noqa: B023
        return found
