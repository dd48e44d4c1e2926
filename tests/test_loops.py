"""The compiled loops against DOLFINx's own assembly of the same forms."""

import math

import numpy as np
import pytest
import ufl
from helpers import problem, write_square

import pollctl_fem as pc
from pollctl_fem.fem import compat
from pollctl_fem.fem.assembly import compiled as compile_form
from pollctl_fem.fem.compat import dolfinx
from pollctl_fem.geometry.mesh import CELL_NAMES, grid
from pollctl_fem.model.formulas import operations
from pollctl_fem.model.symbols import Symbol, Symbols, atan2, parts, slope, vertex_rule
from pollctl_fem.native import compiler
from pollctl_fem.native.codegen import Library, Specification, vector
from pollctl_fem.native.loops import WEIGHTS, named
from pollctl_fem.parallel import MPI
from pollctl_fem.scenario.expressions import FUNCTIONS, OPERATORS, Expression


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
    with problem("wind", changes, model=model) as p:
        forms, adjoint, step = p.nodal.forms, p.nodal.adjoint, 3
        arrays = p.arrays(p.admissible.zeros()) | {"check gradient": np.zeros(1)}
        arrays |= named("gradient", forms.controls, p.admissible.zeros())
        generator = np.random.default_rng(0)
        for name in ("k", "p", "c", "tau", "xi", "A", "received", "returned received"):
            arrays[name][step] = generator.uniform(0.1, 0.4 if name == "tau" else 1.5, 49)
        p.costate[:] = generator.uniform(0.1, 1.5, p.costate.shape)

        real, functions = OnMesh(p.space.mesh), {forms.v: None}
        for part in (*parts(adjoint.hamiltonian), forms.dt):
            if isinstance(part, Symbol):
                values = arrays[part.name]
                functions[part] = real.function(values[step] if values.ndim == 2 else values)
        functions[forms.v] = real.v

        def on_mesh(expression):
            return ufl.replace(expression, functions) * real.dx

        def assert_assembles_to(form, values):
            assert values == pytest.approx(real.assembled(form), rel=1e-11, abs=1e-15)

        for loop in ("send", "receive"):
            p.nodal.sweeps.loop(loop, arrays).bind({})(step)
        assert_assembles_to(on_mesh(forms.sources["received"] * forms.v), arrays["sent received"])
        for state in forms.states:
            [integral] = forms.step(state).integrals()
            assert_assembles_to(on_mesh(integral.integrand()), arrays[f"rhs {state}"])
        payoff = p.sums[step, :4] @ [1, -1, -1, -1]
        assert payoff == pytest.approx(
            real.assembled(on_mesh(forms.payoff() * forms.v)).sum(), rel=1e-12
        )

        p.nodal.sweeps.loop("backward", arrays).bind({})(step)
        hamiltonian = on_mesh(adjoint.hamiltonian)
        for name, state in forms.states.items():
            change = ufl.derivative(hamiltonian, functions[state], real.v)
            carried = p.space.weights * arrays[f"costate {name}"]
            assert_assembles_to(change, (arrays[f"rhs {name}"] - carried) / p.dt)
        for name, control in forms.controls.items():
            change = ufl.derivative(hamiltonian, functions[control], real.v)
            assert_assembles_to(change, arrays[f"gradient {name}"][step] / p.dt)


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
    """For each function of (a, b, symbols): its value and its two derivatives, at each node."""
    symbols = Symbols()
    a, b = symbols.new("a", "field"), symbols.new("b", "field")
    values, slopes = {}, {}
    for name, formula in formulas.items():
        expression = formula(a, b, symbols)
        values[f"{name} 0"] = vector(expression)
        slopes |= {
            f"{name} 1": vector(slope(expression, a)),
            f"{name} 2": vector(slope(expression, b)),
        }
    library = Library(
        {"values": Specification(values), "slopes": Specification(slopes, derivatives=True)}
    )
    found = {name: np.empty((3, len(A))) for name in formulas}
    arrays = {"a": A, "b": B, WEIGHTS: np.ones(len(A))}
    arrays |= {name: np.array([value]) for name, value in symbols.numbers.items()}
    for name, rows in found.items():
        arrays |= named(name, range(3), rows)
    for loop in ("values", "slopes"):
        library.loop(loop, arrays).bind({})(0)
    return found


@pytest.fixture(scope="module")
def printed():
    return by_our_loops({name: lambda a, b, _, f=f: f(a, b) for name, f in IN_UFL.items()})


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


@pytest.mark.parametrize("tuning", [[], ["-mavx2", "-mfma"]], ids=["plain", "AVX2"])
@pytest.mark.slow
def test_narrower_vectors_give_the_same(tuning, printed, monkeypatch):
    if tuning and "avx2" not in compiler.processor():
        pytest.skip("this processor has no AVX2")
    scenario = pc.Scenario.load("productive", {"domain.cells": [20, 37], "time.step": 0.5})
    expected = pc.solve(scenario.replace({"optimizer.max_iterations": 3}), progress=False)
    monkeypatch.setattr(compiler, "_TUNINGS", [tuning])
    monkeypatch.setattr(compiler, "load", compiler.load.__wrapped__)
    monkeypatch.setattr(
        compiler, "load_file", compiler.functools.cache(compiler.load_file.__wrapped__)
    )
    monkeypatch.setattr("pollctl_fem.sweeps.compiled._remembered", {})
    narrow = by_our_loops({name: lambda a, b, _, f=f: f(a, b) for name, f in IN_UFL.items()})
    for name, rows in narrow.items():
        assert rows == pytest.approx(printed[name], rel=1e-12, abs=1e-13), name
    found = pc.solve(expected.scenario, progress=False)
    assert found.objective == pytest.approx(expected.objective, rel=1e-11)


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
    assert operations(Symbols()).keys() == {*FUNCTIONS, *OPERATORS}
    formulas = {text: Expression(text, ("a", "b")) for text in IN_TEXT}
    found = by_our_loops(
        {
            text: lambda a, b, symbols, f=f: f.evaluate({"a": a, "b": b}, operations(symbols))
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
