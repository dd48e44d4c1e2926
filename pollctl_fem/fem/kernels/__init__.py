"""The nonlocal term ∫ φ(source, receiver) F(source), as an operator with an exact transpose."""

from collections.abc import Callable

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.kernels.compress import compress
from pollctl_fem.fem.kernels.operators import Constant, Kernel, Local, LowRank
from pollctl_fem.fem.kernels.sampled import Separable, from_callable, from_expression
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import together
from pollctl_fem.scenario.schema import Pollution

__all__ = ["Kernel", "PythonKernel", "Separable", "build"]

PythonKernel = Separable | Callable[[Floats, Floats], Floats]


def build(given: PythonKernel | None, table: Pollution, space: Space, spare: float) -> Kernel:
    """The kernel given from Python, or else the scenario's, within `spare` bytes."""
    if given is None and isinstance(table.kernel, float):
        return Constant(space, table.kernel)
    if given is None and table.kernel == "local":
        return Local(space)
    kernel: Kernel
    if isinstance(given, Separable):
        with together(space.comm):
            receivers, sources = given._factors(space.points)
        kernel = LowRank(space, np.array(receivers), np.array(sources))
    else:
        values = from_expression(str(table.kernel)) if given is None else from_callable(given)
        kernel = compress(values, space, table.kernel_tolerance, spare)
    kernel.from_python = given is not None
    return kernel
