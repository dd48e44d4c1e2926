"""The loops over the nodes that make up the passes of reduced/expansion.py."""

from pollctl_fem.model.symbols import Symbols, clip, family, family_like, field, scalar, ufl
from pollctl_fem.native.codegen import (
    Outputs,
    Specification,
    compile_loops,
    density,
    number,
    total,
    vector,
)
from pollctl_fem.reduced.expansion import Expansion
from pollctl_fem.reduced.pontryagin import GAINED, GridSearch
from pollctl_fem.sweeps.adjoint import Adjoint
from pollctl_fem.sweeps.compiled import GAP
from pollctl_fem.sweeps.discrete import DiscreteModel

IS_ACCEPTED, MOMENTUM = scalar("is accepted"), scalar("the momentum")
IMPROVEMENT = scalar("the expected improvement")


class PassLoops:
    """Get them as `model.compiled(PassLoops, comm)`.

    `refer` and `expand` make a step of the backward pass, and those with `last` start it. `choose`
    makes a step of the forward pass. The loops in `maximise` do the same, and then search a grid.
    """

    expansion_type = Expansion

    def __init__(self, model: DiscreteModel) -> None:
        self._model, forms, adjoint = model, model.forms, model.derived(Adjoint)
        self.expansion = self.expansion_type(model)
        self._search = GridSearch(model, model.bounds)
        stored = {name: model.received[name] for name in adjoint.stored}
        self.latest = forms.states | forms.controls | stored
        self.kept, self.best = family_like("kept", self.latest), self._search.best
        self.earlier = family("earlier curvature", forms.states)
        self.correlations = {(a, b): field(f"correlation {a} {b}") for a, b in self.expansion.mixed}
        self._sizes = family("size", forms.states, "scalar")
        self.sums = [GAP, IMPROVEMENT, GAINED, *self._sizes.values()]

        loops = compile_loops(*self._backward(), *self._forward())
        self.refer, self.refer_last, self.expand, self.expand_last, self.choose = loops[:5]
        self.maximise = loops[5:]

    def _reference(self, quantities: Symbols) -> Outputs:
        """If the latest trial was accepted it is kept, and the reference lies beyond it by the
        momentum. If not, the reference is the iterate that was kept before."""
        outputs: Outputs = {}
        bounds = self._model.bounds
        for name, latest in quantities.items():
            kept = self.kept[name]
            now = ufl.conditional(IS_ACCEPTED > 0, latest, kept)
            reference = now + MOMENTUM * (now - kept)
            if name in bounds.controls:
                reference = clip(reference, bounds.lower[name], bounds.upper[name])
            output = density if latest.kind == "field" else number
            outputs |= {kept: output(now), latest: output(reference)}
        return outputs

    def _backward(self) -> list[Specification]:
        model, expansion = self._model, self.expansion
        expand, expand_last = expansion.further_outputs(), {}
        expand[GAP] = total(model.bounds.gap(model.derived(Adjoint).gradient))
        expand[IMPROVEMENT] = total(expansion.improvement())
        for name, state in model.forms.states.items():
            costate, curvature = expansion.earlier(name)
            expand[model.rhs[name]] = vector(costate)
            expand[self.earlier[name]] = density(curvature)
            expand[expansion.intercepts[name]] = density(expansion.intercept(name))
            expand[self._sizes[name]] = total(abs(state))
            expand_last[self.earlier[name]] = density(expansion.final_curvature(name))
        rests = expansion.localised.rests
        expand |= {symbol: density(symbol) for symbol in rests}  # for the forward pass
        refer, known = self._reference(self.latest), expansion.definitions | rests
        for (a, b), correlation in self.correlations.items():
            expand[correlation] = density(expansion.earlier_correlation(a, b))
            expand_last[correlation] = density(expansion.final_correlation(a, b))
            size = ufl.sqrt(abs(expansion.curvatures[a])) * ufl.sqrt(abs(expansion.curvatures[b]))
            refer[expansion.mixed[a, b]] = density(correlation * size)
        return [
            Specification("refer", refer),
            Specification("refer_last", self._reference(model.forms.states)),
            Specification("expand", expand, derivatives=True, definitions=known),
            Specification("expand_last", expand_last, derivatives=True),
        ]

    def _forward(self) -> list[Specification]:
        expansion, controls = self.expansion, self._model.forms.controls
        choose = {controls[name]: density(value) for name, value in expansion.chosen.items()}
        adopt = {controls[name]: density(self.best[name]) for name in expansion.chosen}
        begin = {}
        for name, control in controls.items():
            begin[self.best[name]] = density(expansion.chosen.get(name, control))
            begin[expansion.stored_inertia[name]] = density(expansion.inertia[name])
        at_new_states = expansion.definitions | expansion.costates_at_new_states()
        return [
            Specification("choose", choose, derivatives=True, definitions=at_new_states),
            Specification("begin", begin, derivatives=True, definitions=at_new_states),
            *self._search.loops(expansion.worth),
            Specification("adopt", adopt),
        ]
