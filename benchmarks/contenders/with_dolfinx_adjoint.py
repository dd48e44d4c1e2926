"""dolfinx-adjoint: tape the time loop once, then replay it through a reduced functional."""

import numpy as np

from benchmarks.contenders import data
from benchmarks.contenders.data import Array, Contender
from pollctl_fem.fem import compat
from pollctl_fem.fem.compat import ufl
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.model.symbols import vertex_rule


def prepare(mesh: Mesh, policy: Array) -> Contender:
    import dolfinx_adjoint as da  # after compat, which loads h5py in time
    import pyadjoint

    space, node = compat.function_space(mesh.points, mesh.cells)
    dx = vertex_rule(space.mesh.ufl_domain(), "quadrilateral")
    dt, u, v = data.HORIZON / len(policy), ufl.TrialFunction(space), ufl.TestFunction(space)

    def function(values: Array) -> da.Function:
        made = da.Function(space)
        made.x.array[:] = values[node]
        return made

    controls = [[function(values) for values in step] for step in policy]
    k, p = map(function, data.initial(*mesh.points.T))
    c, tau, xi, new_k, new_p = (da.Function(space) for _ in range(5))
    total = da.Constant(space.mesh, 0.0)
    produced = data.production(k, tau)
    diffusion = dt * data.DIFFUSION * ufl.inner(ufl.grad(u), ufl.grad(v))
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    problems = [
        da.LinearProblem(
            u * v * dx + diffusion * ufl.dx(degree=3),
            (old + dt * rate) * v * dx,
            u=new,
            petsc_options=options,
            adjoint_petsc_options=options,
        )
        for old, new, rate in (
            (k, new_k, data.capital_rate(k, p, c, produced)),
            (p, new_p, data.pollution_rate(p, xi, total)),
        )
    ]
    objective = 0.0
    for step in controls:
        for given, current in zip(step, (c, tau, xi), strict=True):
            da.assign(given, current)
        objective += da.assemble_scalar(dt * data.payoff(k, p, c, tau, xi) * dx)
        da.assign(da.assemble_scalar(produced * dx), total)
        for problem in problems:
            problem.solve()
        da.assign(new_k, k)
        da.assign(new_p, p)
    pyadjoint.pause_annotation()
    flat = [control for step in controls for control in step]
    reduced = pyadjoint.ReducedFunctional(objective, [pyadjoint.Control(f) for f in flat])

    def both(_alive: object = problems) -> tuple[float, Array]:
        value = float(reduced(flat))
        rows = np.array([getattr(d, "x", d).array for d in reduced.derivative()])
        return value, rows[:, np.argsort(node)].reshape(policy.shape)

    return both
