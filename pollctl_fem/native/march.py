"""Run some stages at each time step, with the loop over the steps in C.

On a small mesh a stage takes less time than Python needs to call it. A stage that is a Python
function is called back.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.model.symbols import Symbol, field, scalar
from pollctl_fem.native import compiler
from pollctl_fem.native.loops import Function, Loop, Stage

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
_WORK_AT_ONCE = 3_000_000  # nodes × steps, between which Python can see a signal
_FIELDS = (field("first operand"), field("second operand"), field("the result"))
_NUMBERS = (scalar("first operand"), scalar("second operand"), field("the result"))


@functools.cache
def library() -> ctypes.CDLL:
    code = compiler.load_file("march.c")
    code.march.argtypes = (ctypes.c_void_p, *[ctypes.c_int64] * 3, ctypes.c_void_p)
    code.march.restype = None
    return code


@functools.cache
def hand_written(name: str, *arguments: Symbol) -> Function:
    """One of the stages in march.c."""
    return Function(library(), name, arguments, {})


def elementwise(
    operation: Literal["add", "multiply", "divide", "pick", "fill"],
    first: Floats,
    second: Floats,
    out: Floats,
) -> Loop:
    arguments = _NUMBERS if operation == "fill" else _FIELDS
    arrays = dict(zip(arguments, (first, second, out), strict=True))
    return hand_written(operation, *arguments).bind(arrays, nodes=out.shape[-1])


def march(stages: Sequence[Stage], steps: range, stopped: Floats | None = None) -> None:
    """A stage can end the march early, by setting `stopped[0]`."""
    if not (steps and stages):
        return
    if stopped is None:
        stopped = np.zeros(1)
    errors: list[BaseException] = []
    callbacks, table = [], []
    for stage in stages:
        if isinstance(stage, Loop):
            stage.require_step(steps[0])
            stage.require_step(steps[-1])
            table += stage.for_c
        else:
            callbacks.append(_callback(stage, stopped, errors))
            table += [ctypes.cast(callbacks[-1], ctypes.c_void_p).value or 0, 0, 0]
    for_c = (ctypes.c_int64 * len(table))(*table)
    run, flag = library().march, ctypes.byref(ctypes.c_double.from_buffer(stopped))

    stopped[0] = 0
    most_nodes = max(100, *table[1::3])
    at_once = _WORK_AT_ONCE // most_nodes + 1
    for first in range(0, len(steps), at_once):
        some = steps[first : first + at_once]
        run(for_c, len(stages), some.start, some.stop, flag)
        if errors:
            raise errors.pop()
        if stopped[0]:
            return


def _callback(stage: Stage, stopped: Floats, errors: list[BaseException]) -> Any:
    def guarded(_nodes: int, _arguments: int, step: int) -> None:
        try:
            stage(step)
        except BaseException as error:  # C cannot pass it on
            errors.append(error)
            stopped[0] = 1

    return _CALLBACK(guarded)
