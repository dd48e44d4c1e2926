"""The paper's tables of a scenario, and the quantities that they declare.

The defaults are its case 3. Its equations are in model/paper.py.
"""

from dataclasses import replace
from operator import attrgetter
from typing import Any

from pydantic import field_validator

from pollctl_fem.errors import InputError
from pollctl_fem.scenario import schema, transport
from pollctl_fem.scenario.basics import NonNegative, Number, Table
from pollctl_fem.scenario.declaration import (
    Control,
    Declaration,
    JointBound,
    State,
)
from pollctl_fem.scenario.layout import FINAL, Layout
from pollctl_fem.scenario.schema import key
from pollctl_fem.scenario.settings import Setting
from pollctl_fem.scenario.values import Region, SpaceField, SpaceTimeField

# Each coefficient of the equations, and the key that gives its value.
NUMBERS = {
    "delta1": "capital.depreciation",
    "alpha1": "production.alpha1",
    "alpha2": "production.alpha2",
    "gamma": "production.gamma",
    "chi": "production.damage",
    "delta2": "pollution.decay",
    "theta": "pollution.emission",
    "beta0": "objective.pollution_cost",
    "beta1": "objective.tax_cost",
    "beta2": "objective.abatement_cost",
    "rho": "objective.discount",
    "sigma": "objective.salvage",
}
# The keys whose defaults suit a square of side 2, with the largest coordinate that they bear.
_WITH_LENGTHS = {
    "capital.initial": 20,
    "capital.diffusion": 20,
    "pollution.initial": 5,
    "pollution.diffusion": 20,
    "pollution.kernel": 20,
}


class Capital(Table):
    initial: SpaceField = key("0.1*exp(-((x-0.5)**2+(y-0.5)**2)/0.1)", "k0: a field")
    diffusion: SpaceField = key(1.0, "d1: a field")
    velocity: transport.Velocity | None = key(None, transport.VELOCITY)
    boundary: transport.Boundary | None = key(None, transport.BOUNDARY)
    depreciation: SpaceTimeField = key(0.05, "δ1: a field, may use t")
    technology: SpaceTimeField = key(1.0, "A: a field, may use t")


class Production(Table):
    alpha1: SpaceTimeField = key(0.7, "α1 in f(r) = α1 r^γ / (1 + α2 r^γ); all four are fields")
    alpha2: SpaceTimeField = key(1.0, "α2")
    gamma: SpaceTimeField = key(4.0, "γ, at least 1")
    damage: SpaceTimeField = key(1.0, "χ in g(p) = 1 + χ p²")

    @field_validator("gamma")
    @classmethod
    def _at_least_one(cls, gamma: Any) -> Any:
        if isinstance(gamma, float) and gamma < 1:
            raise InputError(f"must be at least 1, not {gamma:g}.")
        return gamma


class Pollution(Table):
    initial: SpaceField = key("exp(x+y)", "p0: a field")
    diffusion: SpaceField = key(1.0, "d2: a field")
    velocity: transport.Velocity | None = key(None, transport.VELOCITY)
    boundary: transport.Boundary | None = key(None, transport.BOUNDARY)
    decay: SpaceTimeField = key(0.03, "δ2: a field, may use t")
    emission: SpaceTimeField = key(2.0, "θ: a field, may use t")
    source: SpaceTimeField | None = key(
        None, "emissions from outside the model: a field, may use t"
    )
    kernel: transport.Kernel = key(0.3, transport.KERNEL)
    kernel_tolerance: Number = key(1e-8, "relative error of a compressed φ", ge=1e-13, le=0.1)


class Policy(Table):
    region: Region = key("all", 'ω: "all", "none", or a condition such as "x^2+y^2 < 0.49"')
    saving: Number = key(0.6, "s, in (0, 1]: c + τ ≤ 1 − s", gt=0, le=1)
    max_abatement: NonNegative = key(0.5, "L: ξ ≤ L")
    consumption: SpaceTimeField = key(0.0, "starting c: a field, may use t")
    tax: SpaceTimeField = key(0.0, "starting τ, inside the region")
    abatement: SpaceTimeField = key(0.0, "starting ξ, inside the region")


class Objective(schema.Objective):
    pollution_cost: SpaceTimeField = key(1.0, "β0: a field, may use t")
    tax_cost: SpaceTimeField = key(1.0, "β1: a field, may use t")
    abatement_cost: SpaceTimeField = key(1.0, "β2: a field, may use t")
    salvage: SpaceTimeField = key(0.0, "σ, the worth of capital left at T: a field")


