"""Turn UFL forms under the vertex rule into one C loop over the nodes.

That rule makes a form pointwise: entry i of its vector is the weight of node i times the
integrand there, with the test function set to 1.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import ufl.classes as nodes
from ufl.algorithms import expand_derivatives

from pollctl_fem.errors import InputError

PRELUDE = """\
#include <math.h>
#include <stdint.h>

#if defined(VECTOR_MATH) && !defined(__clang__)
__attribute__((simd("notinbranch"), const)) double exp(double), log(double), pow(double, double);
#endif

/* An array, and how many doubles lie between its time steps. */
typedef struct { double *first; int64_t stride; } Argument;

static inline int is_small_whole(double e) { return e >= 0 && e < 16 && e == floor(e); }

#define INLINE static inline __attribute__((always_inline))

/* x if the bit of e is set, and else 1, without a branch that would stop the vectoriser. */
INLINE double factor(double x, double e, int bit) {
    const double set = (int)e >> bit & 1;
    return set * x + (1 - set);
}

/* Exponents are known only at run time. Small whole ones need no call to pow. */
INLINE double power(double x, double e, const int whole) {
    if (!whole) return pow(x, e);
    double y = factor(x, e, 3);
    y = y * y * factor(x, e, 2);
    y = y * y * factor(x, e, 1);
    return y * y * factor(x, e, 0);
}
"""

_TEMPLATES = {
    "Sum": "{} + {}",
    "Product": "{} * {}",
    "Division": "{} * {}",  # by the reciprocal, which several quotients then share
    "Power": "pow({}, {})",
    "Abs": "fabs({})",
    "Ln": "log({})",
    "Conditional": "{} ? {} : {}",
    "MinValue": "{0} < {1} ? {0} : {1}",
    "MaxValue": "{0} > {1} ? {0} : {1}",
    **dict.fromkeys(("Variable", "Conj", "Real"), "{}"),
    **{
        name: name.lower() + "({})"
        for name in ("Exp", "Sqrt", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Atan", "Erf")
    },
}
_CONDITIONS = {
    "LT": "({} < {})",
    "LE": "({} <= {})",
    "GT": "({} > {})",
    "GE": "({} >= {})",
    "EQ": "({} == {})",
    "NE": "({} != {})",
    "AndCondition": "({} & {})",
    "OrCondition": "({} | {})",
    "NotCondition": "!{}",
}


@dataclass(frozen=True)
class Output:
    form: Any
    statement: str = "{name}[i] = m[i] * {value};"


def vector(form: Any) -> Output:
    """The form as DOLFINx would assemble it."""
    return Output(form)


def added(form: Any) -> Output:
    return Output(form, "{name}[i] += m[i] * {value};")


def density(form: Any) -> Output:
    """The assembled vector over the weights: its representative in the lumped inner product."""
    return Output(form, "{name}[i] = {value};")


def total(form: Any) -> Output:
    """The sum over this rank's nodes."""
    return Output(form, "{name}_sum += m[i] * {value};")


@dataclass(frozen=True)
class Function:
    name: str
    arguments: tuple[str, ...]
    code: str


