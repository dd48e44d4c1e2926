"""Models on an interval: classical ones, and random ones of growth, resources and epidemics."""

import math
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import pollctl_fem as pc

Document = dict[str, Any]
NO_BOUND = (1e2, 1e9, math.inf)


class Dice:
    def __init__(self, seed: int, index: int) -> None:
        self._generator = np.random.default_rng([seed, index])

    def between(self, low: float, high: float) -> float:
        """Evenly in the logarithm, to three digits."""
        return float(f"{np.exp(self._generator.uniform(np.log(low), np.log(high))):.3g}")

    def one_of(self, *options: Any) -> Any:
        return options[self._generator.integers(len(options))]

    def rule(self, *periods: float) -> Document:
        return {
            "uniform": self.one_of("zones", "zones", "everywhere"),
            "period": self.one_of(*periods),
        }


def growth(dice: Dice) -> Document:
    """Ramsey's, with a stock of pollution. Consumption and abatement are levels."""
    n = dice.between
    output = f"({n(1, 1.6)} + {n(0.03, 0.2)}*x) * k^{n(0.25, 0.4)} / (1 + {n(0.002, 0.01)}*p^2)"
    capital = {"initial": f"{n(1.5, 4)} * (1 + 0.4*cos(2*x))", "diffusion": n(0.003, 0.1)}
    capital["rate"] = f"Y - {n(0.06, 0.1)}*k - c - a"
    pollution = {"initial": n(0.2, 0.9), "diffusion": n(0.02, 0.4)}
    pollution["rate"] = f"{n(0.15, 0.3)} * Y / (1 + {n(2, 5)}*a) - {n(0.1, 0.2)}*p"
    power = dice.one_of(0.5, -1.001, -0.5)
    utility = dice.one_of("ln(c)", f"c^{power} / {power}", f"c^{power} / {power}")
    payoff = {"gains": {"utility": utility}, "costs": {"harm": f"{n(0.02, 0.06)}*p^2"}}
    consumption = {"bounds": [0.01, dice.one_of(5, *NO_BOUND)], "start": dice.one_of(0.3, None)}
    limits, rules = {}, {}

    ending = dice.one_of("salvage", "bequest", "floor")
    if ending == "salvage":
        payoff["final"] = f"{n(1, 4)} * ln(k)"
    else:
        during = [100, 100] if ending == "bequest" else None
        limits[ending] = {
            "of": "k",
            "over": "each point",
            "at_least": n(0.4, 0.85),
            "during": during,
        }
    policy = dice.one_of("free", "free", "cap", "rule")
    if policy == "cap":
        limits["cap"] = {"of": "p", "over": "space", "at_most": n(1.35, 1.8)}
    elif policy == "rule":
        rules["a"] = dice.rule(5, 10, 20)
    return {
        "domain": {"interval": [0, 1.5]},
        "time": {"horizon": 100, "step": 1},
        "definitions": {"Y": output},
        "states": {"k": capital, "p": pollution},
        "controls": {"c": consumption, "a": {"bounds": [0, 3]}},
        "payoff": payoff,
        "objective": {"discount": n(0.02, 0.06)},
        "limits": limits,
        "rules": rules,
    }


