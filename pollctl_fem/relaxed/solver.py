"""The solver of a problem that has relaxations."""

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.method import Method
from pollctl_fem.optimize.objective import Outcome, Watcher
from pollctl_fem.relaxed import safeguards
from pollctl_fem.relaxed.multistart import PricedMultistart
from pollctl_fem.relaxed.relaxation import needed
from pollctl_fem.scenario.schema import Optimizer
from pollctl_fem.search.multistart import Findings
from pollctl_fem.solving.progress import Progress
from pollctl_fem.solving.solver import SolverWrapper, search


class RelaxedSolver(SolverWrapper):
    def solve(self, start: Floats, watch: Watcher, progress: Progress) -> Findings:
        """It finds the prices anew, unless they have just been restored."""
        for one in self.problem.relaxations:
            if not one.is_restored:
                one.forget()
            one.is_restored = False
        if not needed(self.problem):
            return self.inner.solve(start, watch, progress)
        return search(self, PricedMultistart, start, watch, progress)

    def climb(
        self, method: type[Method], start: Floats, settings: Optimizer, watch: Watcher
    ) -> Outcome:
        """It carries on from the present multipliers."""
        if not needed(self.problem):
            return self.inner.climb(method, start, settings, watch)
        return safeguards.maximize(self.problem, method, start, settings, watch)
