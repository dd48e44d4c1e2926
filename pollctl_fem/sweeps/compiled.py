"""A model's forms as compiled loops over the nodes."""

import functools

import numpy as np

from pollctl_fem.admissible.bounds import Optimality
from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import Expr, Form, fingerprint, names_in, slope, summands, ufl
from pollctl_fem.native.codegen import (
    ROWS,
    Library,
    Output,
    Specification,
    density,
    number,
    total,
    vector,
)
from pollctl_fem.reduced.expansion import Feedback, reference
from pollctl_fem.reduced.pontryagin import BestResponse
from pollctl_fem.scenario.layout import FINAL
from pollctl_fem.sweeps import stability
from pollctl_fem.sweeps.adjoint import Adjoint, count_infinite, finite

_MOST_REMEMBERED = 16


class NodalModel:
    """The loops of one model, in libraries that are compiled when they are first used.

    Scenarios that differ only in their numbers share one. Its `forms` are those of the first, so
    take the structure from them, and never a value.
    """

    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        self.adjoint = Adjoint(forms)
        self.optimality = Optimality(self.adjoint)
        self.jacobian = stability.jacobian(forms)
        self._response = BestResponse(self.optimality, obeys_rules=False)
        self._lawful_response = BestResponse(self.optimality, obeys_rules=True)
        self.stored = [name for name in forms.spillovers if self.adjoint.needs_history(name)]
        self.scales = [self._scale(block.names) for block in self.optimality.blocks]

    @functools.cached_property
    def sweeps(self) -> Library:
        forms = self.forms
        pace = forms.dt * stability.pace(self.jacobian)
        stiff = {"step pace": density(pace), "excess pace": total(ufl.max_value(pace - 1, 0))}
        totals = {f"total {name}": total(integrand) for name, integrand in forms.totals.items()}
        balance = {}
        for name, rate in forms.rates.items():
            for way, sign in (("added", 1), ("removed", -1)):
                parts = [ufl.max_value(sign * finite(part), 0) for part in summands(rate)]
                balance[f"{way} {name}"] = total(sum(parts))
        others = {"pace": Specification(stiff, derivatives=True), "totals": Specification(totals)}
        others["balance"] = Specification(balance)
        for index, limit in enumerate(forms.limits):
            others[f"amount {index}"] = Specification({"the amount": density(limit.amount)})
        return Library(self._forward() | self._backward() | others)

    def _forward(self) -> dict[str, Specification]:
        """What a kernel delivers is known only once every node has sent. So `send` does all that
        it can without that, and `receive` the rest."""
        forms = self.forms
        outputs = {f"rhs {name}": vector(forms.step(name)) for name in forms.states}
        outputs |= {f"term {name}": total(term) for name, term in forms.terms.items()}
        limited = {}
        for limit in forms.limits:
            summed = limit.charge if limit.is_pointwise else limit.amount
            outputs[f"limit {limit.name}"] = total(summed)
            if limit.is_on_states:
                limited[f"limit {limit.name}"] = total(summed)
        stages: dict[str, dict[str, Output]] = {"send": {}, "receive": {}}
        for name, output in outputs.items():
            waits = not names_in(output.integrand).isdisjoint(forms.spillovers)
            stages["receive" if waits else "send"][name] = output
        for stage, own in stages.items():  # one sum shows whether all the new states are finite
            new_states = [output.integrand for output in own.values() if output.kind == "vector"]
            own[f"check {stage}"] = total(sum(new_states))
        for name in forms.spillovers:
            stages["send"][f"sent {name}"] = self._to_kernel(name, forms.emission(name))
        stages["horizon"] = {f"term {FINAL}": total(forms.final), **limited}
        return {stage: Specification(own) for stage, own in stages.items()}

    def _backward(self) -> dict[str, Specification]:
        forms, adjoint, optimality = self.forms, self.adjoint, self.optimality
        terminal = {f"rhs {name}": vector(adjoint.terminal(name)) for name in forms.states}
        terminal["infinite slopes"] = total(count_infinite(adjoint.final_slopes.values()))
        send_back = {
            f"sent {name}": self._to_kernel(name, adjoint.emission(name))
            for name in forms.spillovers
        }
        steps = {f"rhs {name}": vector(adjoint.step(name)) for name in forms.states}

        # `backward` gives plain partial derivatives, and `linearize` what an optimiser needs.
        backward, linearize = dict(steps), dict(steps)
        for name, gradient in optimality.gradient.items():
            backward[f"gradient {name}"] = vector(forms.dt * gradient)
            linearize[f"gradient {name}"] = density(gradient)
        backward["check gradient"] = total(sum(optimality.gradient.values()))
        carried = [adjoint.slopes[name] for name in (*forms.states, *forms.spillovers)]
        backward["infinite slopes"] = total(count_infinite(carried))
        for name, curvature in adjoint.curvatures.items():
            linearize[f"curvature {name}"] = density(curvature)
        for index, block in enumerate(optimality.blocks):
            linearize[f"along {index}"] = total(optimality.along(block))
        linearize["local gap"] = total(optimality.gap())

        loops = {
            "terminal": terminal,
            "send back": send_back,
            "backward": backward,
            "linearize": linearize,
        }
        if forms.declaration.zones:
            loops["adjoint"] = steps
        return {name: Specification(outputs, derivatives=True) for name, outputs in loops.items()}

    def table(self, obeys_rules: bool) -> dict[str, Floats]:
        """The arrays that the loop `improve` runs over. That of `feedback` obeys the rules."""
        columns = (self._lawful_response if obeys_rules else self._response).table()
        return columns | {ROWS: np.array([float(len(next(iter(columns.values()))))])}

    @functools.cached_property
    def feedback(self) -> Library:
        """`refer` and `plan` are for the sweep backward, and `follow` for the one forward. The
        loops from `begin` to `adopt` do what `follow` does, and then try the best responses."""
        forms, feedback = self.forms, Feedback(self.optimality)
        refer = {name: density(x) for name, x in reference(self.optimality, self.stored).items()}
        for name in self.stored:
            if forms.spillovers[name].kind == "scalar":
                refer |= {key: number(refer[key].integrand) for key in (name, f"kept {name}")}
        refer_last: dict[str, Output] = {}
        for name in forms.states:
            refer_last |= {name: refer[name], f"kept {name}": refer[f"kept {name}"]}
        plan = {
            "local gap": total(self.optimality.gap()),
            "local promise": total(feedback.promise()),
        }
        for block in self.optimality.ruled:
            for name in block.names:
                plan[f"gradient {name}"] = density(feedback.locals[name].gradient)
                plan[f"curvature {name}"] = density(feedback.locals[name].curvature)
        plan_last = {}
        for name, state in forms.states.items():
            costate, curvature = feedback.earlier(name)
            plan |= {
                f"rhs {name}": vector(costate),
                f"earlier curvature {name}": density(curvature),
                f"intercept {name}": density(feedback.intercept(name)),
                f"size {name}": total(abs(state)),
            }
            plan_last[f"rhs {name}"] = vector(self.adjoint.terminal(name))
            plan_last[f"earlier curvature {name}"] = density(feedback.final_curvature(name))
        free = [name for name in forms.controls if name not in self.optimality.held]
        choose = {name: density(feedback.chosen[name]) for name in free}
        begin = {f"best {name}": density(value) for name, value in feedback.chosen.items()}
        begin |= {f"inertia {name}": density(value) for name, value in feedback.inertia.items()}
        adopt = {name: density(self._lawful_response.best[name]) for name in free}
        at_new_states = feedback.definitions | feedback.costates_at_new_states()
        return Library(
            {
                "refer": Specification(refer),
                "refer last": Specification(refer_last),
                "plan last": Specification(plan_last, derivatives=True),
                "plan": Specification(plan, derivatives=True, definitions=feedback.definitions),
                "follow": Specification(choose, derivatives=True, definitions=at_new_states),
                "begin": Specification(begin, derivatives=True, definitions=at_new_states),
                **self._responding(self._lawful_response, feedback.worth()),
                "adopt": Specification(adopt),
            }
        )

    @functools.cached_property
    def pontryagin(self) -> Library:
        """In order, these find the best response to the costates."""
        begin = {f"best {name}": density(u) for name, u in self._response.present().items()}
        responding = self._responding(self._response, self.adjoint.hamiltonian)
        return Library({"begin": Specification(begin), **responding})

    def _responding(self, response: BestResponse, worth: Expr) -> dict[str, Specification]:
        """`rate` finds the worth of the `best` controls so far, and `improve` tries the table."""
        controls = self.forms.controls
        first, highest = (self.forms.symbols.new(n, "field") for n in ("H at first", "H at best"))
        rate = {"H at first": density(worth), "H at best": density(worth)}
        proposed, is_higher = response.proposed(), worth > highest
        if self.forms.declaration.zones:
            is_higher = ufl.And(is_higher, self.forms.own_ground > 0)
        improve = {}
        for name, value in proposed.items():
            improve[f"best {name}"] = density(
                ufl.conditional(is_higher, value, response.best[name])
            )
        higher = ufl.conditional(is_higher, worth, highest)
        improve |= {"H at best": density(higher), "H gained": total(higher - first)}

        at_best = {controls[name]: response.best[name] for name in controls}
        at_proposed = {controls[name]: proposed[name] for name in controls}
        return {
            "rate": Specification(rate, definitions=at_best),
            "improve": Specification(improve, definitions=at_proposed, over_table=True),
        }

    @functools.cached_property
    def sensitivities(self) -> Library:
        """The derivatives of the Hamiltonian and of the final payoff by the model's numbers."""
        forms, optimality = self.forms, self.optimality
        running, final = {}, {}
        for name, value in {**forms.parameters, "discount rate": forms.rho}.items():
            if value.kind == "scalar":
                running[f"by {name}"] = total(slope(self.adjoint.hamiltonian, value))
                final[f"by {name}"] = total(slope(forms.closing(), value))
        for name, source in forms.sources.items():
            running[f"emitted {name}"] = total(source)
            running[f"valued {name}"] = total(self.adjoint.emission(name))
        for index, block in enumerate(optimality.blocks):
            running[f"by at most {index}"] = total(optimality.price(block))
            for name in block.names:
                by_lower, by_upper = optimality.bound_slopes(block, name)
                running |= {
                    f"by lower {name}": total(by_lower),
                    f"by upper {name}": total(by_upper),
                }
        loops = {"running": running, "final": final}
        return Library({name: Specification(own, derivatives=True) for name, own in loops.items()})

    @functools.cached_property
    def terms(self) -> Library:
        """The payoff's terms at each node, for the sums over zones."""
        forms = self.forms
        running = {f"term {name}": density(term) for name, term in forms.terms.items()}
        final = {f"term {FINAL}": density(forms.final)}
        return Library({"running": Specification(running), "final": Specification(final)})

    @functools.cached_property
    def diagnosis(self) -> Library:
        """Each part of the model at each node, to find the one that failed."""
        forms = self.forms
        parts = {f"source {name}": density(source) for name, source in forms.sources.items()}
        parts |= {f"rate {name}": density(rate) for name, rate in forms.rates.items()}
        parts |= {f"payoff {name}": density(term) for name, term in forms.terms.items()}
        limited = {f"limit {limit.name}": density(limit.amount) for limit in forms.limits}
        final = {f"payoff {FINAL}": density(forms.final)}
        for limit in forms.limits:
            if limit.is_on_states:
                final[f"limit {limit.name}"] = density(limit.amount)
        entries = {f"entry {place}": density(entry) for place, entry in self.jacobian.items()}
        return Library(
            {
                "parts": Specification(parts | limited),
                "final": Specification(final),
                "jacobian": Specification(entries, derivatives=True),
            }
        )

    def _to_kernel(self, spillover: str, form: Form) -> Output:
        """A uniform kernel needs only the total of what is sent."""
        uniform = self.forms.spillovers[spillover].kind == "scalar"
        return total(form) if uniform else vector(form)

    def _scale(self, controls: list[str]) -> int | None:
        """The first state whose rate holds a product of itself and one of the controls.

        Their gradient is then proportional to that state, and their steps should not be.
        """
        for row, (name, rate) in enumerate(self.forms.rates.items()):
            effects: list[Expr] = [slope(rate, self.forms.controls[u]) for u in controls]
            if name in names_in(*effects):
                return row
        return None


_remembered: dict[str, NodalModel] = {}


def nodal_model(forms: Forms) -> NodalModel:
    """A study solves one model many times, and derives its loops once."""
    declaration = forms.declaration
    kinds = [(name, x.kind) for name, x in {**forms.parameters, **forms.spillovers}.items()]
    blocks = [block.rows for block in declaration.blocks]
    names = [list(table) for table in (forms.states, forms.controls, forms.terms, forms.totals)]
    charges = fingerprint((limit.name, limit.charge) for limit in forms.limits)
    timing = [limit.is_on_states for limit in forms.limits]
    governed = [bool(declaration.zones), forms.is_game, list(declaration.rules), charges, timing]
    key = repr([forms.fingerprint(), kinds, blocks, names, governed])
    if key not in _remembered:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = NodalModel(forms)
    return _remembered[key]