TABLES: dict[str, type[Table]] = {
    "capital": Capital,
    "production": Production,
    "pollution": Pollution,
    "policy": Policy,
}


def declare(scenario: Any) -> Declaration:
    """Two states, three controls with c + τ ≤ 1 − s, and the emissions that a place receives."""

    def setting(dotted: str) -> Setting:
        return Setting(dotted, attrgetter(dotted)(scenario), signed=False)

    zero, one, everywhere = Setting("", 0.0), Setting("", 1.0), Setting("", None)
    region = setting("policy.region")
    spendable = Setting("policy.saving", 1 - scenario.policy.saving, complement=True)
    abatable = setting("policy.max_abatement")
    parameters = {name: setting(dotted) for name, dotted in NUMBERS.items()}
    parameters["gamma"] = replace(parameters["gamma"], least=1.0)
    parameters["A"] = setting("capital.technology")
    if scenario.pollution.source is not None:
        parameters["source"] = setting("pollution.source")

    def state(name: str, table: str, *losses: Setting) -> State:
        moves = transport.declare({table: getattr(scenario, table)}, False, {}, has_decay=False)
        return State(name, setting(f"{table}.initial"), moves, losses)

    kernel, tolerance = scenario.pollution.kernel, scenario.pollution.kernel_tolerance
    received = transport.spillover("received", "pollution.kernel", kernel, tolerance, {})
    shown = layout(scenario.policy.saving, scenario.policy.max_abatement)
    return Declaration(
        states=[
            state("k", "capital", parameters["delta1"], spendable),
            state("p", "pollution", parameters["delta2"], abatable),
        ],
        controls=[
            Control("c", zero, one, setting("policy.consumption"), everywhere),
            Control("tau", zero, one, setting("policy.tax"), region),
            Control("xi", zero, abatable, setting("policy.abatement"), region),
        ],
        parameters=parameters,
        joint_bounds=[JointBound(("c", "tau"), spendable)],
        spillovers=[received],
        discount=setting("objective.discount"),
        layout=replace(shown, spillovers=[received.name] if received.weather else []),
    )


def misfits(
    scenario: Any, reach: float, diameter: float, area: float, has_own_kernel: bool
) -> tuple[list[str], list[str]]:
    """Warnings and notes on values that do not suit a domain whose coordinates have this reach."""
    kept = []
    for dotted, most in _WITH_LENGTHS.items():
        table, name = dotted.split(".")
        is_default = attrgetter(dotted)(scenario) == TABLES[table].model_fields[name].default
        if is_default and (reach > most or diameter < 0.1):
            kept.append(dotted)
    kernel, warnings = scenario.pollution.kernel, []
    if has_own_kernel:
        kept = [dotted for dotted in kept if dotted != "pollution.kernel"]
    elif isinstance(kernel, float) and kernel * area > 1000 and "pollution.kernel" not in kept:
        warnings.append(
            f"pollution.kernel = {kernel:g} is per unit of area, so here it multiplies each "
            f"emission by {kernel * area:.3g}. The paper's 1.2 would be {1.2 / area:.3g}"
        )
    if not kept:
        return warnings, []
    text = (
        f"the domain is {diameter:.3g} across, with coordinates up to {reach:.3g}, but some values "
        f"are those of the paper's square of side 2. Rescale these: {', '.join(kept)}"
    )
    # A diffusion of 1 may be meant, in any unit.
    if all(dotted.endswith("diffusion") for dotted in kept):
        return warnings, [text]
    return [*warnings, text], []


def layout(saving: float, max_abatement: float) -> Layout:
    return Layout(
        states=["k", "p"],
        controls=["c", "tau", "xi"],
        terms={"consumption": 1, "pollution": -1, "tax": -1, "abatement": -1, FINAL: 1},
        bounds={"c": [0, 1 - saving], "tau": [0, 1 - saving], "xi": [0, max_abatement]},
        totals={
            "capital": "k",
            "pollution": "p",
            "consumption": "c k",
            "tax": "τ k",
            "abatement": "ξ p",
        },
        compared=["consumption", "pollution"],
        events={"c": "peaks", "tau": "ends", "xi": "ends"},
        nouns={
            "k": "capital",
            "p": "pollution",
            "c": "consumption",
            "tau": "tax",
            "xi": "abatement",
        },
        letters={"tau": "τ", "xi": "ξ"},
    )


def layout_of_format_1(tables: dict[str, Any]) -> Layout:
    """Runs of format version 1 are all of this model, and do not record their layout."""
    policy = tables.get("policy", {})
    return layout(policy.get("saving", 1), policy.get("max_abatement", 0))
