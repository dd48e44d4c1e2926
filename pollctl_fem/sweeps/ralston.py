"""A step of order 2: Ralston's (1962) method for the reactions, and an L-stable diagonally implicit
one for the transport.

With γ = 1 − 1/√2, and S the solve with M + γΔt K:

    r = x + γΔt G(x)        x₁ = S r        X = x + 2 (x₁ − x) / 3γ
    x_new = S (x + Δt (G(x) + 3 G(X)) / 4 + (1 − γ)/γ (x₁ − r))        I += Δt ∫ (ℓ(x) + 3 ℓ(X)) / 4

So x₁ is a step of Euler's, of length γΔt, and X continues it to two thirds of the step. Data that
depend on t are read in the step's middle, so a switch on its end is never straddled.

For a linear G this is ARS(2,2,2) of Ascher, Ruuth and Spiteri (1997), which takes G at x and x₁,
with the weight −1/√2 at x. That would reward an optimiser for ln k → −∞, and for crossing a kink.
The midpoint rule has no such weight, but is blind to a state that zigzags, and so lets a control
chatter. Ralston's weights are positive, and integrate the square of a zigzag exactly.
"""

import math

from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import Expr, Symbol, field, substitute, ufl
from pollctl_fem.sweeps.links import (
    Exchange,
    Link,
    received_of_one,
    spillover_symbols,
    spillovers_at,
)
from pollctl_fem.sweeps.scheme import DT, Point, Scheme

GAMMA = 1 - 1 / math.sqrt(2)
_FIRST = "first"  # the role of the spillovers at the step's start


class Ralston(Scheme):
    order, abscissa, solve_weights = 2, 0.5, (1 - GAMMA, GAMMA)

    def points(self, forms: Forms) -> list[Point]:
        return [(1 / 4, self._at_start(forms)), (3 / 4, self._at_two_thirds(forms))]

    def exchanges(self, forms: Forms) -> list[Exchange]:
        prediction = {}
        for state in forms.states:
            link = self._prediction(forms, state)
            prediction[link.received.name] = link
        _, later = self.stages(forms)[-1]
        first = spillovers_at(forms, self.data_within(forms), role=_FIRST)
        return [*first, prediction, *spillovers_at(forms, later)]

    def increment(self, forms: Forms, state: str) -> Expr:
        link = self._prediction(forms, state)
        transported = (1 - GAMMA) / GAMMA / DT * (link.received - link.source)
        return super().increment(forms, state) + transported

    def worth_of_source(self, costates: Floats, of_predicted: Floats) -> Floats:
        return GAMMA * (costates + self.dt * of_predicted)

    def amplification(self, z: complex) -> complex:
        return 1 + z + z**2 / 2

    def _at_start(self, forms: Forms) -> dict[Symbol, Expr]:
        return self.data_within(forms) | spillover_symbols(forms, _FIRST)

    def _prediction(self, forms: Forms, state: str) -> Link:
        """From r to x₁."""
        r = forms.states[state] + GAMMA * DT * substitute(forms.rates[state], self._at_start(forms))
        return Link(_predicted(state), r, f"the rate of {state}")

    def _at_two_thirds(self, forms: Forms) -> dict[Symbol, Expr]:
        values = self.data_within(forms)
        for state in forms.declaration.states:
            x, first = forms.states[state.name], _predicted(state.name)
            values[x] = x + 2 / (3 * GAMMA) * (first - x)
            if any(border.value for border in state.transport.borders):
                # A fixed node leaps from its initial value to the border's, and stays there.
                is_free = abs(received_of_one(first)) > 0
                values[x] = ufl.conditional(is_free, values[x], first)
        return values


def _predicted(state: str) -> Symbol:
    return field(f"predicted {state}")
