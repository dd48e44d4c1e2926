"""What it costs to legislate a policy: one rate a year, for each zone or for all.

./run mpirun -n 2 python demos/zones.py
"""

from mpi4py import MPI

import pollctl_fem as pc

zones = {"city": "(x - 0.5)^2 + (y - 0.5)^2 < 0.2", "north": "y > 0", "south": "all"}
scenario = pc.Scenario.load("productive", {"domain.cells": 32, "zones.named": zones})
is_first = MPI.COMM_WORLD.rank == 0

laws = {
    "yearly": {"period": 1},
    "yearly, by zone": {"period": 1, "uniform": "zones"},
    "yearly, the same everywhere": {"period": 1, "uniform": "everywhere"},
}
for name, rule in laws.items():
    ruled = scenario.replace({"rules.tau": rule, "rules.xi": rule})
    folder = "results/zones" if "zone" in name else None
    found = pc.cost(ruled, output=folder, progress=False)
    if is_first:
        print(f"{name}: costs {found['cost']:.4f}")

if is_first:
    print(f"saved {pc.report('results/zones/ruled')}")
