"""A model of your own, in UFL: a shallow lake that farms load with phosphorus.

Past a threshold the sediment releases phosphorus, and the lake stays muddy. The best policy
holds back the loading around the muddy patch until it clears. The preset `lake` is the same model
as a scenario file.

    ./run mpirun -n 2 python demos/lake.py
"""

import ufl
from ufl.core.expr import Expr

import pollctl_fem as pc


class Lake(pc.System):
    parameters = {"b": 0.65, "gamma": 0.5}
    states = {"P": {"initial": "0.5 + 1.5 * exp(-(x/4)^2)", "diffusion": 0.5}}
    controls = {"u": {"bounds": [0.001, 1], "start": 0.1}}

    def equations(self, P: Expr, u: Expr, b: Expr, gamma: Expr) -> pc.Equations:
        recycled = P**2 / (1 + P**2)
        return pc.Equations(
            rates={"P": u - b * P + recycled},
            gains={"loading": ufl.ln(u)},
            costs={"damage": gamma * P**2},
            final=-72.953907 - (P - 0.4530103) / 0.1241819,  # near the clean steady state
        )


scenario = Lake().scenario(
    {
        "domain.interval": [-14.28, 14.28],
        "time": {"horizon": 60, "step": 0.1},
        "objective.discount": 0.03,
    }
)
result = pc.solve(scenario, output="results/lake")
result.plot("results/lake/overview.png")
