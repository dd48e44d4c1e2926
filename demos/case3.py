"""The paper's case 3: tax and abatement act everywhere.

The best policy consumes all it may, never taxes, and abates fully until t ≈ 4.

    ./run mpirun -n 2 python demos/case3.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("case3")  # try .replace({"policy.max_abatement": 0.2})
result = pc.solve(scenario)

result.save("results/case3")  # open results.xdmf in ParaView
result.plot("results/case3/overview.png")
