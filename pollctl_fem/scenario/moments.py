"""Tests and roundings of expressions in t, for which a time that falls on a step is exact.

In floating point, 0.3 / 0.1 is below 3. So `floor(t / 0.1)` would change a step late, and a test
such as `t % 0.3 < 0.1` would hold for a step too many. Each function here takes the operations of
an arithmetic, and then its arguments.
"""

from collections.abc import Callable, Mapping
from typing import Any

ROUND_OFF = 1e-11
Operations = Mapping[str, Callable[..., Any]]


def _slack(do: Operations, a: Any, b: Any) -> Any:
    return do["Mult"](ROUND_OFF, do["Add"](do["abs"](a), do["abs"](b)))


def _below(do: Operations, a: Any, b: Any) -> Any:
    return do["Lt"](a, do["Sub"](b, _slack(do, a, b)))


def _equal(do: Operations, a: Any, b: Any) -> Any:
    return do["LtE"](do["abs"](do["Sub"](a, b)), _slack(do, a, b))


def _at_most(do: Operations, a: Any, b: Any) -> Any:
    return do["LtE"](a, do["Add"](b, _slack(do, a, b)))


def _floor(do: Operations, a: Any) -> Any:
    return do["floor"](do["Add"](a, _slack(do, a, 0.0)))


def _remainder(do: Operations, a: Any, b: Any) -> Any:
    whole = do["Mult"](b, _floor(do, do["Div"](a, b)))
    return do["where"](_equal(do, a, whole), 0.0, do["Sub"](a, whole))


OPERATIONS: Operations = {
    "Lt": _below,
    "Gt": lambda do, a, b: _below(do, b, a),
    "LtE": _at_most,
    "GtE": lambda do, a, b: _at_most(do, b, a),
    "Eq": _equal,
    "NotEq": lambda do, a, b: do["Not"](_equal(do, a, b)),
    "floor": _floor,
    "ceil": lambda do, a: do["USub"](_floor(do, do["USub"](a))),
    "Mod": _remainder,
}
