"""The paper's case 1: tax and abatement act in a small circle, of radius 0.3 by our assumption.

./run mpirun -n 2 python demos/case1.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("case1")
result = pc.solve(scenario)

result.save("results/case1")  # open results.xdmf in ParaView
result.plot("results/case1/overview.png")
