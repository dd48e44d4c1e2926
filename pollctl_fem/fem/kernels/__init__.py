"""The nonlocal term ∫ φ(source, receiver) F(source), as an operator with an exact transpose."""

from collections.abc import Callable

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.kernels.operators import Constant, Kernel, Local, LowRank
from pollctl_fem.fem.kernels.sampled import Separable, Values, from_callable, from_expression
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import together
from pollctl_fem.scenario.schema import Pollution

__all__ = ["Kernel", "PythonKernel", "Separable", "build"]

PythonKernel = Separable | Callable[[Floats, Floats], Floats]


def build(given: PythonKernel | None, table: Pollution, space: Space, spare: float) -> Kernel:
    """The kernel given from Python, or else the scenario's, within `spare` bytes."""
    values: Values
    if isinstance(given, Separable):
        with together(space.comm):
            receivers, sources = given._factors(space.points)
        return LowRank(space, np.array(receivers), np.array(sources))
    if given is not None:
        values = from_callable(given)
    elif isinstance(table.kernel, float):
        return Constant(space, table.kernel)
    elif table.kernel == "local":
        return Local(space)
    else:
        values = from_expression(table.kernel)
    from pollctl_fem.fem.kernels.compress import compress

    return compress(values, space, table.kernel_tolerance, spare)
