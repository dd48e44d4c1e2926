"""Differential dynamic programming at a node, as expressions (Jacobson and Mayne 1970; with bounds,
Tassa, Mansard and Todorov 2014).

The explicit half of a step takes the states x to y = x + Δt Φ(x, u), and diffusion follows. Around
a reference ȳ, what all the later steps are worth is modelled by

    V(y) = λ·(y − ȳ) − (y − ȳ)·P (y − ȳ)/2        with a matrix of curvatures P at each node

Diffusion takes averages, so by Jensen's inequality the solve that carries λ back also gives a
safe diagonal of P. The other entries keep their correlations. A kernel enters the gradient alone.
For any two states or controls a and b, let

    Q_ab = −∂²H/∂a∂b + (∂y/∂a)·P (∂y/∂b) / Δt

In the backward pass, the step s maximises ∂H/∂u s − Q_uu s²/2 among the admissible ones, and

    λ_earlier = λ + Δt (∂H/∂x − Q_xu s)        P_earlier = Δt (Q_xx + Q_xu ds/dx)

In the forward pass, each node solves its small problem again, at its new states and with V's
derivative there for the costates. That feedback holds the trajectory on course, however unstable
it is.

The Levenberg–Marquardt damping ν adds ν F / size to Q_aa, where F is the sum of the sizes of the
parts of ∂H/∂a. So it has no unit, and acts alike on rich and poor places, and on early and late
times. That of the states has a limit, so that a heavily damped step is a short one along the plain
gradient.

Where a state feeds its own growth and no control holds it, Jensen's bound compounds, since it does
not see diffusion carry a change away. So P grows at most at the state's own rate, not twice that.
On a knife-edge between two fates the bound is right, and the caution, from 0 to 1, restores it.
"""

import itertools
from collections.abc import Mapping

from pollctl_fem.admissible.quadratic import Control, Definitions, QuadraticStep
from pollctl_fem.model.symbols import (
    Expr,
    Symbol,
    add_up,
    clip,
    derivative,
    family,
    field,
    is_zero,
    scalar,
    ufl,
)
from pollctl_fem.native.codegen import Outputs
from pollctl_fem.reduced.localised import Localised
from pollctl_fem.reduced.pontryagin import at_controls
from pollctl_fem.sweeps.adjoint import Adjoint, finite
from pollctl_fem.sweeps.discrete import DiscreteModel, Slope
from pollctl_fem.sweeps.scheme import DT

DAMPING, CAUTION = scalar("the damping"), scalar("the caution")
STATE_DAMPING = scalar("the damping of the states")
FRACTION_TO_BOUNDARY = scalar("the fraction to the boundary")

_MOST_COUPLED = 6  # states: the memory and the code grow with the number of their pairs
_TINY = 1e-150  # keeps a curvature above 0 where nothing has any effect
_STEEPEST = 1e9  # in place of an infinite curvature, as that of u^1.5 at 0, and in units of F


def coupled_states(model: DiscreteModel) -> list[tuple[str, str]]:
    """The pairs that have an entry in P. Through a kernel, the states meet at other nodes more than
    at their own, and such entries do not repay their time."""
    if model.forms.spillovers or len(model.forms.states) > _MOST_COUPLED:
        return []
    return list(itertools.combinations(model.forms.states, 2))


