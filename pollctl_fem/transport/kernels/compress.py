"""Choose the form in which to hold a general kernel.

Rank 0 chooses and fits it, so that the operator does not depend on the number of ranks.
"""

import math
from typing import TYPE_CHECKING, Any

from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import only_root, together
from pollctl_fem.scenario.declaration import Spillover
from pollctl_fem.transport.kernels.cross import Cross, TensorCross
from pollctl_fem.transport.kernels.operators import Kernel, LowRank, Sparse, TensorProduct
from pollctl_fem.transport.kernels.probes import Samples
from pollctl_fem.transport.kernels.sampled import Values

if TYPE_CHECKING:
    from pollctl_fem.transport.kernels.narrow import Support

_MOST_TENSOR_TERMS = 80
_FITTING_WORK = 3e10  # rank² × nodes, which takes about half a minute
_ENTRY_BYTES = 24  # a sparse entry, twice over while the rows are assembled


def compress(values: Values, space: Space, spillover: Spillover, spare: float) -> Kernel:
    comm, weights = space.comm, space.gather(space.weights)
    fit: Any = only_root(
        comm,
        lambda: _choose(Samples(values, space.mesh.points, weights), space, spillover, spare),
    )
    form, error = comm.bcast((type(fit), fit.error) if fit else None)
    kernel: Kernel
    if form is TensorCross:
        kernel = TensorProduct(space, *comm.bcast(fit.matrices if fit else None))
    elif form is Cross:
        receivers = space.scatter(lambda: fit.factors[0])
        kernel = LowRank(space, receivers, space.scatter(lambda: fit.factors[1]))
    else:
        from pollctl_fem.transport.kernels.narrow import sparse_rows

        support, sources = comm.bcast((fit, space.mesh.points) if fit else None)
        with together(comm):
            rows = sparse_rows(values, sources, space.points, support)
        kernel = Sparse(space, rows)
    kernel.error = error
    return kernel


def _choose(
    samples: Samples, space: Space, spillover: Spillover, spare: float
) -> "Cross | Support":
    nodes, tolerance, key = space.nodes, spillover.tolerance, spillover.kernel.key
    if len(space.axes) == 2:
        term_bytes = 24 * space.comm.size * sum(len(axis) ** 2 for axis in space.axes)
        tensor = TensorCross(samples, min(_MOST_TENSOR_TERMS, int(spare / term_bytes)), space.axes)
        if tensor.fit(tolerance):
            return tensor

    from pollctl_fem.transport.kernels.narrow import find_support

    support = find_support(samples, tolerance)
    sparse_bytes = _ENTRY_BYTES * support.entries
    sparse_works = support.error <= tolerance and sparse_bytes <= spare
    most = min(nodes, math.sqrt(_FITTING_WORK / nodes), spare / (32 * nodes))
    if sparse_works:  # beyond this rank, the sparse form is the cheaper one
        most = min(most, support.entries / (2 * nodes))
    cross = Cross(samples, int(most))
    if cross.fit(tolerance):
        return cross
    if sparse_works:
        return support
    raise InputError(
        f"{key} cannot be held to {tolerance:g} on {nodes:,} nodes: rank {cross.rank} "
        f"leaves an error of {cross.error:.1g}, and a sparse form needs {sparse_bytes / 1e9:.1f} "
        f"GB of the {spare / 1e9:.1f} GB left (error {support.error:.1g}). Raise "
        f"{key}_tolerance, coarsen the mesh, or make the kernel smoother or narrower."
    )
