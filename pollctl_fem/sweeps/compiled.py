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
# Each is a sum that shows whether all of the values that its loop writes are finite.
CHECK_SEND, CHECK_RECEIVE = scalar("check of send"), scalar("check of receive")
CHECK_GRADIENT = scalar("check of the gradient")


class SweepLoops:
    """Get them as `model.compiled(SweepLoops, comm)`.

    What a kernel delivers is known only once every node has sent. So `send` does all that it can
    without that, and `receive` the rest. Backward, `gradient` serves an optimiser: it gives the
    gradient per unit of area and time, and the gap. `partials` gives plain partial derivatives.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._adjoint = model, model.derived(Adjoint)
        self._terms = family("term", model.columns, "scalar")
        self.sums = [*self._terms.values(), CHECK_SEND, CHECK_RECEIVE]
        loops = compile_loops(*self._forward(), *self._backward(), stability.stiffness_loop(model))
        self.send, self.receive, self.horizon = loops[:3]
        self.terminal, self.send_back, self.gradient, self.partials = loops[3:7]
        self.stiffness = loops[7]

    def _forward(self) -> list[Specification]:
        model, forms = self._model, self._model.forms
        outputs = {rhs: vector(model.moved(name) * TEST * DX) for name, rhs in model.rhs.items()}
        for term in model.running:
            outputs[self._terms[term.name]] = total(term.integrand)

        send: Outputs = {}
        receive: Outputs = {}
        for target, output in outputs.items():
            if names_in(output.integrand).isdisjoint(forms.spillovers):
                send[target] = output
            else:
                receive[target] = output
        for own, check in ((send, CHECK_SEND), (receive, CHECK_RECEIVE)):
            new_states = [output.integrand for output in own.values() if output.kind == "vector"]
            own[check] = total(sum(new_states))
        for name, sent in model.sent.items():
            send[sent] = _to_kernel(sent, forms.sources[name] * TEST * DX)
        horizon = {self._terms[term.name]: total(term.integrand) for term in model.final}
        return [
            Specification("send", send),
            Specification("receive", receive),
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
    """`terminal` starts a sweep backward, and `send_back` feeds the kernels' transposes."""
    adjoint = model.derived(Adjoint)
    terminal = {rhs: vector(adjoint.terminal(name)) for name, rhs in model.rhs.items()}
    terminal[INFINITE] = total(count_infinite(adjoint.final_derivatives.values()))
    send_back: Outputs = {}
    for name, sent in model.sent.items():
        send_back[sent] = _to_kernel(sent, adjoint.emission(name))
    return [
        Specification("terminal", terminal, derivatives=True),
        Specification("send_back", send_back, derivatives=True),
    ]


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


def _to_kernel(sent: Symbol, form: Form) -> Output:
    """A uniform kernel needs only the total of what is sent."""
    return total(form) if sent.kind == "scalar" else vector(form)
