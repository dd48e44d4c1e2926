"""The compiled loops against DOLFINx's own assembly of the same forms."""

import math

import numpy as np
import pytest
import ufl
from helpers import problem, script, solve, write_square

import pollctl_fem as pc
from pollctl_fem.fem import compat
from pollctl_fem.fem.assembly import compiled as compile_form
from pollctl_fem.fem.compat import dolfinx
from pollctl_fem.geometry.mesh import CELL_NAMES, grid
from pollctl_fem.model.formulas import operations
from pollctl_fem.model.symbols import (
    TEST,
    Numbers,
    Symbol,
    atan2,
    derivative,
    family,
    field,
    parts,
    vertex_rule,
)
from pollctl_fem.native import compiler
from pollctl_fem.native.codegen import Specification, compile_loops, vector
from pollctl_fem.native.loops import WEIGHTS, rows
from pollctl_fem.native.march import march
from pollctl_fem.parallel import MPI
from pollctl_fem.scenario.expressions import FUNCTIONS, OPERATORS, Expression
from pollctl_fem.sweeps.adjoint import Adjoint
from pollctl_fem.sweeps.scheme import DT


class OnMesh:
    """Expressions in DOLFINx's functions, assembled by the vertex rule."""

    def __init__(self, mesh):
        self.space, self.node = compat.function_space(mesh.points, mesh.cells)
        self.dx = vertex_rule(self.space.mesh.ufl_domain(), CELL_NAMES[mesh.cells.shape[1]])
        self.v = ufl.TestFunction(self.space)

    def function(self, values):
        function = dolfinx.fem.Function(self.space)
        function.x.array[:] = np.broadcast_to(values, len(self.node))[self.node]
        return function

    def assembled(self, form):
        compiled = compile_form(form, MPI.COMM_SELF)
        return dolfinx.fem.assemble_vector(compiled).array[np.argsort(self.node)]


class Kinked(pc.Model):
    def production(self, r):
        return self.alpha1 * ufl.min_value(r**self.gamma, ufl.sqrt(1 + r)) * ufl.exp(-self.t / 9)

    def damage(self, p):
        return ufl.conditional(ufl.And(p > 0.4, self.x < 0.5), 1 + p**1.5, 1 + p)

    def utility(self, c, k):
        return ufl.ln(1 + c * k) + ufl.max_value(k, 0.5) * abs(self.y)


@pytest.mark.parametrize(
    ("model", "triangles", "gamma"),
    [(pc.Model, False, 4), (pc.Model, False, 2.5), (Kinked, True, 3)],
)
def test_the_sweeps_equal_the_assembled_forms(model, triangles, gamma):
    changes = {"domain.mesh": write_square("square.msh", triangles=triangles, jitter=0.4)}
    changes |= {"production.gamma": gamma, "policy.region": "all"}
    with problem("wind", changes, model=model, may_smooth=False) as p:
        model, sweeps, step = p.model, p.sweeps, 3
        forms, adjoint, dt = model.forms, model.derived(Adjoint), p.scheme.dt
        arrays = sweeps.arrays | sweeps.controls(p.admissible.zeros())
        for symbol in (forms.spillovers["received"], model.returned["received"]):
            arrays[symbol] = np.zeros((step + 1, 49))
        generator = np.random.default_rng(0)
        for name in ("k", "p", "c", "tau", "xi", "A", "received"):
            values = generator.uniform(0.1, 0.4 if name == "tau" else 1.5, 49)
            arrays[forms.quantities[name]][step] = values
        arrays[model.returned["received"]][step] = generator.uniform(0.1, 1.5, 49)
        sweeps.costate[:] = generator.uniform(0.1, 1.5, sweeps.costate.shape)

        real, functions = OnMesh(p.space.mesh), {}
        for part in (*parts(adjoint.hamiltonian), DT):
            if isinstance(part, Symbol):
                values = arrays[part]
                functions[part] = real.function(values[step] if values.ndim == 2 else values)
        functions[TEST] = real.v

        def on_mesh(expression):
            return ufl.replace(expression, functions) * real.dx

        def assert_assembles_to(form, values):
            assert values == pytest.approx(real.assembled(form), rel=1e-11, abs=1e-15)

        for loop in (*sweeps.loops.send, sweeps.loops.receive):
            loop.bind(arrays)(step)
        sent = arrays[model.sent["received"]]
        assert_assembles_to(on_mesh(forms.sources["received"] * TEST), sent)
        for name, state in forms.states.items():
            euler = (state + DT * forms.rates[name]) * TEST
            assert_assembles_to(on_mesh(euler), arrays[model.rhs[name]])
        payoff = np.ravel([arrays[term][step] for term in sweeps.loops.sums[:4]]) @ [1, -1, -1, -1]
        expected = real.assembled(on_mesh(adjoint.payoff * TEST)).sum()
        assert payoff == pytest.approx(expected, rel=1e-12)

        sweeps.loops.partials.bind(arrays)(step)
        hamiltonian = on_mesh(adjoint.hamiltonian)
        for name, state in forms.states.items():
            change = ufl.derivative(hamiltonian, functions[state], real.v)
            carried = p.space.weights * arrays[model.costates[name]]
            assert_assembles_to(change, (arrays[model.rhs[name]] - carried) / dt)
        for name, control in forms.controls.items():
            change = ufl.derivative(hamiltonian, functions[control], real.v)
            assert_assembles_to(change, arrays[model.gradient[name]] / dt)


