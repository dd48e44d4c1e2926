"""Run the method that a scenario names, from one start or several."""

from typing import Any

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import NotFiniteError
from pollctl_fem.optimize import spectral
from pollctl_fem.optimize.objective import Iterate, Objective, Outcome, Watcher, measured
from pollctl_fem.scenario.schema import Optimizer


def optimize(
    objective: Objective,
    start: Floats,
    settings: Optimizer,
    watch: Watcher,
    finished: list[dict[str, Any]],
) -> Outcome:
    """`finished` gains a record for each start; those that have converged are not run again."""
    if settings.method == "none":
        now = measured(objective, start, objective.admissible.zeros())
        watch(now, now)
        return Outcome("evaluated", now)
    if settings.method == "paper":
        from pollctl_fem.optimize import paper

        return paper.maximize(objective, start, settings, watch)

    winner: Outcome | None = None

    def watch_all(now: Iterate, best: Iterate) -> bool:
        return watch(
            now, winner.best if winner and winner.best.objective > best.objective else best
        )

    def record(index: int, status: str, value: float | None) -> None:
        finished[index : index + 1] = [{"status": status, "objective": value}]

    settled = {i for i, entry in enumerate(finished) if entry["status"] == "converged"}
    for index in (0, *(i for i in range(1, settings.starts) if i not in settled)):
        if index:
            start[:] = objective.admissible.random((settings.seed, index))
        try:
            outcome = spectral.maximize(
                objective, start, settings.tolerance, settings.max_iterations, watch_all
            )
        except NotFiniteError:
            if winner is None:
                raise
            record(index, "failed", None)
            continue
        objective.release()
        status = outcome.status
        if status != "interrupted" and index not in settled:
            record(index, status, outcome.best.objective)
        if winner is None or _wins(outcome, winner, settings.tolerance):
            winner, start = outcome, objective.admissible.zeros()
        del outcome
        if status == "interrupted":
            return Outcome(status, winner.best, winner.notes)
    assert winner is not None
    return winner


def _wins(challenger: Outcome, holder: Outcome, tolerance: float) -> bool:
    """The higher objective wins, but within the tolerance a converged start beats any other."""
    margin = tolerance * holder.best.value.scale

    def merit(outcome: Outcome) -> float:
        return outcome.best.objective + margin * (outcome.status == "converged")

    return merit(challenger) > merit(holder)
