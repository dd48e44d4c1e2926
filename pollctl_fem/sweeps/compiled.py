"""The loops over the nodes that make up the sweeps forward and backward."""

from pollctl_fem.model.symbols import DX, TEST, Form, Symbol, family, names_in, scalar
from pollctl_fem.native.codegen import (
    Output,
    Outputs,
    Specification,
    compile_loops,
    density,
    total,
    vector,
)
from pollctl_fem.sweeps import stability
from pollctl_fem.sweeps.adjoint import Adjoint, count_infinite
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.scheme import DT

GAP = scalar("the gap")
INFINITE = scalar("infinite derivatives")  # how many of them the adjoint counted as 0
CHECK_GRADIENT = scalar("check of the gradient")  # a sum that shows whether all of it is finite


class SweepLoops:
    """Get them as `model.compiled(SweepLoops, comm)`.

    Forward, each exchange has a loop in `send`, and `receive` follows the last. Each output is
    written as soon as the last exchange allows. Backward, `send_back` feeds each exchange's
    transpose. Then `gradient` serves an optimiser: it gives the gradient per unit of area and time,
    and the gap. `partials` gives plain partial derivatives.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._adjoint = model, model.derived(Adjoint)
        self._terms = family("term", model.columns, "scalar")
        count = len(model.exchanges)
        # Each is a sum that shows whether all of the states that its loop writes are finite.
        self._checks = [scalar(f"check of loop {index}") for index in range(count + 1)]
        self.sums = [*self._terms.values(), *self._checks]
        loops = compile_loops(*self._forward(), *self._backward(), stability.stiffness_loop(model))
        self.send, self.send_back = loops[:count], loops[count + 3 : 2 * count + 3]
        self.receive, self.horizon, self.terminal = loops[count : count + 3]
        self.gradient, self.partials, self.stiffness = loops[-3:]

    def _forward(self) -> list[Specification]:
        model = self._model
        outputs = {rhs: vector(model.moved(name) * TEST * DX) for name, rhs in model.rhs.items()}
        for term in model.running:
            outputs[self._terms[term.name]] = total(term.integrand)

        loops: list[Outputs] = [{} for _ in self._checks]
        for target, output in outputs.items():
            is_early = len(loops) > 1 and names_in(output.integrand).isdisjoint(model.exchanges[-1])
            loops[-2 if is_early else -1][target] = output
        for own, exchange, check in zip(loops, [*model.exchanges, {}], self._checks, strict=True):
            states = [output.integrand for output in own.values() if output.kind == "vector"]
            states += [link.source for link in exchange.values() if link.kernel is None]
            own[check] = total(sum(states))
            for name, link in exchange.items():
                own[model.sent[name]] = _to_link(model.sent[name], link.source * TEST * DX)
        horizon = {self._terms[term.name]: total(term.integrand) for term in model.final}
        return [
            *(Specification(f"send_{index}", own) for index, own in enumerate(loops[:-1])),
            Specification("receive", loops[-1]),
            Specification("horizon", horizon),
        ]

    def _backward(self) -> list[Specification]:
        model, adjoint = self._model, self._adjoint
        partials = adjoint_outputs(model)
        for name, gradient in adjoint.gradient.items():
            partials[model.gradient[name]] = vector(DT * gradient)
        partials[CHECK_GRADIENT] = total(sum(adjoint.gradient.values()))
        carried = [adjoint.derivatives[name] for name in (*model.costates, *model.returned)]
        partials[INFINITE] = total(count_infinite(carried))
        return [
            *costate_loops(model),
            Specification("gradient", gradient_outputs(model), derivatives=True),
            Specification("partials", partials, derivatives=True),
        ]


def costate_loops(model: DiscreteModel) -> list[Specification]:
    """`terminal` starts a sweep backward, and the others feed each exchange's transpose."""
    adjoint = model.derived(Adjoint)
    terminal = {rhs: vector(adjoint.terminal(name)) for name, rhs in model.rhs.items()}
    terminal[INFINITE] = total(count_infinite(adjoint.final_derivatives.values()))
    loops = [Specification("terminal", terminal, derivatives=True)]
    for index, exchange in enumerate(model.exchanges):
        sent = {model.sent[name]: adjoint.emission(name) for name in exchange}
        outputs = {target: _to_link(target, form) for target, form in sent.items()}
        loops.append(Specification(f"send_back_{index}", outputs, derivatives=True))
    return loops


def adjoint_outputs(model: DiscreteModel) -> Outputs:
    """What every step backward writes."""
    adjoint = model.derived(Adjoint)
    return {rhs: vector(adjoint.step(name)) for name, rhs in model.rhs.items()}


def gradient_outputs(model: DiscreteModel) -> Outputs:
    gradient, outputs = model.derived(Adjoint).gradient, adjoint_outputs(model)
    for name, target in model.gradient.items():
        outputs[target] = density(gradient[name])
    outputs[GAP] = total(model.bounds.gap(gradient))
    return outputs


def _to_link(sent: Symbol, form: Form) -> Output:
    """A uniform kernel needs only the total of what is sent."""
    return total(form) if sent.kind == "scalar" else vector(form)
