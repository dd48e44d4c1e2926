"""Case 3 with enough capital to produce, so that the green tax matters.

The best policy taxes early, between the bounds, and turns to consumption near the horizon.

    ./run mpirun -n 2 python demos/productive.py
"""

import pollctl_fem as pc

scenario = pc.Scenario.load("productive")
result = pc.solve(scenario)

result.save("results/productive")  # open results.xdmf in ParaView
result.plot("results/productive/overview.png")
