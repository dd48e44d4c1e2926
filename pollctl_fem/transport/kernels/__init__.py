"""A spillover, ∫ φ(source, receiver) × what the source sends, with an exact transpose."""

from collections.abc import Callable, Mapping

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, suggest
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import together
from pollctl_fem.scenario.declaration import Declaration, Spillover
from pollctl_fem.transport.kernels.compress import compress
from pollctl_fem.transport.kernels.operators import Constant, Kernel, Local, LowRank
from pollctl_fem.transport.kernels.sampled import Separable, from_callable, from_expression

__all__ = ["Kernel", "PythonKernels", "Separable", "build", "by_spillover"]

PythonKernel = Separable | Callable[[Floats, Floats], Floats]
PythonKernels = PythonKernel | Mapping[str, PythonKernel]


def by_spillover(given: PythonKernels | None, declaration: Declaration) -> dict[str, PythonKernel]:
    """What `kernel=` was given, by the name of its spillover."""
    names = declaration.spillover_names
    if given is None:
        return {}
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                raise InputError(
                    f"kernel= names {name!r}, which is no spillover. {suggest(str(name), names)}"
                )
        return dict(given)
    if not names:
        raise InputError("kernel= was given, but the model has no spillover. Declare one.")
    if len(names) > 1:
        raise InputError(f'the model has several spillovers. Write kernel={{"{names[0]}": ...}}.')
    return {names[0]: given}


def build(given: PythonKernel | None, spillover: Spillover, space: Space, spare: float) -> Kernel:
    """The kernel given from Python, or else the scenario's, within `spare` bytes."""
    key, written = spillover.kernel.key, spillover.kernel.value
    if isinstance(given, Separable):
        with together(space.comm):
            receivers, sources = given._factors(space.points)
        kernel: Kernel = LowRank(space, np.array(receivers), np.array(sources))
        kernel.values = from_callable(given._product, key)
        return kernel
    if given is None and isinstance(written, float):
        return Constant(space, written)
    if given is None and written == "local":
        return Local(space)
    values = from_expression(spillover.kernel) if given is None else from_callable(given, key)
    kernel = compress(values, space, spillover, spare)
    kernel.values = values
    return kernel
