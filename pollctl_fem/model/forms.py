"""The forms of one time step, for any model.

For each state x, with its rate G taken at the old time:

    (M + Δt K) x_new = M (x + Δt G) + Δt b

`dx` is the vertex rule, which lumps the mass M. model/transport.py has K and b. A kernel turns the
`emission` of each spillover into the coefficient of that name.
"""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from pollctl_fem.errors import InputError
from pollctl_fem.limits.penalties import Charge
from pollctl_fem.model import formulas, mistakes
from pollctl_fem.model.choice import Choice
from pollctl_fem.model.overflow import without_overflow
from pollctl_fem.model.symbols import Expr, Form, Kind, Symbols, element, fingerprint, names_in, ufl
from pollctl_fem.model.system import System
from pollctl_fem.model.transport import coordinates
from pollctl_fem.scenario import names
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.layout import FINAL

OWN_GROUND = "own ground"


class Forms:
    """A model's coefficients and equations, each table of them by name.

    `uniform` names the parameters and spillovers that are the same at every node. With zones,
    the payoff counts on the `own_ground` alone, which is all of it except for a player.
    """

    def __init__(
        self,
        choice: Choice,
        declaration: Declaration,
        uniform: Collection[str],
        symbols: Symbols,
        is_game: bool = False,
    ) -> None:
        self.is_game = is_game
        self.declaration, self.symbols, self._uniform = declaration, symbols, uniform
        self.dx, self.v = symbols.dx, symbols.v
        self.dt, self.t = symbols.new("time step", "scalar"), symbols.new("t", "scalar")
        self.rho = symbols.new("discount rate", "scalar")
        self.states = self.new(declaration.state_names)
        self.controls = self.new(declaration.control_names)
        self.parameters = self.new(declaration.parameters)
        self.spillovers = self.new(declaration.spillover_names)
        quantities = {**self.states, **self.controls, **self.parameters, **self.spillovers}
        quantities |= {**self.new(["x", "y"]), "t": self.t}

        self._system = system = choice.system(symbols)
        self.equations = equations = mistakes.equations_of(system, quantities, declaration)
        self.rates = {name: without_overflow(equations.rates[name]) for name in self.states}
        self.sources = {name: without_overflow(equations.sources[name]) for name in self.spillovers}
        self.discount = ufl.exp(-self.rho * self.t)
        self.own_ground = symbols.new(OWN_GROUND, "field") if declaration.zones else ufl.as_ufl(1)
        self.terms = {}  # discounted, like the final payoff
        for name, term in {**equations.gains, **equations.costs}.items():
            self.terms[name] = self.own_ground * self.discount * without_overflow(term)
        self.final = self.own_ground * self.discount * without_overflow(equations.final)

        amounts = formulas.limited(choice.scenario, declaration, quantities, symbols)
        self.limits = [
            Charge(limit, without_overflow(amounts[limit.name]), declaration, symbols)
            for limit in declaration.limits
        ]

        signs = dict.fromkeys(equations.gains, 1) | dict.fromkeys(equations.costs, -1)
        self.layout = replace(declaration.layout, terms=signs | {FINAL: 1})
        integrands = system._totals(quantities)
        self.totals = {name: integrands[name] for name in self.layout.totals}

    def new(
        self, quantities: Collection[str], role: str = "", kind: Kind = "field"
    ) -> dict[str, Expr]:
        """A symbol for each quantity, or for some `role` of it, such as its costate."""
        found = {}
        for name in quantities:
            own_kind: Kind = "scalar" if name in self._uniform else kind
            found[name] = self.symbols.new(f"{role} {name}".strip(), own_kind)
        return found

    def payoff(self) -> Expr:
        """e^(−ρt) (Σ gains − Σ costs), less what the limits charge."""
        total = ufl.zero()
        for name, term in self.terms.items():
            total += self.layout.terms[name] * term
        return total - sum(limit.charge for limit in self.limits)

    def closing(self) -> Expr:
        """The final payoff, less what the limits charge at the horizon."""
        return self.final - sum(self.dt * one.charge for one in self.limits if one.is_on_states)

    def step(self, state: str) -> Form:
        """The right-hand side of a step forward."""
        return (self.states[state] + self.dt * self.rates[state]) * self.v * self.dx

    def emission(self, spillover: str) -> Form:
        return self.sources[spillover] * self.v * self.dx

    def by_key(self) -> Mapping[str, Expr]:
        """Each of the equations, under the key that a scenario file would give it."""
        equations = self.equations
        found = {names.source_key(name): equations.sources[name] for name in self.spillovers}
        found |= {names.rate_key(name): equations.rates[name] for name in self.states}
        found |= {f"payoff.gains.{name}": term for name, term in equations.gains.items()}
        found |= {f"payoff.costs.{name}": term for name, term in equations.costs.items()}
        return found | {"payoff.final": equations.final}

    def uses(self) -> names.Uses:
        return {key: names_in(expression) for key, expression in self.by_key().items()}

    def fingerprint(self) -> str:
        """Equal for models with equal equations, whatever their classes are called."""
        named = sorted(self.by_key().items(), key=lambda item: item[0])
        return fingerprint([*named, *((signature, 0) for signature in self._own_transport())])

    def _own_transport(self) -> list[str]:
        """The signature of each form that the system gives, in each dimension where it can."""
        if type(self._system).transport is System.transport:
            return []
        found = []
        for cell, dim in (("interval", 1), ("triangle", 2)):
            space = ufl.FunctionSpace(ufl.Mesh(element(cell, (dim,))), element(cell))
            given = {name: ufl.Coefficient(space) for name in self.parameters}
            given |= coordinates(space.ufl_domain(), dim)
            trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
            for state in self.states:
                with contextlib.suppress(InputError):  # which the problem's own mesh will raise
                    if form := mistakes.transport_of(self._system, state, trial, test, given):
                        used = [
                            name for name in self.parameters if given[name] in form.coefficients()
                        ]
                        found.append(f"{state} {used} {form.signature()}")
        return found


def mass(v: Expr, dx: Any) -> Form:
    """The diagonal of the lumped mass matrix."""
    return v * dx