def generate(
    name: str, outputs: Mapping[str, Output], names: Mapping[Any, str], scalars: Collection[str]
) -> Function:
    """`void name(nodes, arguments, step)`. `names` gives each coefficient's name or literal."""
    printer = _Printer(names, scalars)
    stores = [
        output.statement.format(name=target, value=printer.form(output.form))
        for target, output in outputs.items()
    ]
    sums = [target for target, output in outputs.items() if "_sum" in output.statement]
    arguments = ("m", *sorted(printer.inputs), *outputs)
    reduction = f" reduction(+: {', '.join(f'{s}_sum' for s in sums)})" if sums else ""

    def loop(whole: int) -> list[str]:
        body = [line.replace("WHOLE", str(whole)) for line in printer.inside] + stores
        return [
            f"#pragma omp simd{reduction}",
            "for (int64_t i = 0; i < nodes; i++) {",
            *(f"    {line}" for line in body),
            "}",
        ]

    loops = loop(0)
    if printer.exponents:
        test = " && ".join(f"is_small_whole({e})" for e in sorted(printer.exponents))
        loops = [f"if ({test}) {{", *loop(1), "} else {", *loops, "}"]
    lines = [
        *(f"double *{a} = at[{i}].first + step * at[{i}].stride;" for i, a in enumerate(arguments)),
        *printer.before,
        *(f"double {s}_sum = 0;" for s in sums),
        *loops,
        *(f"*{s} = {s}_sum;" for s in sums),
    ]
    head = f"void {name}(int64_t nodes, const Argument *at, int64_t step) {{"
    return Function(name, arguments, "\n    ".join([head, *lines]) + "\n}\n")


class _Printer:
    """Names each distinct subexpression once, outside the loop if it is the same at every node."""

    def __init__(self, names: Mapping[Any, str], scalars: Collection[str]) -> None:
        self.names, self.scalars = names, scalars
        self.inputs: set[str] = set()
        self.exponents: set[str] = set()
        self.before: list[str] = []
        self.inside: list[str] = []
        self._variables: dict[str, str] = {}
        self._printed: dict[Any, tuple[str, bool]] = {}

    def form(self, form: Any) -> str:
        integrals = expand_derivatives(form).integrals()
        return f"({' + '.join(self._visit(i.integrand())[0] for i in integrals) or '0.0'})"

    def _visit(self, node: Any) -> tuple[str, bool]:
        """The node in C, and whether it varies from node to node."""
        if node not in self._printed:
            self._printed[node] = self._print(node)
        return self._printed[node]

    def _print(self, node: Any) -> tuple[str, bool]:
        kind = type(node).__name__
        if isinstance(node, nodes.Argument | nodes.Label):
            return "1.0", False
        if isinstance(node, nodes.ScalarValue | nodes.Zero):
            return f"({float(node)!r})".replace("inf", "INFINITY").replace("nan", "NAN"), False
        if node in self.names:
            name = self.names[node]
            if not name.isidentifier():
                return name, False
            self.inputs.add(name)
            varies = name not in self.scalars
            return self._define(f"{name}[i]" if varies else f"*{name}", varies)
        if kind not in _TEMPLATES and kind not in _CONDITIONS:
            raise InputError(
                f"the model uses UFL's {kind}, which is not pointwise arithmetic. Use powers, exp, "
                "ln, sqrt, min_value, max_value and conditional, with self.x, self.y and self.t."
            )
        operands, varying = zip(*map(self._visit, node.ufl_operands), strict=True)
        if kind in _CONDITIONS:
            return _CONDITIONS[kind].format(*operands), any(varying)
        if kind == "Power" and varying == (True, False):
            return self._power(operands[0], operands[1], node.ufl_operands[1])
        if kind == "Division":
            operands = (operands[0], self._define(f"1 / {operands[1]}", varying[1])[0])
        if kind == "Product":
            operands = tuple(sorted(operands))
        return self._define(_TEMPLATES[kind].format(*operands), any(varying))

    def _power(self, base: str, exponent: str, node: Any) -> tuple[str, bool]:
        if isinstance(node, nodes.ScalarValue):
            if float(node) in range(1, 9):
                return self._define(" * ".join([base] * int(node)), True)
            return self._define(f"pow({base}, {exponent})", True)
        self.exponents.add(exponent)
        return self._define(f"power({base}, {exponent}, WHOLE)", True)

    def _define(self, code: str, varies: bool) -> tuple[str, bool]:
        if code not in self._variables:
            self._variables[code] = name = f"v{len(self._variables)}"
            (self.inside if varies else self.before).append(f"const double {name} = {code};")
        return self._variables[code], varies
