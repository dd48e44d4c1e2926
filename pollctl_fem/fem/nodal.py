"""The model's forms as compiled loops over the nodes."""

import functools
import hashlib
from collections.abc import Callable

from pollctl_fem.fem import compat
from pollctl_fem.fem.compat import ufl
from pollctl_fem.fem.native import codegen, compiler
from pollctl_fem.fem.native.codegen import Output, added, density, total, vector
from pollctl_fem.fem.native.loops import Arrays, Loop
from pollctl_fem.model import adjoint
from pollctl_fem.model.adjoint import CONTROLS, FIELDS, SCALARS, STATES
from pollctl_fem.model.equations import PARAMETERS, Equations, Model
from pollctl_fem.model.mistakes import require_sound
from pollctl_fem.model.optimality import PREVIOUS, first_order
from pollctl_fem.model.pontryagin import BOUNDS, best_response

Specification = dict[str, dict[str, Output]]


class Loops:
    """A compiled library of loops, each of which writes some forms to named arrays."""

    def __init__(self, functions: list[codegen.Function], prelude: str = "") -> None:
        source = "\n".join([codegen.PRELUDE, prelude, *(function.code for function in functions)])
        self._library = compiler.load("nodal", source)
        self._arguments = {function.name: function.arguments for function in functions}

    def loop(self, name: str, fixed: Arrays) -> Loop:
        return Loop(self._library, name, self._arguments[name], fixed)

    def bind(self, name: str, arrays: Arrays) -> Callable[[int], None]:
        return self.loop(name, arrays).bind({})


class NodalModel:
    """The loops of one model. With a `uniform` kernel, the nonlocal terms are single numbers."""

    def __init__(self, model: Model, uniform: bool) -> None:
        self.name = None if type(model) is Model and not vars(model) else type(model).__qualname__
        domain = ufl.Mesh(compat.element("interval", (1,)))
        space = ufl.FunctionSpace(domain, compat.element("interval"))
        symbols = {
            name: ufl.Coefficient(space)
            for name in (*SCALARS, *BOUNDS, *FIELDS, *PREVIOUS, "inside")
        }
        if self.name:
            require_sound(model, symbols)
        self._equations = Equations(model, symbols, compat.vertex_rule(domain, "interval"))
        self._v = ufl.TestFunction(space)
        self._names = {symbol: name for name, symbol in symbols.items()}
        self._scalars = {*SCALARS, *BOUNDS, *(("received", "returned") if uniform else ())}
        self._to_kernel = total if uniform else vector
        curvatures = {u: adjoint.curvature(self._equations, u, self._v) for u in CONTROLS}
        self._curvatures = {
            u: f for u, f in curvatures.items() if not ufl.algorithms.expand_derivatives(f).empty()
        }
        self.curved = tuple(self._curvatures)  # the controls in which H is not linear
        self.sweeps = Loops(self._sweeps())

    def _sweeps(self) -> list[codegen.Function]:
        equations, v, symbols = self._equations, self._v, self._equations.symbols
        dx = equations.dx
        # What the kernel delivers is known only once every node has emitted: `receive` adds it.
        forward = {
            **{f"rhs_{state}": vector(equations.step(state, v)) for state in STATES},
            **{name: total(form) for name, form in equations.terms.items()},
            "sent": self._to_kernel(equations.emission(v)),
            "size": total((symbols["k"] + symbols["p"]) * dx),
        }
        delivery = ufl.derivative(equations.step("p", v), symbols["received"], symbols["received"])
        others = {
            "receive": {"rhs_p": added(delivery)},
            "horizon": {"salvage": total(equations.salvage), "size": forward["size"]},
            "terminal": {"rhs_k": vector(adjoint.terminal(equations, "k", v))},
            "send_back": {"sent": self._to_kernel(symbols["lambda_p"] * v * dx)},
            "backward": {
                **{f"rhs_{state}": vector(adjoint.step(equations, state, v)) for state in STATES},
                **{f"d_{u}": density(adjoint.derivative(equations, u, v)) for u in CONTROLS},
            },
        }
        gradient, sums = first_order(equations)
        others["linearize"] = {
            **others["backward"],
            **{f"d_{u}": density(slope * dx) for u, slope in gradient.items()},
            **{f"h_{u}": density(form) for u, form in self._curvatures.items()},
            **{name: total(integrand * dx) for name, integrand in sums.items()},
        }
        return self._generate({"forward": forward}, without="received") + self._generate(others)

    @functools.cached_property
    def pontryagin(self) -> Loops:
        best, dx = best_response(self._equations), self._equations.dx
        outputs = {f"best_{name}": density(best[name] * dx) for name in (*CONTROLS, "value")}
        loops = {"respond": outputs | {"gain": total(best["gain"] * dx)}}
        return Loops(self._generate(loops, without="received"))

    @functools.cached_property
    def sensitivities(self) -> Loops:
        """The derivatives of the Hamiltonian and the salvage by the scalars and by technology."""
        equations, v = self._equations, self._v
        loops = {
            name: {f"d_{by}": total(derive(equations, by, v)) for by in (*PARAMETERS, "A")}
            for name, derive in (("running", adjoint.derivative), ("final", adjoint.terminal))
        }
        loops["running"]["emitted"] = total(equations.emission(v))
        # d(r^γ)/dγ = r^γ ln r tends to 0 with r, where floating point gives 0 × ∞.
        finite_log = "#define log(x) log((x) == 0 ? 1e-300 : (x))"
        return Loops(self._generate(loops, without="received"), finite_log)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Equal for models with equal equations, whatever their classes are called."""
        equations = self._equations
        forms = (adjoint.hamiltonian(equations), equations.salvage)
        outputs = {f"form{i}": total(form) for i, form in enumerate(forms)}
        code = self._generate({"model": outputs})[0].code
        return hashlib.sha256(code.encode()).hexdigest()[:16]

    def _generate(self, loops: Specification, without: str = "") -> list[codegen.Function]:
        names = {symbol: "0.0" if name == without else name for symbol, name in self._names.items()}
        return [codegen.generate(n, outputs, names, self._scalars) for n, outputs in loops.items()]


def nodal_model(given: Model | type[Model] | None, uniform: bool) -> NodalModel:
    """A subclass may depend on anything, so only the paper's model is remembered."""
    model = given() if isinstance(given, type) else given or Model()
    if type(model) is Model and not vars(model):
        return _papers(uniform)
    return NodalModel(model, uniform)


@functools.cache
def _papers(uniform: bool) -> NodalModel:
    return NodalModel(Model(), uniform)
