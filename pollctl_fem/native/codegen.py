"""Turn UFL forms under the vertex rule into one C loop over the nodes.

That rule makes a form pointwise: entry i of its vector is the weight of node i times the
integrand there, with the test function set to 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from string import Template
from typing import Literal

from pollctl_fem.model.symbols import Expr, Form, Symbol, ufl
from pollctl_fem.native import compiler
from pollctl_fem.native.loops import WEIGHTS, Arrays, Function
from pollctl_fem.native.printer import Printer

# A whole vector of nodes is first tried in haste. If that leaves something undefined, and for the
# last few nodes, the same code runs again with care.
_LOOP = Template("""
INLINE int ${name}_at(double *const *restrict in, const Vector *restrict same,
                      Vector *restrict sums, int64_t i, const int count, const int careful) {
    double *const *out = in + $inputs;
    const Vector m = load(out[$outputs] + i, count);
    $inside
    if (!careful && any_undefined($watched)) return 0;
    $stores
    return 1;
}

APART void ${name}_with_care(const Argument *at, int64_t step, const Vector *same, Vector *sums,
                             int64_t i, int count) {
    double *in[$arguments];
    point_at(in, $arguments, at, step);
    ${name}_at(in, same, sums, i, count, 1);
}

void $name(int64_t nodes, const Argument *at, int64_t step) {
    double *in[$arguments], **out = in + $inputs;
    point_at(in, $arguments, at, step);
    for (int64_t row = 0; row < $rows; row++) {
        const int careful = 1;
        Vector same[$constants + 1], sums[$outputs + 1] = {0}, more[$outputs + 1] = {0};
        $before
        int64_t i = 0;
        while (i < nodes) {
            while (i + WIDTH <= nodes && ${name}_at(in, same, sums, i, WIDTH, 0)) i += WIDTH;
            const int count = nodes - i < WIDTH ? nodes - i : WIDTH;
            if (count) ${name}_with_care(at, step, same, more, i, count);
            i += WIDTH;
        }
        $totals
    }
}
""")


@dataclass(frozen=True)
class Output:
    integrand: Expr
    kind: Literal["vector", "density", "total", "number"]


def _integrand(form: Form | Expr) -> Expr:
    if isinstance(form, ufl.Form):
        return sum((integral.integrand() for integral in form.integrals()), ufl.zero())
    return ufl.as_ufl(form)


def vector(form: Form | Expr) -> Output:
    """The form as DOLFINx would assemble it."""
    return Output(_integrand(form), "vector")


def density(form: Form | Expr) -> Output:
    """The value at each node: the assembled vector over the weights."""
    return Output(_integrand(form), "density")


def total(form: Form | Expr) -> Output:
    """The integral over this rank's nodes."""
    return Output(_integrand(form), "total")


def number(expression: Expr) -> Output:
    """One value, of an expression that is the same at every node."""
    return Output(expression, "number")


Outputs = dict[Symbol, Output]


@dataclass(frozen=True)
class Specification:
    """One loop. It reads all that it needs of a node before it writes, so it may work in place."""

    name: str  # the function in C, which a profile shows, is NAME_loop
    outputs: Outputs
    derivatives: bool = False  # see printer.py
    definitions: Mapping[Symbol, Expr] = field(default_factory=dict)
    table: Arrays = field(default_factory=dict)  # the loop runs once for each row of these columns

    @property
    def rows(self) -> int:
        return max(map(len, self.table.values()), default=1)


def compile_loops(*loops: Specification) -> list[Function]:
    """All in one call of the compiler, which takes longer to start than a small loop does."""
    generated = [_generate(loop) for loop in loops]
    library = compiler.load("nodal", "\n".join(code for _, code in generated))
    functions = []
    for loop, (arguments, _) in zip(loops, generated, strict=True):
        functions.append(Function(library, f"{loop.name}_loop", arguments, loop.table))
    return functions


def _generate(loop: Specification) -> tuple[list[Symbol], str]:
    """The arguments, and the code of `void name(nodes, arguments, step)`."""
    printer = Printer(loop.derivatives, loop.definitions)
    stores, totals = [], []
    for index, (target, output) in enumerate(loop.outputs.items()):
        if (target.kind == "field") != (output.kind in ("vector", "density")):
            raise TypeError(
                f"{loop.name} writes a {output.kind} to the {target.kind} {target.name}"
            )
        value = printer.print(output.integrand)
        if output.kind == "total":
            stores.append(f"sums[{index}] += only(count, m * {value});")
            totals.append(f"*out[{index}] = sum_of(sums[{index}] + more[{index}]);")
        elif output.kind == "number":
            totals.append(f"*out[{index}] = {value}[0];")
        elif output.kind == "vector":
            stores.append(f"store(out[{index}] + i, count, m * {value});")
        else:
            stores.append(f"store(out[{index}] + i, count, {value});")

    arguments = [*printer.inputs, *loop.outputs, WEIGHTS]
    code = _LOOP.substitute(
        name=f"{loop.name}_loop",
        arguments=len(arguments),
        inputs=len(printer.inputs),
        outputs=len(loop.outputs),
        constants=len(printer.before),
        rows=loop.rows,
        before="\n        ".join(printer.before),
        inside="\n    ".join(printer.inside),
        watched=" + ".join(printer.watched) or "all(0)",
        stores="\n    ".join(stores),
        totals="\n        ".join(totals),
    )
    return arguments, code
