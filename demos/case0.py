"""The paper's case 0: capital and pollution under no control at all.

./run mpirun -n 2 python demos/case0.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("case0")
result = pc.solve(scenario)

result.save("results/case0")  # open results.xdmf in ParaView
result.plot("results/case0/overview.png")
