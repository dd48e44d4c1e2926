"""What less pollution costs in consumption, with weak and with strong abatement.

Each rank solves its own points. A second run finds them done.

    ./run mpirun -n 2 python demos/sweep.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("productive", {"domain.cells": 32})
grid = {
    "policy.max_abatement": [0.1, 0.5],
    "objective.pollution_cost": [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0],
}
pc.sweep(scenario, grid, output="results/sweep")  # writes sweep.csv and sweep.png
