"""An economy that survives, and what each of its three controls is worth.

./run mpirun -n 2 python demos/survival.py
"""

from mpi4py import MPI

import pollctl_fem as pc

scenario = pc.Scenario.load("survival")
best = pc.solve(scenario, output="results/survival")
best.plot("results/survival/overview.png")

without = {
    "consumption and tax": {"policy.saving": 1},
    "tax": {"objective.tax_cost": 1000},
    "abatement": {"policy.max_abatement": 0},
}
for name, changes in without.items():
    other = pc.solve(scenario.replace(changes), progress=False)
    if MPI.COMM_WORLD.rank == 0:
        print(f"without {name}, the objective is {best.objective - other.objective:.2f} lower")
