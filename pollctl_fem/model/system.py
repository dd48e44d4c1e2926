"""A model of one's own, in UFL."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pollctl_fem.errors import InputError
from pollctl_fem.scenario import documents
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.scenario import Scenario, build

Expr = Any
_TABLES = ("parameters", "states", "controls", "joint_bounds", "spillovers")


@dataclass(frozen=True, kw_only=True)
class Equations:
    """What `System.equations` returns. Each entry is a UFL expression, or a number.

    The objective is ∫∫ e^(−ρt) (Σ gains − Σ costs) + e^(−ρT) ∫ final.

    Args:
        rates: for each state, its change beside transport: x_t + ∇·(v x − d ∇x) + decay x = rate.
        gains: terms that are added to the payoff, by any names.
        costs: terms that are subtracted from it.
        final: the worth of the states at the horizon.
        sources: for each spillover, what a place sends.
    """

    rates: Mapping[str, Expr] = field(default_factory=dict)
    gains: Mapping[str, Expr] = field(default_factory=dict)
    costs: Mapping[str, Expr] = field(default_factory=dict)
    final: Expr = 0
    sources: Mapping[str, Expr] = field(default_factory=dict)


class System:
    """Subclass this to declare a model. The adjoint and the compiled loops follow from it.

    The attributes are the tables of a scenario file, without their formulas. They hold
    defaults, which a scenario can change by dotted key.

    Attributes:
        parameters: by name, a number or a field.
        states: by name, the `initial` field, and optionally a `diffusion`, a `velocity`, a `decay`
            and a `boundary`.
        controls: by name, the `bounds`, and optionally a `start` and a `region`.
        joint_bounds: by name, some `controls` whose sum is `at_most` a number.
        spillovers: by name, the `kernel`, or else the keys of a steady field.
    """

    parameters: Mapping[str, Any] = {}
    states: Mapping[str, Mapping[str, Any]] = {}
    controls: Mapping[str, Mapping[str, Any]] = {}
    joint_bounds: Mapping[str, Mapping[str, Any]] = {}
    spillovers: Mapping[str, Mapping[str, Any]] = {}

    def equations(self, *args: Any, **kwargs: Any) -> Equations:
        """Override this, with an argument for each quantity that the equations use.

        Args:
            kwargs: any of the declared names and `x`, `y` and `t`, each as a UFL coefficient.

        Returns:
            The rates, the payoff and the sources.
        """
        raise InputError(f"{type(self).__name__} has no equations. Give it that method.")

    def transport(self, state: str, trial: Expr, test: Expr, *args: Any, **kwargs: Any) -> Any:
        """Override this to move a state by a bilinear form of your own, beside what its keys say.

        Args:
            state: the name of the state.
            trial, test: its trial and test functions. `inner(grad(trial), grad(test)) * dx`
                is a diffusion of 1.
            kwargs: any of the parameters that do not use t, and `x` and `y`.

        Returns:
            A UFL form over `dx` and `ds`, which is used as it stands. Or None, for no such form.
        """
        return None

    def scenario(self, changes: Mapping[str, Any] | None = None) -> Scenario:
        """A scenario of this model, which carries the model along.

        Args:
            changes: the domain, the horizon and any other key, as `Scenario.replace` takes them.

        Returns:
            The scenario, for `solve`, `Functional` or a study.
        """
        if not isinstance(self, System):
            raise InputError("scenario() needs an instance, as in Lake().scenario(...).")
        return build(Scenario, documents.change(tables_of(self), changes or {}))

    def _totals(self, quantities: Mapping[str, Expr]) -> Mapping[str, Expr]:
        """Where the layout's totals find their integrands."""
        return quantities


def tables_of(system: System) -> documents.Document:
    """What the system declares, as a scenario file would."""
    tables = {name: getattr(system, name) for name in _TABLES}
    return {**tables, "needs": {"model": FromPython(type(system).__qualname__, system)}}
