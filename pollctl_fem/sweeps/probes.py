"""The values of any expressions at the nodes, along a trajectory."""

from collections.abc import Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Expr, field
from pollctl_fem.native.codegen import Specification, compile_loops, density
from pollctl_fem.native.loops import WEIGHTS, Arrays, rows
from pollctl_fem.native.march import march


class Probe:
    """Making one calls the compiler, so do that on rank 0 first."""

    def __init__(self, expressions: Sequence[Expr], derivatives: bool = False) -> None:
        self._parts = [field(f"part {row}") for row in range(len(expressions))]
        outputs = dict(zip(self._parts, map(density, expressions), strict=True))
        [self._loop] = compile_loops(Specification("probe", outputs, derivatives))

    def at(self, arrays: Arrays, step: int) -> Floats:
        """(expressions, own nodes)."""
        values = np.zeros((len(self._parts), len(arrays[WEIGHTS])))
        self._loop.bind({**arrays, **rows(self._parts, values)})(step)
        return values

    def over(self, arrays: Arrays, steps: int) -> Floats:
        """(steps, expressions, own nodes)."""
        values = np.zeros((steps, len(self._parts), len(arrays[WEIGHTS])))
        march([self._loop.bind({**arrays, **rows(self._parts, values)})], range(steps))
        return values