class Expansion:
    """`local` has each control's problem, and `chosen` the controls that solve them."""

    def __init__(self, model: DiscreteModel) -> None:
        self.localised = Localised(model)
        self.model = model = self.localised.model
        self._adjoint, forms = model.derived(Adjoint), model.forms
        self.definitions = Definitions()
        self.curvatures = family("value curvature", forms.states)  # P
        self.mixed = {(a, b): field(f"value curvature {a} {b}") for a, b in coupled_states(model)}
        self._entries = {(name, name): own for name, own in self.curvatures.items()}  # all of P
        for (a, b), symbol in self.mixed.items():
            self._entries[a, b] = self._entries[b, a] = symbol
        self.intercepts = family("intercept", forms.states)  # V's derivative at y = 0
        self.per_size = family("per size", forms.states, "scalar")  # 1 / the mean of |x|
        self.per_span = family("per span", forms.controls, "scalar")  # 1 / (upper − lower)
        self.stored_inertia = family("inertia", forms.controls)
        self._let, self._quantities = self.definitions.let, forms.states | forms.controls

        self.inertia = {}  # F / size
        for name, per_span in self.per_span.items():
            inertia = self._force(name) * per_span
            self.inertia[name] = self._let(model.bounds.confined(name, inertia))
        self.local = self._local_problems()
        self.chosen: dict[str, Expr] = {}
        self._steps: list[tuple[list[str], QuadraticStep]] = []
        for block in model.bounds.blocks_to_choose(forms.controls):
            controls = [self.local[name] for name in block.names]
            step = QuadraticStep(controls, block.at_most, self.definitions)
            self._steps.append((block.names, step))
            self.chosen |= dict(zip(block.names, step.values, strict=True))
        self._moves = {u: self._let(new - forms.controls[u]) for u, new in self.chosen.items()}
        self._pulls, self._diagonal = {}, {}  # Q_xu, and the damped Q_xx
        for state, x in forms.states.items():
            self._pulls[state] = {u: self._let(finite(self._q(state, u))) for u in self._moves}
            per_size = self.per_size[state] / (1 + self.per_size[state] * abs(x))
            damping = STATE_DAMPING * self._force(state) * per_size
            self._diagonal[state] = self._let(finite(self._q(state, state) + damping))

    def improvement(self) -> Expr:
        """What the model expects the step to gain."""
        total = ufl.zero()
        for block in self.model.bounds.blocks:
            for name in block.names:
                move, local = self._moves[name], self.local[name]
                total += move * (local.gradient - local.curvature * move / 2)
        return total

    def further_outputs(self) -> Outputs:
        """Of the backward pass, for a subclass that needs any."""
        return {}

    def earlier(self, state: str) -> tuple[Expr, Expr]:
        """The state's λ and P at the start of the step."""
        model, x = self.model, self._quantities[state]
        change = finite(self._adjoint.derivatives[state])
        for name, move in self._moves.items():
            change -= self._pulls[state][name] * move
        costate = model.scheme.advanced(model.costates[state], change)

        growth = finite(derivative(model.increments[state], x)) * self.curvatures[state]
        relief = ufl.max_value(self._relief(state, state), (1 - CAUTION) * growth)
        rest = self._diagonal[state] - relief
        return costate, ufl.conditional(rest > 0, finite(DT * rest), 0)

    def earlier_correlation(self, a: str, b: str) -> Expr:
        """P_ab / √(P_aa P_bb) at the start of the step."""
        own = [self._diagonal[state] - self._relief(state, state) for state in (a, b)]
        return _correlation(self._q(a, b) - self._relief(a, b), *own)

    def final_correlation(self, a: str, b: str) -> Expr:
        second = derivative(self._adjoint.final_derivatives[a], self._quantities[b])
        return _correlation(-second, self.final_curvature(a), self.final_curvature(b))

    def final_curvature(self, state: str) -> Expr:
        second = derivative(self._adjoint.final_derivatives[state], self._quantities[state])
        return ufl.max_value(finite(-second), 0)

    def intercept(self, state: str) -> Expr:
        """With P, this is all that the forward pass needs to know of V."""
        return self.model.costates[state] + self._times_moved(state)

    def costates_at_new_states(self) -> dict[Symbol, Expr]:
        found = {}
        for name, costate in self.model.costates.items():
            found[costate] = self.intercepts[name] - self._times_moved(name)
        return found

    def worth(self, values: Mapping[str, Expr]) -> Expr:
        """What a node maximises, exactly in the controls: H, with V in place of λ y."""
        model, total = self.model, self._adjoint.payoff
        for name, returned in model.returned.items():
            total += returned * model.links[name].source
        for name, intercept in self.intercepts.items():
            total += (intercept - self._times_moved(name) / 2) * model.moved(name) / DT
        total = at_controls(model, total, values)
        for name, inertia in self.stored_inertia.items():
            total -= DAMPING * inertia * (values[name] - model.forms.controls[name]) ** 2 / 2
        return total

    def _times_moved(self, state: str) -> Expr:
        """The state's row of P y."""
        row = [(b, entry) for (a, b), entry in self._entries.items() if a == state]
        return add_up(entry * self.model.moved(other) for other, entry in row)

    def _relief(self, a: str, b: str) -> Expr:
        """By the feedback: −Q_au ds/db."""
        total, of_a, of_b = ufl.zero(), self._pulls[a], self._pulls[b]
        for names, step in self._steps:
            total += step.response([of_a[u] for u in names], [of_b[u] for u in names])
        return total

    def _q(self, a: str, b: str) -> Expr:
        return self._carried(a, b) - derivative(self._adjoint.derivatives[a], self._quantities[b])

    def _carried(self, a: str, b: str) -> Expr:
        """The part of Q_ab that the later steps add."""
        first, second, parts = self._quantities[a], self._quantities[b], []
        by_first = {x: derivative(self.model.moved(x), first) for x in self.curvatures}
        by_second = {x: derivative(self.model.moved(x), second) for x in self.curvatures}
        for (row, column), entry in self._entries.items():
            parts.append(entry * by_first[row] * by_second[column])
        hidden = self.model.hidden_curvature(self.curvatures, self._by(first), self._by(second))
        return add_up(parts) / DT + hidden

    def _by(self, quantity: Symbol) -> Slope:
        return lambda expression: derivative(self.localised(expression), quantity)

    def _carried_by_control(self, name: str) -> Expr:
        return self._carried(name, name)

    def _are_chosen_together(self, a: str, b: str) -> bool:
        return True

    def _force(self, name: str) -> Expr:
        """F."""
        model, by = self.model, self._quantities[name]
        parts = [term.weight * derivative(term.integrand, by) for term in model.running]
        for state, increment in model.increments.items():
            parts.append(model.costates[state] * derivative(increment, by))
        for own, link in model.links.items():
            parts.append(model.returned[own] * derivative(link.source, by))
        return add_up(map(abs, parts))

    def _local_problems(self) -> dict[str, Control]:
        """Each control's problem is made independent of the others' by raising its curvature:
        2 Q_ab s_a s_b ≤ |c| (Q_aa s_a² + Q_bb s_b²), with c = Q_ab / √(Q_aa Q_bb)."""
        bounds, found = self.model.bounds, {}
        own = {name: self._own_curvature(name) for name in bounds.controls}
        for name, now in bounds.controls.items():
            factor = ufl.as_ufl(1.0)
            for other in own:
                if other == name or not self._are_chosen_together(name, other):
                    continue
                mixed = self._q(*sorted([name, other]))
                if not is_zero(mixed):
                    overlap = abs(mixed) / ufl.sqrt(own[name] * own[other])
                    factor += bounds.confined(other, ufl.conditional(overlap < 1, overlap, 1))
            lower, upper = bounds.lower[name], bounds.upper[name]
            found[name] = Control(
                value=now,
                gradient=self._let(self._adjoint.gradient[name]),
                curvature=self._let(own[name] * factor),
                lower=self._let(lower + (1 - FRACTION_TO_BOUNDARY) * (now - lower)),
                upper=self._let(upper - (1 - FRACTION_TO_BOUNDARY) * (upper - now)),
            )
        return found

    def _own_curvature(self, name: str) -> Expr:
        """Q_uu, damped, and above 0."""
        direct, inertia = self._adjoint.curvatures.get(name, ufl.zero()), self.inertia[name]
        if not is_zero(direct):
            direct = ufl.conditional(direct < 1e300, direct, _STEEPEST * inertia)
            direct = ufl.conditional(direct > 0, direct, 0)
        curvature = direct + abs(self._carried_by_control(name)) + DAMPING * inertia
        return self._let(self.model.bounds.confined(name, curvature) + _TINY)


def _correlation(mixed: Expr, first: Expr, second: Expr) -> Expr:
    ratio = clip(mixed / (ufl.sqrt(first) * ufl.sqrt(second)), -1, 1)
    return ufl.conditional(ufl.And(first > 0, second > 0), finite(ratio), 0)
