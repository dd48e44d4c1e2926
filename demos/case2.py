"""The paper's case 2: tax and abatement act in a large circle, of radius 0.7 by our assumption.

./run mpirun -n 2 python demos/case2.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("case2")
result = pc.solve(scenario)

result.save("results/case2")  # open results.xdmf in ParaView
result.plot("results/case2/overview.png")
