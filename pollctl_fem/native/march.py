"""Run some stages at each time step, with the loop over the steps in C.

On a small mesh a stage takes less time than Python needs to call it. A stage that is a Python
function is called back.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

from pollctl_fem.arrays import Floats
from pollctl_fem.native import compiler
from pollctl_fem.native.loops import WEIGHTS, Loop, Step

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
_WORK_AT_ONCE = 3_000_000  # nodes × steps, between which Python can see a signal


@functools.cache
def library() -> ctypes.CDLL:
    code = compiler.load_file("march.c")
    code.march.argtypes = (ctypes.c_void_p, *[ctypes.c_int64] * 3, ctypes.c_void_p)
    code.march.restype = None
    return code


def elementwise(operation: str, a: Floats, b: Floats, out: Floats) -> Loop:
    """One of the operations of march.c, as a stage. `b` has one axis."""
    return Loop(library(), operation, ("a", WEIGHTS, "out"), {"a": a, WEIGHTS: b, "out": out})


def march(stages: Sequence[Step], steps: range, nodes: int, stopped: Floats) -> bool:
    """Returns whether it reached the end. A stage can prevent that by setting `stopped[0]`."""
    errors: list[BaseException] = []
    callbacks, table = [], []
    for stage in stages:
        if isinstance(stage, Loop):
            table += stage.for_c
        else:
            callbacks.append(_callback(stage, stopped, errors))
            table += [ctypes.cast(callbacks[-1], ctypes.c_void_p).value or 0, 0, 0]
    for_c = (ctypes.c_int64 * len(table))(*table)
    run, flag = library().march, ctypes.byref(ctypes.c_double.from_buffer(stopped))

    stopped[0] = 0
    at_once = _WORK_AT_ONCE // max(nodes, 100) + 1
    for first in range(0, len(steps), at_once):
        some = steps[first : first + at_once]
        run(for_c, len(stages), some.start, some.stop, flag)
        if errors:
            raise errors.pop()
        if stopped[0]:
            return False
    return True


def _callback(stage: Step, stopped: Floats, errors: list[BaseException]) -> Any:
    def guarded(_nodes: int, _arguments: int, step: int) -> None:
        try:
            stage(step)
        except BaseException as error:  # C cannot pass it on
            errors.append(error)
            stopped[0] = 1

    return _CALLBACK(guarded)
