"""An economy that survives, and what each of its three controls is worth.

./run mpirun -n 2 python demos/survival.py
"""

from mpi4py import MPI

import pollctl_fem as pc

scenario = pc.Scenario.load("survival")
best = pc.solve(scenario, output="results/survival")
best.plot("results/survival/overview.png")

rough = scenario.replace({"domain.cells": 6, "optimizer.tolerance": 1e-4})
with_all = pc.solve(rough, progress=False).objective
without = {
    "consumption or tax": {"policy.saving": 1},
    "tax": {"objective.tax_cost": 1000},
    "abatement": {"policy.max_abatement": 0},
}
for name, changes in without.items():
    loss = with_all - pc.solve(rough.replace(changes), progress=False).objective
    if MPI.COMM_WORLD.rank == 0:
        print(f"without {name}, the objective is {loss:.1f} lower")
