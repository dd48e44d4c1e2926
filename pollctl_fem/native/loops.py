"""Compiled loops over the nodes, bound to arrays so that a time step costs one call."""

import ctypes
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self

import numpy as np

from pollctl_fem.arrays import Floats

Arrays = Mapping[str, Floats]
Step = Callable[[int], object]

WEIGHTS = "node weights"


def named(role: str, names: Iterable[object], array: Floats) -> dict[str, Floats]:
    """The rows of an array (..., names, nodes), under the names that the loops know them by."""
    return {f"{role} {name}".strip(): array[..., i, :] for i, name in enumerate(names)}


def reused(steps: int, size: int) -> Floats:
    """An array whose rows are all the same memory."""
    return np.ndarray((steps, size), buffer=np.zeros(size), strides=(0, 8))


class Loop:
    """A C function (nodes, arguments, step), whose arguments are named arrays.

    `step` indexes the first axis of each array that has more than one. The loop keeps its arrays
    alive. The weights, which count the nodes, are among the `fixed` ones.
    """

    def __init__(
        self, library: ctypes.CDLL, name: str, arguments: Sequence[str], fixed: Arrays
    ) -> None:
        function = library[name]
        function.argtypes = (ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
        function.restype = None
        self._slots: dict[str, list[int]] = {}  # two, for an array that is read and written
        for i, argument in enumerate(arguments):
            self._slots.setdefault(argument, []).append(2 * i)
        self._table = (ctypes.c_int64 * (2 * len(arguments)))()  # `Argument` in C
        self._arrays: dict[str, Floats] = {}
        self._function, self._nodes = function, len(fixed[WEIGHTS])
        address = ctypes.cast(function, ctypes.c_void_p).value or 0
        self.for_c = [address, self._nodes, ctypes.addressof(self._table)]  # `Stage` in march.c
        self._point_at(fixed)

    def __call__(self, step: int) -> None:
        self._function(self._nodes, self._table, step)

    def bind(self, arrays: Arrays) -> Self:
        """Point the loop at these arrays, beside the fixed ones. It must then have them all."""
        self._point_at(arrays)
        assert len(self._arrays) == len(self._slots), set(self._slots) - set(self._arrays)
        return self

    def _point_at(self, arrays: Arrays) -> None:
        for name in self._slots.keys() & arrays.keys():
            array = arrays[name]
            if array is self._arrays.get(name):
                continue
            assert array.dtype == np.float64 and (array.shape[-1] < 2 or array.strides[-1] == 8)
            self._arrays[name] = array
            for slot in self._slots[name]:
                self._table[slot] = array.ctypes.data
                self._table[slot + 1] = array.strides[0] // 8 if array.ndim > 1 else 0
