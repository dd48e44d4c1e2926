"""An air-quality standard and a budget for abatement, with the price of each.

./run mpirun -n 2 python demos/limits.py
"""

from mpi4py import MPI

import pollctl_fem as pc

limits = {
    "air": {"of": "p", "over": "each point", "at_most": 1.0, "during": [3, 5]},
    "budget": {"of": "xi * p", "over": "space and time", "at_most": 5},
}
changes = {"domain.cells": 16, "pollution.diffusion": 0.05, "limits": limits}
scenario = pc.Scenario.load("productive", changes)
result = pc.solve(scenario, output="results/limits", progress=False)

if MPI.COMM_WORLD.rank == 0:
    print(f"{result.status}: objective {result.objective:.6g}")
    for name, limit in result.summary["limits"].items():
        print(f"easing {name} by 0.01 would gain {0.01 * limit['price']:.4f}")
    print(f"saved {pc.report('results/limits')}")
