"""What rules, limits and a game cost in time."""

import functools
import tempfile
from collections.abc import Iterator
from typing import Any

import pollctl_fem as pc
from benchmarks.measuring import Row, interleaved
from benchmarks.meshes import TWO_STATES, write_mesh
from pollctl_fem.nash.players import Players
from pollctl_fem.optimize.passes import StepControl
from pollctl_fem.parallel import MPI
from pollctl_fem.posing import posed


def _rules(uniform: str) -> dict[str, Any]:
    rule = {"uniform": uniform, "period": 1}
    return {"zones.named": {"west": "x < 0", "east": "all"}, "rules": {"tau": rule, "xi": rule}}


def _limit(of: str, over: str, **keys: Any) -> dict[str, Any]:
    return {"limits.a": {"of": of, "over": over, **keys}}


CASES = {
    "yearly rates by zone": (_rules("zones"), 1),
    "yearly rates for all": (_rules("everywhere"), 1),
    "a budget": (_limit("xi * p", "space and time", at_most=4), 5),
    "a falling national cap": (_limit("p", "space", at_most="5.6 - 0.75*t"), 5),
    "a standard at each point": (_limit("p", "each point", at_most=0.4, during=[4, 5]), 5),
}


def governed() -> Iterator[Row]:
    """Whole default runs, from the scenario to the result."""

    def solve(cells: int, changes: dict[str, Any]) -> None:
        scenario = pc.Scenario.load("productive", changes | {"domain.cells": cells})
        assert pc.solve(scenario, progress=False).status == "converged"

    for name, (changes, most) in CASES.items():
        ratios = []
        for cells in (64, 128):
            calls = {"free": functools.partial(solve, cells, {})}
            calls["governed"] = functools.partial(solve, cells, changes)
            seconds = interleaved(calls, 3)
            ratios.append(seconds["governed"] / seconds["free"])
        figures = ", ".join(f"{ratio:.2f}×" for ratio in ratios)
        measure = f"{name}, over the free run, 64², 128²"
        yield Row(measure, f"at most {most}×", figures, max(ratios) <= most)


def players() -> Iterator[Row]:
    """An iteration of a game, against a sweep forward and a plain adjoint for each player."""
    zones = {}
    for i in range(20):
        zones[f"z{i}"] = (
            f"x < {(-130, -40, 50, 140, 1e9)[i // 4]} and y < {(-80, 0, 80, 1e9)[i % 4]}"
        )
    with tempfile.TemporaryDirectory() as folder:
        changes = {"domain.mesh": write_mesh(folder, 30_000), "time.horizon": 1}
        scenario = pc.Scenario.load("productive", TWO_STATES | changes)
        playing = scenario.replace({"zones.named": zones})
        with (
            posed(scenario, MPI.COMM_SELF) as alone,
            posed(playing, MPI.COMM_SELF, is_game=True) as game,
        ):
            policy, trial = alone.admissible.centre(), game.admissible.centre()
            plain, played = [alone.sweeps.forward(policy)], [game.sweeps.forward(trial)]
            grounds = game.discretisation.reader.zones.masks()
            with game.sweeps.using(Players(game.sweeps, grounds)):
                passes = game.objective.passes(trial)
                calls = {
                    "forward": lambda: plain.append(alone.sweeps.forward(policy)),
                    "adjoint": lambda: alone.sweeps.backward(plain[-1]),
                    "iteration": lambda: (
                        passes.backward(played[-1], StepControl(0.1, 3)),
                        played.append(passes.forward()),
                    ),
                }
                seconds = interleaved(calls, 7)
    ratio = seconds["iteration"] / (seconds["forward"] + len(zones) * seconds["adjoint"])
    measure = f"an iteration of 20 players on {alone.space.nodes:,} nodes, over 1 + 20 plain sweeps"
    yield Row(measure, "at most 1×", f"{ratio:.2f}×", ratio <= 1)
