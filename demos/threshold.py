"""The initial capital at which saving starts to pay.

Below it the best policy consumes the economy, and above it saves until production takes off. Near
it both are local maxima, so only a search of the basins puts the threshold in the right place.

    ./run mpirun -n 2 python demos/threshold.py
"""

from mpi4py import MPI

import numpy as np

import pollctl_fem as pc

scenario = pc.Scenario.load("survival", {"domain.cells": 4, "capital.technology": 1.6})

low, high = 0.2, 0.8
while high - low > 0.005:
    middle = (low + high) / 2
    result = pc.solve(scenario.replace({"capital.initial": middle}), progress=False)
    halfway = result.fields["k"][len(result.times) // 2]
    low, high = (low, middle) if halfway.mean() > middle else (middle, high)

pc.sweep(scenario, {"capital.initial": np.arange(28, 54, 2) / 100}, output="results/threshold")
if MPI.COMM_WORLD.rank == 0:
    print(f"saving pays from an initial capital of {(low + high) / 2:.2f}")