def choice(condition):
    return lambda a, b: ufl.conditional(condition(a, b), a * b, b - 2 * a)


# What `Model` and `System` may use. a and b lie in (0, 1), and are equal at some nodes.
IN_UFL = {
    **{
        name: lambda a, b, name=name: getattr(ufl, name)(a * b)
        for name in "exp ln sqrt sin cos tan sinh cosh tanh asin acos atan erf".split()  # noqa: SIM905
    },
    "atan2": lambda a, b: atan2(a - 0.5, b - 0.3),
    "abs": lambda a, b: abs(a - 0.5) * b,
    "sign": lambda a, b: ufl.sign(a - b) * a,
    "quotient": lambda a, b: a / (1 + b) / a**3,
    "whole powers": lambda a, b: (a - b) ** 3 + a**-2 + b**17,
    "other powers": lambda a, b: a**0.35 + a**b + 2**b,
    "min_value": lambda a, b: ufl.min_value(a, b**2),
    "max_value": lambda a, b: ufl.max_value(a, b**2),
    **{name: choice(getattr(ufl, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "And": choice(lambda a, b: ufl.And(a < 0.5, b < 0.5)),
    "Or": choice(lambda a, b: ufl.Or(a < 0.5, b < 0.5)),
    "Not": choice(lambda a, b: ufl.Not(ufl.Or(a < 0.3, ufl.Not(b < 0.7)))),
}
LINE = grid([(0, 1)], [36])
A, B = np.random.default_rng(1).uniform(0.05, 0.95, (2, 37))
B[::5] = A[::5]


def by_our_loops(formulas):
    """For each function of (a, b, numbers): its value and its two derivatives, at each node."""
    a, b, numbers = field("a"), field("b"), Numbers()
    found = {name: np.empty((3, len(A))) for name in formulas}
    arrays, values, derivatives = {a: A, b: B, WEIGHTS: np.ones(len(A))}, {}, {}
    for name, formula in formulas.items():
        expression, targets = formula(a, b, numbers), family(name, ["value", "a", "b"])
        values[targets["value"]] = vector(expression)
        derivatives[targets["a"]] = vector(derivative(expression, a))
        derivatives[targets["b"]] = vector(derivative(expression, b))
        arrays |= rows(targets, found[name])
    arrays |= {symbol: np.array([value]) for symbol, value in numbers.values.items()}
    for loop in compile_loops(
        Specification("values", values), Specification("slopes", derivatives, derivatives=True)
    ):
        loop.bind(arrays)(0)
    return found


def of_ufl():
    return by_our_loops({name: lambda a, b, _, f=f: f(a, b) for name, f in IN_UFL.items()})


@pytest.fixture(scope="module")
def printed():
    return of_ufl()


def test_each_function_and_its_derivatives_equal_dolfinxs(printed):
    """One form holds them all, each times a switch, so that FFCx compiles three and not ninety."""
    real = OnMesh(LINE)
    a, b = real.function(A), real.function(B)
    switches = {name: real.function(0) for name in IN_UFL}
    whole = sum(switches[name] * formula(a, b) for name, formula in IN_UFL.items())
    forms = [
        whole * real.v * real.dx,
        *(ufl.derivative(whole * real.dx, u, real.v) for u in (a, b)),
    ]
    compiled = [compile_form(form, MPI.COMM_SELF) for form in forms]
    weights = real.assembled(real.v * real.dx)
    for name, switch in switches.items():
        switch.x.array[:] = 1
        for form, ours in zip(compiled, printed[name], strict=True):
            theirs = dolfinx.fem.assemble_vector(form).array[np.argsort(real.node)] / weights
            assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-11), name
        switch.x.array[:] = 0


@pytest.mark.parametrize("flag", ["-mno-avx", "-mno-avx512f"], ids=["plain", "AVX2"])
@pytest.mark.slow
def test_narrower_vectors_give_the_same(flag, printed):
    if "avx2" not in compiler.processor():
        pytest.skip("this processor has no AVX2")
    changes = {"domain.cells": [20, 37], "time.step": 0.5, "optimizer.max_iterations": 3}
    code = f"""
        import runpy
        import numpy as np
        from helpers import solve
        found = runpy.run_path({__file__!r})["of_ufl"]()
        np.savez("narrow.npz", objective=solve("productive", {changes}).objective, **found)
        """
    script(code, env={"POLLCTL_CFLAGS": flag})
    narrow = np.load("narrow.npz")
    for name, expected in printed.items():
        assert narrow[name] == pytest.approx(expected, rel=1e-12, abs=1e-13), name
    assert narrow["objective"] == pytest.approx(solve("productive", changes).objective, rel=1e-11)


@pytest.fixture(scope="module")
def doubling():
    """b = 2 a, over five nodes."""
    [loop] = compile_loops(Specification("double", {field("b"): vector(2 * field("a"))}))
    return loop.bind({WEIGHTS: np.ones(5)})


@pytest.mark.parametrize(
    "array", [np.ones(4), np.ones((3, 6)), np.ones(10)[::2], np.ones(5, "f4"), np.ones((1, 1, 5))]
)
def test_a_loop_refuses_an_array_that_does_not_fit(doubling, array):
    with pytest.raises(TypeError, match="rows of 5 contiguous doubles for a"):
        doubling.bind({field("a"): array})


def test_a_loop_runs_only_where_it_has_all_its_rows(doubling):
    with pytest.raises(IndexError, match=r"lacks step 0 of \['b'\]"):
        doubling.bind({field("a"): np.ones(5)})(0)
    loop = doubling.bind({field("a"): np.ones(5), field("b"): (doubled := np.zeros((2, 5)))})
    with pytest.raises(IndexError, match="lacks step 2"):
        march([loop], range(3))
    march([loop], range(2))
    assert (doubled == 2).all()


# Every function and operator of a scenario file.
IN_TEXT = [
    *(
        f"{name}(a*b)"
        for name in FUNCTIONS
        if name not in ("atan2", "hypot", "pow", "min", "max", "where")
    ),
    *(f"{name}(9*a - 4) * b" for name in ("abs", "sign", "floor", "ceil")),
    *(f"{name}(a, b^2)" for name in ("atan2", "hypot", "pow", "min", "max")),
    *(f"b * (a {test} 0.5)" for test in ("<", "<=", ">", ">=")),
    *(
        "where(a < 0.4, a*b, -b)",
        "a*b if a < 0.4 else +b",
        "min(a, b^2, 0.3)",
        "(7*a - 3) % (1 + b)",
    ),
    *(
        "a * (a < 0.5 and b < 0.5)",
        "a * (a < 0.5 or b < 0.5)",
        "a * (not b < 0.5)",
        "b * (0.2 < a <= 0.7)",
    ),
    *("a * (floor(3*b) == 1)", "a * (floor(3*b) != 1)", "a^-2 - b^3 / a + 2^a", "a^0.35 * a^0"),
]


def test_each_function_of_a_scenario_file_equals_numpys():
    assert operations(Numbers()).keys() == {*FUNCTIONS, *OPERATORS}
    formulas = {text: Expression(text, ("a", "b")) for text in IN_TEXT}
    found = by_our_loops(
        {
            text: lambda a, b, numbers, f=f: f.evaluate({"a": a, "b": b}, operations(numbers))
            for text, f in formulas.items()
        }
    )
    h = math.pow(2, -22)
    for text, f in formulas.items():
        value, by_a, by_b = found[text]
        assert value == pytest.approx(f(a=A, b=B), rel=1e-13, abs=1e-15), text
        assert by_a == pytest.approx(
            (f(a=A + h, b=B) - f(a=A - h, b=B)) / (2 * h), rel=1e-6, abs=1e-7
        ), text
        assert by_b == pytest.approx(
            (f(a=A, b=B + h) - f(a=A, b=B - h)) / (2 * h), rel=1e-6, abs=1e-7
        ), text
