"""What release 0.3.0 ran, in this folder, to write the folders beside this file. Never rerun it."""

import pollctl_fem as pc

TINY = {"domain.cells": 3, "time.step": 0.5}
HALVES = {"zones.named": {"west": "x < 0", "east": "all"}}
GOVERNED = HALVES | {
    "rules.tau": {"uniform": "zones", "period": 1},
    "limits.budget": {"of": "xi * p", "over": "space and time", "at_most": 5},
    "limits.air": {"of": "p", "over": "each point", "at_most": 1.3, "during": [4, 5]},
}
FOR_EVER = {
    "domain.cells": 3,
    "time": {"horizon": 4, "step": 0.5, "infinite": True},
    "objective.discount": 0.3,
    "payoff.final": 0,
}


class Forest(pc.System):
    parameters = {"growth": 0.8}
    states = {"trees": {"initial": "1 + 0.5*x", "diffusion": 0.1}}
    controls = {"cut": {"bounds": [0, 1]}}

    def equations(self, trees, cut, growth):
        return pc.Equations(
            rates={"trees": growth * trees * (1 - trees / 2) - cut * trees},
            gains={"timber": cut * trees},
            costs={"effort": cut**2},
            final=trees,
        )


def unfinished(scenario, iterations):
    return scenario.replace({"optimizer": {"max_iterations": iterations, "explore": False}})


if __name__ == "__main__":
    scenario = pc.Scenario.load("productive", TINY)
    pc.solve(scenario.replace(GOVERNED), output="governed", sensitivities=True)
    pc.solve(unfinished(scenario, 2), output="checkpoint")
    pc.solve(unfinished(scenario.replace(GOVERNED), 25), output="limited-checkpoint")
    pc.solve(unfinished(Forest().scenario(TINY), 1), output="own-system")
    pc.solve(unfinished(pc.Scenario.load("lake", FOR_EVER), 1), output="for-ever")
    pc.game(scenario.replace(HALVES), output="game")
    pc.sweep(scenario, {"objective.tax_cost": [0.1, 0.3]}, output="sweep")
