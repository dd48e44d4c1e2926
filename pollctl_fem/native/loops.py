"""Compiled loops over the nodes, bound to arrays so that a time step costs one call.

Each argument of a loop is a symbol, whose kind says how long its array must be: one number, or one
for each node. An array with two axes has a row for each time step. The lengths are checked when the
arrays are bound, and the number of rows before the loop runs.
"""

import ctypes
import math
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Symbol, Symbols, field

Arrays = Mapping[Symbol, Floats]
Stage = Callable[[int], object]  # a part of each time step: a `Loop`, or a function of the step

WEIGHTS = field("node weights")


def rows(symbols: Symbols | Collection[Symbol], array: Floats) -> dict[Symbol, Floats]:
    """A view for each symbol, of an array (..., symbols, nodes or 1)."""
    if array.shape[-2] != len(symbols):
        raise ValueError(f"{len(symbols)} symbols cannot take an array of shape {array.shape}")
    keys = symbols.values() if isinstance(symbols, dict) else symbols
    return {symbol: array[..., row, :] for row, symbol in enumerate(keys)}


class Function:
    """A C function (nodes, arguments, step). `table` has the arrays of its columns, if any."""

    def __init__(
        self, library: ctypes.CDLL, name: str, arguments: Sequence[Symbol], table: Arrays
    ) -> None:
        self.name, self.table, self.count = name, table, len(arguments)
        self.call = library[name]
        self.call.argtypes = (ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
        self.call.restype = None
        self.address = ctypes.cast(self.call, ctypes.c_void_p).value or 0
        self.places: dict[Symbol, list[int]] = {}  # two, for an array that is read and written
        for place, symbol in enumerate(arguments):
            self.places.setdefault(symbol, []).append(place)

    def bind(self, arrays: Arrays, nodes: int | None = None) -> "Loop":
        """A loop over so many nodes; by default, as many as there are weights."""
        count = len(arrays[WEIGHTS]) if nodes is None else nodes
        return Loop(self, count, {**arrays, **self.table})


class Loop:
    """A function with arrays for its arguments, which it keeps alive. It ignores other arrays."""

    def __init__(
        self, function: Function, nodes: int, arrays: Arrays, base: "Loop | None" = None
    ) -> None:
        self._function, self._nodes = function, nodes
        self._pointers = (ctypes.c_int64 * (2 * function.count))()  # `Argument` in vectors.h
        self._arrays: dict[Symbol, Floats] = {}
        self._rows: dict[Symbol, float] = {}
        if base:
            ctypes.memmove(self._pointers, base._pointers, ctypes.sizeof(self._pointers))
            self._arrays, self._rows = base._arrays.copy(), base._rows.copy()
        for symbol in function.places.keys() & arrays.keys():
            self._point_at(symbol, arrays[symbol])
        is_complete = len(self._arrays) == len(function.places)
        self._steps = min(self._rows.values(), default=math.inf) if is_complete else 0
        self.for_c = [function.address, nodes, ctypes.addressof(self._pointers)]  # `Stage` in C

    def bind(self, arrays: Arrays) -> "Loop":
        """A new loop, with these arrays beside this one's or in their place."""
        return Loop(self._function, self._nodes, arrays, self)

    def __call__(self, step: int) -> None:
        self.require_step(step)
        self._function.call(self._nodes, self._pointers, step)

    def require_step(self, step: int) -> None:
        if 0 <= step < self._steps:
            return
        lacking = []
        for symbol in self._function.places:
            if symbol not in self._arrays or not 0 <= step < self._rows.get(symbol, math.inf):
                lacking.append(symbol.name)
        raise IndexError(f"{self._function.name} lacks step {step} of {lacking}")

    def _point_at(self, symbol: Symbol, array: Floats) -> None:
        if symbol.kind == "field":
            length = self._nodes
        elif symbol.kind == "scalar":
            length = 1
        else:
            length = len(self._function.table[symbol])
        is_contiguous = length < 2 or array.size == 0 or array.strides[-1] == 8
        has_shape = array.ndim <= 2 and array.shape[-1] == length
        if not (array.dtype == np.float64 and has_shape and is_contiguous):
            raise TypeError(
                f"{self._function.name} needs rows of {length} contiguous doubles for "
                f"{symbol.name}, and not {array.dtype} {array.shape} with strides {array.strides}"
            )
        self._arrays[symbol], stride = array, 0
        if array.ndim == 2:
            self._rows[symbol], stride = len(array), array.strides[0] // 8
        else:
            self._rows.pop(symbol, None)
        first = array.ctypes.data
        for place in self._function.places[symbol]:
            self._pointers[2 * place], self._pointers[2 * place + 1] = first, stride
