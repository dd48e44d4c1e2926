"""Compiled loops over the nodes, bound to arrays so that a time step costs one call."""

import ctypes
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pollctl_fem.arrays import Floats

Arrays = Mapping[str, Floats]


def named(names: Sequence[str], array: Floats) -> dict[str, Floats]:
    """The rows of an array (..., names, nodes)."""
    return {name: array[..., i, :] for i, name in enumerate(names)}


class Loop:
    """A C function (nodes, arguments, step), whose arguments are named arrays.

    `step` indexes the first axis of each array that has more than one. The loop keeps its arrays
    alive. The weights `m`, which count the nodes, are among the `fixed` ones.
    """

    def __init__(
        self, library: ctypes.CDLL, name: str, arguments: Sequence[str], fixed: Arrays
    ) -> None:
        function = library[name]
        function.argtypes = (ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
        function.restype = None
        self._slots = {argument: 2 * i for i, argument in enumerate(arguments)}
        self._table = (ctypes.c_int64 * (2 * len(arguments)))()  # `Argument` in C
        self._arrays: dict[str, Floats] = {}
        self._call = functools.partial(function, len(fixed["m"]), ctypes.addressof(self._table))
        vars(self._call)["_alive"] = (self._table, self._arrays)
        self._point_at(fixed)

    def bind(self, arrays: Arrays) -> Callable[[int], None]:
        """The loop as a function of the step, with these arrays beside the fixed ones."""
        self._point_at(arrays)
        assert len(self._arrays) == len(self._slots), set(self._slots) - set(self._arrays)
        return self._call

    def _point_at(self, arrays: Arrays) -> None:
        for name in self._slots.keys() & arrays.keys():
            array, slot = arrays[name], self._slots[name]
            if array is not self._arrays.get(name):
                assert array.dtype == np.float64 and (array.shape[-1] < 2 or array.strides[-1] == 8)
                self._arrays[name] = array
                self._table[slot] = array.ctypes.data
                self._table[slot + 1] = array.strides[0] // 8 if array.ndim > 1 else 0
