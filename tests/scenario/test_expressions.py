import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pollctl_fem import InputError
from pollctl_fem.scenario.expressions import Expression


def value(text, x=0.25, y=-2.0):
    return float(Expression(text, ("x", "y"))(x=x, y=y))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.125),
        ("-x^2", -0.0625),
        ("2^3^2", 512),
        ("1 − x", 0.75),
        ("2×x²", 0.125),
        ("sin(2*pi*x) + π", 1 + math.pi),
        ("0 < x < 0.5", 1),
        ("0.3 < x ≤ 0.5", 0),
        ("x > 0 and y > 0 or not x > 1", 1),
        ("x > 0 & y < 0", 1),
        ("(x > 0) + (y < 0)", 2),
        ("max(x, y, 0.1)", 0.25),
        ("3 if x > 1 else np.exp(0)", 1),
        (" ln(e)\n + 1/2 ", 1.5),
        ("1  # the base\n + 4*x  # the rest", 2),
    ],
)
def test_what_people_type(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "only numbers"),
        ("x.real", "only numbers"),
        ("[x for x in y]", "only numbers"),
        ("open(1)", "unknown function"),
        ("epx(x)", "Did you mean 'exp'"),
        ("z + 1", "may use x, y"),
        ("2x", r"2\*x"),
        ("0,5", "decimals"),
        ("9**9**9", "too large"),
        ("1" + "0" * 400, "too large"),
        ("1/0", "undefined"),
        ("x+" * 3000 + "x", "over 4000 characters"),
        ("-" * 3000 + "x", "nests|cannot read"),
        ("(" * 500 + "x" + ")" * 500, "cannot read"),
        ("", "cannot read"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def _joined(parts):
    operators = {"+": np.add, "−": np.subtract, "*": np.multiply}
    return st.builds(
        lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", operators[sign](a[1], b[1])),
        parts,
        st.sampled_from(list(operators)),
        parts,
    ) | parts.map(lambda a: (f"cos({a[0]})^2", np.cos(a[1]) ** 2))


leaves = st.sampled_from([("x", 0.25), ("y", -2.0)]) | st.floats(0, 2).map(lambda v: (repr(v), v))


@given(st.recursive(leaves, _joined, max_leaves=12))
def test_a_formula_has_the_value_that_it_was_built_with(formula):
    assert value(formula[0]) == pytest.approx(formula[1], abs=1e-9)


@given(st.text() | st.text("xy019.e+-*/^()<>=, andorminexp", max_size=20))
def test_any_text_is_read_or_refused_cleanly(text):
    with contextlib.suppress(InputError):
        assert Expression(text, ("x", "y")).at(np.ones((3, 2))).shape == (3,)
