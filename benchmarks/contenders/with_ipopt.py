"""CasADi with IPOPT: states and controls as unknowns, with exact sparse second derivatives."""

from collections.abc import Callable

import casadi
import numpy as np

from benchmarks.contenders import data
from benchmarks.contenders.data import Array


def prepare(cells: int, steps: int) -> Callable[[], tuple[float, Array]]:
    """The call optimises, and returns the objective and the policy. Building is not timed."""
    line, mass, stiff = data.line_matrices(cells)
    weights, dt, nodes = np.kron(line, line), data.HORIZON / steps, (cells + 1) ** 2
    dense = np.diag(weights) + dt * data.DIFFUSION * (np.kron(mass, stiff) + np.kron(stiff, mass))
    matrix = casadi.sparsify(casadi.DM(dense / weights[:, None]))
    start = [v.ravel() for v in data.initial(*np.meshgrid(*[np.linspace(-1, 1, cells + 1)] * 2))]

    # Total production is an unknown of its own, which keeps the Jacobian sparse.
    fields, totals = casadi.SX.sym("u", nodes, 5 * steps), casadi.SX.sym("total", steps)
    k, p = map(casadi.DM, start)
    objective, equalities, savings = 0, [], []
    for n in range(steps):
        c, tau, xi, new_k, new_p = casadi.horzsplit(fields[:, 5 * n : 5 * n + 5])
        produced = data.production(k, tau)
        objective += dt * casadi.dot(weights, data.payoff(k, p, c, tau, xi))
        equalities += [
            matrix @ new_k - k - dt * data.capital_rate(k, p, c, produced),
            matrix @ new_p - p - dt * data.pollution_rate(p, xi, totals[n]),
            casadi.dot(weights, produced) - totals[n],
        ]
        savings.append(c + tau)
        k, p = new_k, new_p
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
        "ubx": unknowns([np.inf, np.inf, data.TOP, np.inf, np.inf], np.inf),
        "lbg": np.repeat([0, -np.inf], counts),
        "ubg": np.repeat([0, data.CAP], counts),
    }

    def optimise() -> tuple[float, Array]:
        found = solver(**arguments)
        assert solver.stats()["success"], solver.stats()["return_status"]
        return -float(found["f"]), np.array(found["x"])[:-steps].reshape(steps, 5, nodes)[:, :3]

    return optimise
