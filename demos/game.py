"""Three neighbours in a west wind: what they lose by not cooperating, and who must be paid.

./run mpirun -n 2 python demos/game.py
"""

from mpi4py import MPI

import pollctl_fem as pc

changes = {
    "domain.cells": 32,
    "pollution": {"velocity": [0.6, 0], "diffusion": 0.1, "boundary": "open", "kernel": "local"},
    "zones.named": {"upwind": "x < -0.33", "middle": "x < 0.33", "downwind": "all"},
}
found = pc.game(pc.Scenario.load("productive", changes), output="results/game", progress=False)

if MPI.COMM_WORLD.rank == 0:
    print(f"cooperation gains {found['gain']:.3f}")
    for zone, amount in found["compensation"].items():
        if amount:
            print(f"{zone} must be paid {amount:.3f}")
    page = pc.report("results/game/planner", "results/game/nash", output="results/game")
    print(f"saved {page}")
