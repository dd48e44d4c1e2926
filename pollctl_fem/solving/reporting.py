"""What a result holds beside the states and the policy: outputs, spillovers and social costs."""

import numpy as np

from pollctl_fem.analysis import outputs, worths
from pollctl_fem.arrays import Floats
from pollctl_fem.errors import listing
from pollctl_fem.figures.record import in_money
from pollctl_fem.problem.problem import Problem
from pollctl_fem.scenario.layout import SOCIAL_COST, costate_name
from pollctl_fem.solving.solver import Report
from pollctl_fem.sweeps.trajectory import Trajectory


def add_figures(
    problem: Problem, trajectory: Trajectory, worth: dict[str, Floats], report: Report
) -> None:
    """`worth` is as analysis/worths.py finds it. Collective."""
    layout, table = problem.declaration.layout, problem.setup.scenario.social_cost
    if not (layout.spillovers or layout.outputs):
        return
    arrays, zones = problem.sweeps.with_links(trajectory), problem.discretisation.reader.zones
    report.fields |= outputs.spillovers(problem, arrays)
    report.fields |= {costate_name(name): worth[name] for name in layout.spillovers}
    report.outputs = outputs.courses(problem, arrays)
    if table:
        report.money = worths.worth_of_money(problem, arrays, worth)
        costs = report.fields[SOCIAL_COST] = in_money(-worth[table.of], report.money, table.scale)
        report.outputs[SOCIAL_COST] = outputs.of_social_cost(problem, arrays, costs, table.of)
        if problem.space.comm.allreduce(int(np.isnan(costs).any())):
            report.notes.append(
                f"{table.money} is worth nothing at some places and times, as a state is at the "
                "horizon, so there is no social cost in money there"
            )
    if not report.outputs:
        return
    names = zones.names if zones else []
    report.facts["outputs"] = {name: one.facts(names) for name, one in report.outputs.items()}
    report.totals |= {name: one.path for name, one in report.outputs.items()}
    undefined = [
        one.name
        for one in problem.declaration.outputs
        if not np.isfinite(report.outputs[one.name].steps).all()
    ]
    if undefined:
        report.notes.append(
            f"the output {listing(undefined)} has no value at some times or in some zones, where "
            "its formula is undefined or its weight adds up to 0"
        )
