"""Differential dynamic programming at a node, as expressions.

A step takes the states x to y = x + Δt G(x, u), and diffusion follows. Around a reference ȳ, what
all the later steps are worth is modelled by

    V(y) = Σ λ (y − ȳ) − P (y − ȳ)²/2        with a curvature P ≥ 0 for each state

Diffusion takes averages, so by Jensen's inequality the solve that carries λ back also gives a
safe P. A kernel enters the gradient alone. For any two states or controls a and b, let

    Q_ab = −∂²H/∂a∂b + Σ P (∂y/∂a) (∂y/∂b) / Δt

Backward, the step s maximises ∂H/∂u s − Q_uu s²/2 among the admissible ones, and

    λ_earlier = λ + Δt (∂H/∂x − Q_xu s)        P_earlier = Δt (Q_xx + Q_xu ds/dx)

Forward, each node solves its small problem again, at its new states and with V's slope there for
the costates. That feedback holds the trajectory on course, however unstable it is.

The damping ν adds ν F / size to Q_aa, where F is the sum of the sizes of the parts of ∂H/∂a.
So it has no unit, and acts alike on rich and poor places, and on early and late times. That of the
states has a limit, so that a heavily damped step is a short one along the plain gradient.

Where a state feeds its own growth and no control holds it, Jensen's bound compounds, since it does
not see diffusion carry a change away. So P grows at most at the state's own rate, not twice that.
On a knife-edge between two fates the bound is right, and the `caution`, from 0 to 1, restores it.

A control under a rule takes no step here. Its gradient and curvature go to rules/blocks.py, which
moves it between the sweeps. Its effects add up over a period's steps, and so does P's part of Q.
"""

from pollctl_fem.admissible.bounds import Optimality
from pollctl_fem.admissible.quadratic import BestStep, Local, clip
from pollctl_fem.model.symbols import Expr, is_zero, slope, ufl
from pollctl_fem.sweeps.adjoint import finite

_TINY = 1e-150  # keeps a curvature above 0 where nothing has any effect
_STATES_HOLD, _FIRMEST_HOLD = 100, 3  # the states' damping over the controls', and its limit
_STEEPEST = 1e9  # in place of an infinite curvature, as that of u^1.5 at 0, and in units of F


