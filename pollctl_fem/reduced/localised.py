"""A step with two solves, as one node sees it.

The first solve gives x₁ = S r, and all of the payoff may depend on the node's controls through it.
To reduced/expansion.py a link is a given number, which would hide that. So split S into ω, which
acts at the node, and the rest:

    x₁ = ω r + d        returned = ω ∂H/∂x₁ + e

Here ω = Sᵀ1, which is 1 within closed borders and 0 at a fixed node. A link that receives d and
returns e gives the same values and the same gradient, and leaves the curvature in sight.
"""

from dataclasses import replace

from pollctl_fem.model.symbols import Expr, Symbol, field, substitute
from pollctl_fem.sweeps.adjoint import Adjoint, finite
from pollctl_fem.sweeps.discrete import DiscreteModel, Term
from pollctl_fem.sweeps.links import Exchange


class Localised:
    """`model` is in terms of d and e, and `rests` gives those from the sweeps' own arrays."""

    def __init__(self, whole: DiscreteModel) -> None:
        self.rests: dict[Symbol, Expr] = {}
        self._values: dict[Symbol, Expr] = {}
        returned, derivatives = dict(whole.returned), whole.derived(Adjoint).derivatives
        for name in whole.predicted:
            link, share = whole.links[name], whole.received_of_one[name]
            d, e = field(f"rest of {name}"), field(f"rest of returned {name}")
            self._values[link.received], returned[name] = share * link.source + d, e
            self.rests[d] = link.received - share * link.source
            self.rests[e] = whole.returned[name] - share * finite(derivatives[name])

        self.model = replace(
            whole,
            increments={name: self(increment) for name, increment in whole.increments.items()},
            running=[self._term(term) for term in whole.running],
            exchanges=[self._exchange(exchange) for exchange in whole.exchanges],
            returned=returned,
        )

    def __call__(self, expression: Expr) -> Expr:
        return substitute(expression, self._values)

    def _exchange(self, exchange: Exchange) -> Exchange:
        return {name: replace(link, source=self(link.source)) for name, link in exchange.items()}

    def _term(self, term: Term) -> Term:
        return replace(term, integrand=self(term.integrand))
