"""CasADi with IPOPT: states and controls as unknowns, with exact sparse second derivatives."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

import pollctl_fem as pc
from benchmarks.contenders import data
from benchmarks.contenders.data import Array


def prepare(scenario: Any) -> Callable[[], tuple[float, Array]]:
    """The call optimises, and returns the objective and the policy. Building is not timed.

    The scenario is one of the paper's model on its square, with a constant or a local kernel.
    """
    capital, pollution, costs = scenario.capital, scenario.pollution, scenario.objective
    cells, steps, dt = scenario.domain.cells[0], scenario.time.steps, scenario.time.step
    line, mass, stiff = data.line_matrices(cells)
    weights, nodes = np.kron(line, line), (cells + 1) ** 2
    laplacian = (np.kron(mass, stiff) + np.kron(stiff, mass)) / weights[:, None]
    for_k, for_p = (
        casadi.sparsify(casadi.DM(np.eye(nodes) + dt * table.diffusion * laplacian))
        for table in (capital, pollution)
    )
    given = pc.solve(scenario.replace({"optimizer.method": "none"}), progress=False)
    start = [given.fields["k"][0], given.fields["p"][0]]
    inside = given.to_xarray()["region"].to_numpy()

    # Total production is an unknown of its own, which keeps the Jacobian sparse.
    is_local = pollution.kernel == "local"
    fields, totals = casadi.SX.sym("u", nodes, 5 * steps), casadi.SX.sym("total", steps)
    k, p = map(casadi.DM, start)
    objective, equalities, savings = 0, [], []
    for n in range(steps):
        c, tau, xi, new_k, new_p = casadi.horzsplit(fields[:, 5 * n : 5 * n + 5])
        produced = data.production(k, tau)
        received = pollution.emission * (produced if is_local else pollution.kernel * totals[n])
        payoff = (c - costs.tax_cost * tau) * k - (
            costs.pollution_cost + costs.abatement_cost * xi
        ) * p
        objective += dt * np.exp(-costs.discount * n * dt) * casadi.dot(weights, payoff)
        equalities += [
            for_k @ new_k - k - dt * data.capital_rate(k, p, c, capital.technology * produced),
            for_p @ new_p - p - dt * (received - (pollution.decay + xi) * p),
            (0 if is_local else casadi.dot(weights, produced)) - totals[n],
        ]
        savings.append(c + tau)
        k, p = new_k, new_p
    objective += costs.salvage * np.exp(-costs.discount * steps * dt) * casadi.dot(weights, k)
    problem = {
        "x": casadi.vertcat(casadi.vec(fields), totals),
        "f": -objective,
        "g": casadi.vertcat(*equalities, *savings),
    }
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
    solver = casadi.nlpsol("productive", "ipopt", problem, options)

    def unknowns(five: list[Array], total: float) -> Array:
        step = np.concatenate([np.broadcast_to(values, nodes) for values in five])
        return np.concatenate([np.tile(step, steps), np.full(steps, total)])

    counts = (steps * (2 * nodes + 1), steps * nodes)
    arguments = {
        "x0": unknowns([0.1, 0.2, 0.3, *start], 1.0),
        "lbx": unknowns([0, 0, 0, -np.inf, -np.inf], -np.inf),
        "ubx": unknowns(
            [np.inf, np.where(inside, np.inf, 0), inside * data.TOP, np.inf, np.inf], np.inf
        ),
        "lbg": np.repeat([0, -np.inf], counts),
        "ubg": np.repeat([0, data.CAP], counts),
    }

    def optimise() -> tuple[float, Array]:
        found = solver(**arguments)
        assert solver.stats()["success"], solver.stats()["return_status"]
        return -float(found["f"]), np.array(found["x"])[:-steps].reshape(steps, 5, nodes)[:, :3]

    return optimise
