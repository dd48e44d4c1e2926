"""Search for a region by exchanging nodes, guided by the adjoint.

Acting at a node is worth the Hamiltonian's maximum with the regional controls, less its maximum
without them, summed over time. That is exact to first order for a small change of the region.
Each exchange is judged by the re-optimised objective, and is halved if it does not pay. An
exchange stays in its basin, and so each approach begins and ends with a search for other basins.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pollctl_fem import interruption
from pollctl_fem.admissible.bounds import BoundSymbols
from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.optimize.status import Status
from pollctl_fem.posing import finite_solver
from pollctl_fem.problem.problem import Problem
from pollctl_fem.problem.starting import starting_policy
from pollctl_fem.reduced.pontryagin import AT_BEST, maximising_stages
from pollctl_fem.runs.terminal import Printer
from pollctl_fem.solving.progress import Progress

MOST_EXCHANGES = 40
STAGES = 4
_INFEASIBLE = -np.inf  # the objective of a region in which the limits cannot be met


@dataclass(frozen=True)
class Candidate:
    """Regions and worths are whole fields, held on every rank."""

    region: Flags
    objective: float
    scale: float
    worth: Floats
    policy: Floats

    def beats(self, other: "Candidate") -> bool:
        return self.objective > other.objective + 1e-10 * other.scale


class Search:
    def __init__(self, problem: Problem, selector: Any, printer: Printer) -> None:
        self._problem, self._selector, self._printer = problem, selector, printer
        self._solver, self._comm = finite_solver(problem), problem.space.comm
        self.solves = 0

    def best(self, budget: float, allowed: Flags, smaller: Candidate | None) -> Candidate:
        """The best of three approaches: from no region, from the largest, and in stages."""
        best = empty = self._without_region(allowed)
        if smaller and smaller.objective > best.objective:
            best = smaller
        for approach in ("at once", "shrinking", "growing"):
            if interruption.requested(self._comm):
                break
            if approach == "growing":
                guide = smaller or empty
                for stage in range(1, STAGES):
                    kept = guide.region * np.ptp(guide.worth)
                    part = max(budget * stage / STAGES, self._area(guide.region))
                    guide = self._optimized(self._selector.select(guide.worth + kept, part), guide)
            else:
                guide = empty if approach == "at once" else self._optimized(allowed, None)
            first = self._optimized(self._selector.select(guide.worth, budget), guide, explore=True)
            improved = self._improved(first, budget)
            found = self._optimized(improved.region, improved, explore=True)
            self._printer.line(f"region found {approach}: objective {found.objective:.9g}")
            if best.objective == _INFEASIBLE or found.beats(best):
                best = found
        return best

    def _without_region(self, allowed: Flags) -> Candidate:
        try:
            return self._optimized(np.zeros_like(allowed), None)
        except StepTooLongError:
            raise
        except NotFiniteError as error:
            raise NotFiniteError(
                "locate needs a model that is defined outside the region, where its controls are "
                f"0. Here {error}"
            ) from None

    def _improved(self, now: Candidate, budget: float) -> Candidate:
        tolerance, most = self._problem.setup.scenario.optimizer.tolerance, np.inf
        for _ in range(MOST_EXCHANGES):
            # A bonus for staying limits how much area changes hands.
            for bonus in (0, *np.ptp(now.worth) * 2.0 ** np.arange(-12, 2, 0.5)):
                region = self._selector.select(now.worth + bonus * now.region, budget)
                if (moved := self._area(region != now.region)) <= most:
                    break
            expected = (now.worth * self._selector.weights) @ (region * 1.0 - now.region)
            is_futile = moved > most or expected <= tolerance * now.scale
            if is_futile or interruption.requested(self._comm):
                break
            trial = self._optimized(region, now)
            if trial.beats(now):
                now = trial
            else:
                most = moved / 2
        return now

    def _area(self, region: Flags) -> float:
        return float(self._selector.weights @ region)

    def _optimized(self, region: Flags, near: Candidate | None, explore: bool = False) -> Candidate:
        """Without a policy `near` to start from, it always explores."""
        problem = self._problem
        place_controls(problem, region)
        start = problem.admissible.project(near.policy.copy()) if near else starting_policy(problem)

        def watch(*_: object) -> Status | None:
            return Status.INTERRUPTED if interruption.requested(self._comm) else None

        outcome = self._solver.solve(start, watch, Progress(explore=explore or not near)).outcome
        best = outcome.best
        self.solves += 1
        self._printer.progress(f"region {self.solves:3d}  objective {best.objective:.9g}")
        merit = _INFEASIBLE if outcome.status is Status.INFEASIBLE else best.objective
        return Candidate(region, merit, best.value.scale, self._worth(best.policy), best.policy)

    def _worth(self, policy: Floats) -> Floats:
        problem, declaration = self._problem, self._problem.declaration
        trajectory, stages = problem.sweeps.forward(policy), []
        inside = list(BoundSymbols(declaration).inside.values())
        acting, idle, worth = np.zeros((3, policy.shape[-1]))
        for flag, hamiltonian in ((1.0, acting), (0.0, idle)):
            arrays = {inside[row]: np.full_like(worth, flag) for row in declaration.regional}
            stages += maximising_stages(problem.sweeps, trajectory, arrays | {AT_BEST: hamiltonian})

        def add(_: int) -> None:
            worth[:] += problem.scheme.dt * (acting - idle)

        problem.sweeps.backward(trajectory, then=[*stages, add])
        return problem.space.share(np.nan_to_num(worth))


def place_controls(problem: Problem, region: Flags) -> None:
    """Make this whole field the region of every regional control."""
    problem.admissible.inside[problem.declaration.regional] = region[problem.space.ids]