class Feedback:
    """`definitions` has the expressions behind the symbols that this class makes."""

    def __init__(self, optimality: Optimality) -> None:
        self._optimality, self._adjoint = optimality, optimality.adjoint
        self._forms = forms = self._adjoint.forms
        self.definitions: dict[Expr, Expr] = {}
        self.curvatures = forms.new(forms.states, "value curvature")
        self._intercepts = forms.new(forms.states, "intercept")  # V's slope at y = 0
        self._smallness = forms.new(forms.states, "smallness", "scalar")  # 1 / the mean of |x|
        self._damping = forms.symbols.new("the damping", "scalar")
        self._state_damping = ufl.min_value(_STATES_HOLD * self._damping, _FIRMEST_HOLD)
        self._reach = forms.symbols.new("the reach", "scalar")  # see optimize/interior.py
        self._caution = forms.symbols.new("the caution", "scalar")
        self._persistence = forms.symbols.new("the persistence", "scalar")
        self._reaches = forms.new(forms.spillovers, "reach")
        self._slopes: dict[tuple[Expr, str], Expr] = {}
        self._quantities = {**forms.states, **forms.controls}
        self._moved = {name: x + forms.dt * forms.rates[name] for name, x in forms.states.items()}

        self.inertia = {name: self._inertia(name) for name in forms.controls}
        self.locals = self._local_problems()
        self._blocks = optimality.free_blocks(forms.controls)
        self._steps: list[BestStep] = []
        self.chosen = dict(forms.controls)
        for block in self._blocks:
            step = BestStep([self.locals[u] for u in block.names], block.at_most, self._let)
            self._steps.append(step)
            self.chosen |= dict(zip(block.names, step.values, strict=True))
        free = [name for name in forms.controls if name not in optimality.held]
        self._moves = {u: self._let(self.chosen[u] - forms.controls[u]) for u in free}

    def promise(self) -> Expr:
        """What the model expects the step to gain, in the blocks that are not ruled."""
        total = ufl.zero()
        for name, move in self._moves.items():
            if not any(name in block.names for block in self._optimality.ruled):
                local = self.locals[name]
                total += move * (local.gradient - local.curvature * move / 2)
        return total

    def earlier(self, state: str) -> tuple[Expr, Expr]:
        """The state's λ and P at the start of the step."""
        forms = self._forms
        pulls = {u: self._let(finite(self._bend(state, u))) for u in self._moves}
        change = finite(self._adjoint.slopes[state])
        for name, move in self._moves.items():
            change -= pulls[name] * move
        smallness = self._smallness[state]
        one_over_size = smallness / (1 + smallness * abs(forms.states[state]))
        resistance = self._state_damping * self._force(state) * one_over_size
        relief = ufl.zero()  # by the feedback
        for block, step in zip(self._blocks, self._steps, strict=True):
            relief += step.response([pulls[u] for u in block.names])
        growth = finite(self._slope(forms.rates[state], state)) * self.curvatures[state]
        relief = ufl.max_value(relief, (1 - self._caution) * growth)
        bend = finite(self._bend(state, state) + resistance) - relief
        curvature = ufl.conditional(bend > 0, finite(forms.dt * bend), 0)
        return self._adjoint.costates[state] + forms.dt * change, curvature

    def final_curvature(self, state: str) -> Expr:
        second = slope(self._adjoint.final_slopes[state], self._forms.states[state])
        return ufl.max_value(finite(-second), 0)

    def intercept(self, state: str) -> Expr:
        """With P, this is all that the sweep forward needs to know of V."""
        return self._adjoint.costates[state] + self.curvatures[state] * self._moved[state]

    def costates_at_new_states(self) -> dict[Expr, Expr]:
        found = {}
        for name, costate in self._adjoint.costates.items():
            found[costate] = self._intercepts[name] - self.curvatures[name] * self._moved[name]
        return found

    def worth(self) -> Expr:
        """What a node maximises, exactly in the controls: H, with V in place of λ y."""
        forms, previous = self._forms, self._optimality.previous
        total = forms.payoff()
        for name, returned in self._adjoint.returned.items():
            total += returned * forms.sources[name]
        for name, y in self._moved.items():
            total += (self._intercepts[name] - self.curvatures[name] * y / 2) * y / forms.dt
        for name, inertia in forms.new(forms.controls, "inertia").items():
            total -= self._damping * inertia * (forms.controls[name] - previous[name]) ** 2 / 2
        return total

    def _let(self, expression: Expr) -> Expr:
        if is_zero(expression):
            return ufl.zero()
        symbol = self._forms.symbols.new(f"local value {len(self.definitions)}", "field")
        self.definitions[symbol] = expression
        return symbol

    def _slope(self, expression: Expr, by: str) -> Expr:
        if (expression, by) not in self._slopes:
            self._slopes[expression, by] = slope(expression, self._quantities[by])
        return self._slopes[expression, by]

    def _bend(self, a: str, b: str) -> Expr:
        """Q_ab."""
        return self._carried(a, b) - self._slope(self._adjoint.slopes[a], b)

    def _carried(self, a: str, b: str) -> Expr:
        total = ufl.zero()
        for name, rate in self._forms.rates.items():
            by_a, by_b = (int(z == name) + self._forms.dt * self._slope(rate, z) for z in (a, b))
            total += self.curvatures[name] * by_a * by_b
        total /= self._forms.dt
        return total + self._of_limits(a, b) if self._forms.limits else total

    def _of_limits(self, a: str, b: str) -> Expr:
        """A limit's stiffness also acts back through the kernels. A source goes on adding to a
        state for many steps, which a P with no cross terms does not see, and `persistence` does."""
        forms, total = self._forms, ufl.zero()
        for limit in forms.limits:
            total += limit.firmness * self._slope(limit.amount, a) * self._slope(limit.amount, b)
        for spillover, source in forms.sources.items():
            sent = self._reaches[spillover] ** 2 * self._slope(source, a) * self._slope(source, b)
            for name, rate in forms.rates.items():
                felt = self.curvatures[name] * slope(rate, forms.spillovers[spillover]) ** 2
                total += self._persistence * forms.dt * felt * sent
        return total

    def _force(self, name: str) -> Expr:
        """F."""
        forms, adjoint = self._forms, self._adjoint
        parts = [self._slope(term, name) for term in forms.terms.values()]
        parts += [self._slope(limit.charge, name) for limit in forms.limits]
        for state, rate in forms.rates.items():
            parts.append(adjoint.costates[state] * self._slope(rate, name))
        for spillover, source in forms.sources.items():
            parts.append(adjoint.returned[spillover] * self._slope(source, name))
        return sum(abs(part) for part in parts)

    def _inertia(self, control: str) -> Expr:
        per_span = self._forms.symbols.new(f"per span {control}", "scalar")
        return self._let(self._optimality.confined(control, self._force(control) * per_span))

    def _local_problems(self) -> dict[str, Local]:
        """Each control's problem is made independent of the others' by raising its curvature:
        2 Q_ab s_a s_b ≤ |c| (Q_aa s_a² + Q_bb s_b²), with c = Q_ab / √(Q_aa Q_bb)."""
        optimality, own = self._optimality, {}
        for name, inertia in self.inertia.items():
            direct = self._adjoint.curvatures.get(name, ufl.zero())
            if not is_zero(direct):
                direct = ufl.conditional(direct < 1e300, direct, _STEEPEST * inertia)
                direct = ufl.conditional(direct > 0, direct, 0)
            carried = self._carried(name, name)
            if name in optimality.held:
                carried *= self._forms.symbols.new(f"steps of {name}", "scalar")
            curvature = direct + carried + self._damping * inertia
            own[name] = self._let(optimality.confined(name, curvature) + _TINY)

        found = {}
        for name, now in self._forms.controls.items():
            shared = ufl.as_ufl(1.0)
            for other in own:
                is_alike = other != name and (other in optimality.held) == (name in optimality.held)
                if is_alike and not is_zero(mixed := self._bend(*sorted([name, other]))):
                    overlap = abs(mixed) / ufl.sqrt(own[name] * own[other])
                    overlap = ufl.conditional(overlap < 1, overlap, 1)
                    shared += optimality.confined(other, overlap)
            lower, upper = optimality.lower[name], optimality.upper[name]
            reach = self._reach * self._forms.own_ground
            found[name] = Local(
                value=now,
                gradient=self._let(optimality.gradient[name]),
                curvature=self._let(own[name] * shared),
                lower=self._let(lower + (1 - reach) * (now - lower)),
                upper=self._let(upper - (1 - reach) * (upper - now)),
            )
        return found


def reference(optimality: Optimality, stored: list[str]) -> dict[str, Expr]:
    """The point at which the next sweep backward expands, and the `kept` iterate.

    If the latest trial was accepted it is kept, and the reference lies beyond it by the momentum.
    If not, the reference is the iterate that was kept before.
    """
    forms = optimality.adjoint.forms
    accepted, momentum = (forms.symbols.new(n, "scalar") for n in ("is accepted", "the momentum"))
    latest = {**forms.states, **forms.controls, **{r: forms.spillovers[r] for r in stored}}
    found = {}
    for name, kept in forms.new(latest, "kept").items():
        found[f"kept {name}"] = now = ufl.conditional(accepted > 0, latest[name], kept)
        found[name] = now + momentum * (now - kept)
        if name in forms.controls:
            found[name] = clip(found[name], optimality.lower[name], optimality.upper[name])
    return found
