"""Spatial AK growth, optimised by SciPy with our gradient, and held against its closed form.

    ./run python demos/growth.py

SciPy's optimisers are serial, so under mpirun every rank solves the whole problem.
"""

from mpi4py import MPI

import numpy as np
from scipy.optimize import Bounds, minimize

import pollctl_fem as pc

scenario = pc.Scenario.load("growth")

with pc.Functional(scenario, comm=MPI.COMM_SELF) as objective:

    def loss(policy: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective.value_and_gradient(policy)
        return -value, -gradient

    lower, upper = objective.bounds()
    bounds = Bounds(lower.ravel(), upper.ravel())
    found = minimize(loss, objective.start().ravel(), jac=True, bounds=bounds, tol=1e-12)

if MPI.COMM_WORLD.rank == 0:
    result = pc.solve(scenario, start=found.x, comm=MPI.COMM_SELF, output="results/growth")
    result.plot("results/growth/overview.png")
    closed_form = 0.045 * np.exp(0.005 * result.times[:-1, None])
    error = np.abs(result.fields["C"] / closed_form - 1).max()
    print(f"SciPy finds {-found.fun:.6f}; consumption is within {error:.2%} of the closed form")