def resource(dice: Dice) -> Document:
    """Clark's fishery, in which the control is the effort, or else the catch itself."""
    n = dice.between
    stock = {"initial": f"{n(0.5, 0.9)} * (1 + 0.2*cos(x))", "diffusion": n(0.01, 0.3)}
    stock["rate"] = f"{n(0.4, 1)} * n * (1 - n / (1 + {n(0.03, 0.2)}*x)) - catch"
    if dice.one_of("effort", "catch") == "effort":
        catch, bounds = "h*n", [0, n(0.8, 2)]
        gains = {"sales": "catch"}
        costs = {"work": f"{n(0.05, 0.25)}*h + {dice.one_of(0.0, n(0.05, 0.5))}*h^2"}
    else:
        catch, bounds = "h", [0, dice.one_of(2, *NO_BOUND)]
        gains, costs = {"sales": "2*sqrt(catch)"}, {"work": f"{n(0.2, 0.8)} * h/n"}
    limit = dice.one_of(
        None,
        {"of": "n", "over": "each point", "at_least": n(0.25, 0.4)},
        {"of": "n", "over": "space", "at_least": n(1.4, 1.5), "during": [4, 20]},
        {"of": "catch", "over": "space", "at_most": n(0.3, 0.7)},
        {"of": "catch", "over": "space and time", "at_most": n(4, 9)},
    )
    return {
        "domain": {"interval": [0, 3]},
        "time": {"horizon": 20, "step": 0.2},
        "definitions": {"catch": catch},
        "states": {"n": stock},
        "controls": {"h": {"bounds": bounds}},
        "payoff": {"gains": gains, "costs": costs, "final": f"{n(0.3, 1.5)} * sqrt(n)"},
        "objective": {"discount": n(0.02, 0.1)},
        "limits": {"quota": limit} if limit else {},
        "rules": dice.one_of({}, {"h": dice.rule(1, 2, 4)}),
    }


def epidemic(dice: Dice) -> Document:
    """Kermack and McKendrick's, with a lockdown, and perhaps a vaccine."""
    n = dice.between
    infections = f"{n(0.22, 0.35)} * (1 - u) * S * I"
    infected = {"initial": f"0.001 + {n(0.004, 0.015)}*exp(-4*x^2)", "diffusion": n(0.003, 0.05)}
    infected["rate"] = f"new - {n(0.09, 0.13)}*I"
    controls = {"u": {"bounds": [0, 0.8]}}
    costs = {"lockdown": f"{n(0.5, 2)}*u^2", "illness": f"{n(0.5, 3)}*I"}
    susceptible = {"initial": 0.99, "rate": "-new"}
    limit = dice.one_of(
        None,
        {"of": "I", "over": "each point", "at_most": n(0.03, 0.08)},
        {"of": "I", "over": "space", "at_most": n(0.1, 0.25)},
        {"of": "u", "over": "space and time", "at_most": n(5, 20)},
    )
    limits = {"care": limit} if limit else {}
    if dice.one_of("no vaccine", "no vaccine", "vaccine") == "vaccine":
        susceptible["rate"] = "-new - v*S"
        controls["v"] = {"bounds": [0, n(0.005, 0.02)]}
        costs["shots"] = f"{n(0.5, 3)} * v*S + {n(20, 100)}*v^2"
    return {
        "domain": {"interval": [0, 3]},
        "time": {"horizon": 100, "step": 1},
        "definitions": {"new": infections},
        "states": {"S": susceptible, "I": infected},
        "controls": controls,
        "payoff": {"costs": costs},
        "objective": {"discount": dice.one_of(0, 0.002)},
        "limits": limits,
        "rules": dice.one_of({}, {"u": dice.rule(5, 10, 20)}),
    }


FAMILIES = (growth, resource, epidemic)


def classics(cells: int = 10) -> dict[str, pc.Scenario]:
    tables = tomllib.loads(Path(__file__).with_name("classics.toml").read_text(encoding="utf-8"))
    domain = {"domain": {"interval": [0, 1], "cells": cells}}
    return {name: pc.Scenario.model_validate(table | domain) for name, table in tables.items()}


def draw(seed: int, index: int, cells: int = 10) -> pc.Scenario:
    document = FAMILIES[index % len(FAMILIES)](Dice(seed, index))
    document["domain"]["cells"] = cells
    if document["rules"]:
        third = document["domain"]["interval"][1] / 3
        document["zones"] = {"named": {"a": f"x < {third}", "b": f"x < {2 * third}", "c": "all"}}
    return pc.Scenario.model_validate(document)
