"""Plain DOLFINx: precompiled forms assembled at each step, and one stored LU."""

from typing import Any

import numpy as np

from benchmarks.contenders import data
from benchmarks.contenders.data import Array, Contender
from pollctl_fem.fem import compat
from pollctl_fem.fem.compat import PETSc, dolfinx, ufl
from pollctl_fem.geometry.mesh import CELL_NAMES, Mesh
from pollctl_fem.model.symbols import vertex_rule

fem = dolfinx.fem


def prepare(mesh: Mesh, policy: Array) -> Contender:
    space, node = compat.function_space(mesh.points, mesh.cells)
    dx = vertex_rule(space.mesh.ufl_domain(), CELL_NAMES[mesh.cells.shape[1]])
    dt, u, v = data.HORIZON / len(policy), ufl.TrialFunction(space), ufl.TestFunction(space)
    k, p, c, tau, xi, lk, lp = (fem.Function(space) for _ in range(7))
    total, total_lp = fem.Constant(space.mesh, 0.0), fem.Constant(space.mesh, 0.0)

    def form(expression: Any) -> Any:
        return fem.form(
            expression, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]}
        )

    produced = data.production(k, tau)
    next_k = k + dt * data.capital_rate(k, p, c, produced)
    next_p = p + dt * data.pollution_rate(p, xi, total)
    payoff = dt * data.payoff(k, p, c, tau, xi)
    nonlocal_part = dt * data.THETA * data.PHI * total_lp * produced
    lagrangian = (payoff + next_k * lk + next_p * lp + nonlocal_part) * dx
    steps = [form(next_k * v * dx), form(next_p * v * dx)]
    derivatives = [form(ufl.derivative(lagrangian, w, v)) for w in (k, p, c, tau, xi)]
    production_form, payoff_form = form(produced * dx), form(payoff * dx)
    weights = fem.assemble_vector(form(v * dx)).array.copy()

    diffusion = dt * data.DIFFUSION * ufl.inner(ufl.grad(u), ufl.grad(v))
    matrix = fem.petsc.assemble_matrix(form(u * v * dx + diffusion * ufl.dx(degree=3)))
    matrix.assemble()
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    b, x = matrix.createVecs()

    def solve(rhs: Array) -> Array:
        b.array[:] = rhs
        ksp.solve(b, x)
        return x.array_r

    def assemble(forms: list[Any], out: Array) -> Array:
        out[:] = 0
        for row, linear in zip(out, forms, strict=True):
            fem.assemble_vector(row, linear)
        return out

    controls, order = policy[..., node], np.argsort(node)
    states, rows = np.empty((len(policy) + 1, 2, len(node))), np.empty((5, len(node)))
    states[0] = data.initial(*mesh.points[node].T)
    gradient = np.empty(policy.shape)

    def load(n: int) -> None:
        for function, values in zip((k, p, c, tau, xi), (*states[n], *controls[n]), strict=True):
            function.x.array[:] = values

    def both() -> tuple[float, Array]:
        objective = 0.0
        for n in range(len(policy)):
            load(n)
            total.value = fem.assemble_scalar(production_form)
            objective += fem.assemble_scalar(payoff_form)
            for i, rhs in enumerate(assemble(steps, rows[:2])):
                states[n + 1, i] = solve(rhs)
        rows[:] = 0
        for n in reversed(range(len(policy))):
            load(n)
            lk.x.array[:] = solve(rows[0])
            lp.x.array[:] = solve(rows[1])
            total_lp.value = weights @ lp.x.array
            gradient[n] = assemble(derivatives, rows)[2:, order]
        return objective, gradient

    return both
