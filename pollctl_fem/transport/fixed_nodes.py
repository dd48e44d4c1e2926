"""Nodes that are no unknowns of the solve: the fixed ones, and those on the far side of a join.

With A = M + Δt K, let P spread the unknowns to the nodes, and leave 0 at the fixed ones. Then

    x = E rhs + offset        E = P (Pᵀ A P)⁻¹ Pᵀ        offset = held + E (Δt b − A held)

and the adjoint takes Eᵀ. P stays square, and an unknown that it drops gets an equation of its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.compat import PETSc
from pollctl_fem.fem.space import Space
from pollctl_fem.fem.sparse import block_matrix, one_in_each_row
from pollctl_fem.transport.operators import Operator


def spreading(space: Space, operators: Sequence[Operator]) -> Any:
    """P, or None where it is the identity."""
    fixed = space.comm.allreduce(sum(int(operator.is_fixed.sum()) for operator in operators))
    if space.masters is None and not fixed:
        return None
    masters = space.first + np.arange(len(space.ids)) if space.masters is None else space.masters
    blocks = [one_in_each_row(masters, (~one.is_fixed).astype(float)) for one in operators]
    return block_matrix(blocks, space.counts, space.comm)


def reduced(matrix: Any, spread: Any, space: Space, operators: Sequence[Operator]) -> Any:
    """Pᵀ A P, with the equations of the dropped unknowns."""
    positions = space.first + np.arange(len(space.ids))
    is_twin = False if space.masters is None else space.masters != positions
    blocks = []
    for operator in operators:
        blocks.append(one_in_each_row(positions, space.weights * (operator.is_fixed | is_twin)))
    product, found = matrix.ptap(spread), block_matrix(blocks, space.counts, space.comm)
    found.axpy(1.0, product, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    product.destroy()
    return found


def forcing(matrix: Any, operators: Sequence[Operator], dt: float) -> Floats:
    """Δt b − A held."""
    held, pull = matrix.createVecs()
    held.array_w[:] = np.concatenate([operator.held for operator in operators])
    matrix.mult(held, pull)
    inflow = np.array([operator.inflow for operator in operators])
    found = dt * inflow - pull.array_r.reshape(inflow.shape)
    held.destroy()
    pull.destroy()
    return found
