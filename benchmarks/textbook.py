"""Classical problems and random families against IPOPT, and the paper's model under limits."""

import json
import statistics
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import pollctl_fem as pc
from benchmarks import families
from benchmarks.contenders import transcription
from benchmarks.measuring import Row, command

SEED = 7  # the methods were tuned on other draws
WITHIN = 1e-4


@dataclass(frozen=True)
class Contest:
    name: str
    status: str
    margin: float  # over IPOPT's objective, relative to the terms; 0 if IPOPT fails
    sweeps: int
    seconds: float
    theirs: transcription.Answer

    @property
    def is_right(self) -> bool:
        return self.status == "converged" and self.margin >= -WITHIN


def contest(name: str, scenario: pc.Scenario, most_seconds: float = 20) -> Contest:
    """Neither side's set-up or compilation counts."""
    theirs = transcription.solve(scenario, most_seconds)
    brief = {"optimizer": {"max_iterations": 2, "explore": False}}
    pc.solve(scenario.replace(brief), progress=False)
    ours = pc.solve(scenario, progress=False).summary
    margin = (ours["objective"] - theirs.objective) / theirs.size if theirs.is_solved else 0.0
    seconds = ours["seconds"]["optimize"]
    found = Contest(name, ours["status"], margin, ours["sweeps"], seconds, theirs)
    if not found.is_right or found.sweeps >= 4000 or not theirs.is_solved:
        print(found, file=sys.stderr)
    return found


def classics() -> Iterator[Row]:
    contests = [contest(name, scenario) for name, scenario in families.classics().items()]
    yield from _rows("classical problems", contests, most_wrong=0)


def random_families() -> Iterator[Row]:
    contests = [contest(str(index), families.draw(SEED, index)) for index in range(200)]
    yield from _rows("random models", contests, most_wrong=2)


def fine_families() -> Iterator[Row]:
    """IPOPT is stopped after 100 seconds, and then counts with those."""
    contests = []
    for index in range(len(families.FAMILIES)):
        contests.append(contest(str(index), families.draw(SEED, index, cells=399), 100))
    assert all(one.is_right for one in contests)
    yield _times("one of each family at 400 nodes", contests, most=0.1)


def limited_draw() -> Iterator[Row]:
    words = ("mpirun", "-n", "2", sys.executable, "-m", "benchmarks.worker", "limited", str(SEED))
    runs = json.loads(command(*words))
    short = sum(run["shortfall"] > 1e-2 for run in runs)
    measure = f"of {len(runs)} of the paper's scenarios under a budget or a cap, short by 1e-2"
    yield Row(measure, "at most 2", str(short), short <= 2)
    failed = sum(run["status"] != "converged" for run in runs)
    yield Row("of them, not converged", "", str(failed), None)


def _rows(kind: str, contests: list[Contest], most_wrong: int) -> Iterator[Row]:
    right, least = sum(one.is_right for one in contests), len(contests) - most_wrong
    measure = f"of {len(contests)} {kind}, converged and within 1e-4 of IPOPT, or above it"
    yield Row(measure, f"at least {least}", str(right), right >= least)
    unsolved = sum(not one.theirs.is_solved for one in contests)
    yield Row("of them, those that IPOPT does not solve", "", str(unsolved), None)
    sweeps = [one.sweeps for one in contests]
    median, most = statistics.median(sweeps), max(sweeps)
    yield Row("their sweeps: the median", "under 500", f"{median:.0f}", median < 500)
    yield Row("their sweeps: the most", "under 4,000", f"{most:,}", most < 4000)
    yield _times("their time at 11 nodes", [one for one in contests if one.theirs.is_solved], 3)


def _times(measure: str, contests: list[Contest], most: float) -> Row:
    ours = sum(one.seconds for one in contests)
    theirs = sum(one.theirs.seconds for one in contests)
    ratios = [one.seconds / one.theirs.seconds for one in contests]
    figures = f"{ours / theirs:.2g}× in all ({ours:.3g} s against {theirs:.3g} s); "
    figures += f"each {min(ratios):.2g}× to {max(ratios):.2g}×"
    return Row(f"{measure}, over IPOPT's", f"at most {most}×", figures, ours <= most * theirs)
