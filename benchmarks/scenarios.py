"""Scenarios of the paper's model, in many of which the economy can survive."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np

_LOG_UNIFORM = {
    "capital.diffusion": (0.003, 1),
    "pollution.diffusion": (0.01, 1),
    "capital.technology": (0.8, 2),
    "pollution.emission": (0.1, 1.5),
    "pollution.decay": (0.02, 0.3),
    "objective.pollution_cost": (0.05, 1),
    "objective.tax_cost": (0.03, 0.5),
    "objective.abatement_cost": (0.3, 3),
}
_EVENLY = {
    "objective.discount": (0, 0.03, 0.08),
    "objective.salvage": (0, 1),
    "pollution.kernel": ("local", 0.3),
    "policy.region": ("all", "x^2 + y^2 < 0.7^2"),
}


def hard() -> dict[str, tuple[float, dict[str, Any]]]:
    """By name, the floor of the objective and the changes to case 3."""
    tables = tomllib.loads(Path(__file__).with_name("hard.toml").read_text(encoding="utf-8"))
    return {name: (table.pop("floor"), table) for name, table in tables.items()}


def draw(seed: int, index: int) -> dict[str, Any]:
    """Random changes to case 3."""
    generator = np.random.default_rng([seed, index])

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(generator.uniform(np.log(low), np.log(high))):.3g}")

    changes: dict[str, Any] = {key: between(*ends) for key, ends in _LOG_UNIFORM.items()}
    for key, values in _EVENLY.items():
        changes[key] = values[generator.integers(len(values))]
    horizon = int(generator.choice([5, 10, 20, 40]))
    return changes | {
        "domain.cells": 16,
        "time": {"horizon": horizon, "step": horizon / 100},
        "capital.initial": f"{between(0.6, 1.5)} + exp(-((x-0.5)^2 + (y-0.5)^2) / 0.1)",
        "pollution.initial": f"{between(0.05, 0.5)} * exp(x + y)",
    }


def binding_limit(free: Any, seed: int, index: int) -> dict[str, Any]:
    """A budget or a cap, which the result `free` of the same draw breaks."""
    generator = np.random.default_rng([seed, index, 1])
    share, horizon = generator.uniform(0.4, 0.85), free.scenario.time.horizon
    spent = free.scenario.time.step * (free.fields["xi"] * free.fields["p"][:-1]).sum(axis=0)
    if generator.uniform() < 0.5 and spent.any():
        limit = {"of": "xi * p", "over": "space and time", "at_most": share * spent @ free.weights}
    else:
        peak = (free.fields["p"][len(free.times) // 2 :] @ free.weights).max()
        limit = {"of": "p", "over": "space", "at_most": share * peak}
        limit["during"] = [horizon / 2, horizon]
    return {"limits.a": limit | {"at_most": float(f"{limit['at_most']:.3g}")}}
