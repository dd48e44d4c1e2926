"""Every figure of the paper, and a check of its concluding remarks against computed numbers.

    ./run python demos/reproduce_paper.py

The four cases are solved with the printed data, and again with those of `productive`.
All goes to results/paper; start with remarks.md.
"""

from pathlib import Path

from mpi4py import MPI

import pollctl_fem as pc
from pollctl_fem.studies import paper

folder = Path("results/paper")
productive = pc.Scenario.load("productive")
data = {
    "printed": {},
    "productive": {
        "capital.initial": productive.capital.initial,
        "objective.tax_cost": productive.objective.tax_cost,
    },
}

for name, changes in data.items():
    for case in range(4):
        scenario = pc.Scenario.load(f"case{case}", changes)
        pc.solve(scenario, output=folder / name / f"case{case}", progress=False)

if MPI.COMM_WORLD.rank == 0:
    runs = {name: [pc.load(folder / name / f"case{case}") for case in range(4)] for name in data}
    table = paper.remarks(runs)
    (folder / "remarks.md").write_text(table, encoding="utf-8")
    print(table)
    paper.draw(runs["printed"], folder / "figures")
    print(f"saved to {folder}")
