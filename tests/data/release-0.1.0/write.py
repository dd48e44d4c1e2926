"""What release 0.1.0 ran, in this folder, to write the folders beside this file. Never rerun it."""

import ufl

import pollctl_fem as pc

TINY = {"domain.cells": 3, "time.step": 0.5}
UNFINISHED = {"optimizer.max_iterations": 2}


class Concave(pc.Model):
    def utility(self, c, k):
        return ufl.ln(1 + c * k)


def plume(source, receiver):
    return 0.3 + 0.1 * source[0] * receiver[1]


if __name__ == "__main__":
    scenario = pc.Scenario.load("productive", TINY)
    pc.solve(scenario.replace(UNFINISHED), output="checkpoint")
    pc.solve(scenario.replace(UNFINISHED), model=Concave, output="own-model")
    pc.solve(scenario.replace(UNFINISHED), kernel=plume, output="own-kernel")
    pc.solve(scenario.replace({"output.every": 4}), output="thinned", sensitivities=True)
    pc.sweep(scenario, {"objective.tax_cost": [0.1, 0.3]}, output="sweep", keep_runs=True)
    pc.locate(scenario, 0.3, output="located")
