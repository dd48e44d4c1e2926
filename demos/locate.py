"""Where to act, if tax and abatement may cover only a tenth of the domain.

./run mpirun -n 2 python demos/locate.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("wind")
result = pc.locate(scenario, area=0.1, min_feature=0.25, output="results/locate")
result.plot("results/locate/overview.png")

# The region is a file that any scenario can use, here on a finer mesh.
finer = scenario.replace({"domain.cells": 64, "policy.region": "results/locate/region.csv"})
pc.solve(finer, start=result, output="results/locate-fine")
