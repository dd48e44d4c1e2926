"""The tables with which a scenario declares a model of its own."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from pollctl_fem.errors import InputError, suggest
from pollctl_fem.scenario import declaration, names, transport
from pollctl_fem.scenario.basics import Number, Table, as_number
from pollctl_fem.scenario.declaration import Declaration, Setting
from pollctl_fem.scenario.layout import Layout
from pollctl_fem.scenario.schema import key
from pollctl_fem.scenario.values import (
    Kernel,
    Region,
    SignedSpaceField,
    SignedSpaceTimeField,
    SpaceField,
    plain_number,
)

TABLES = ("parameters", "definitions", "states", "controls", "joint_bounds", "spillovers", "payoff")


def _formula(value: Any) -> float | str:
    """Its names are checked later, once all are known."""
    if isinstance(value, str):
        return value
    return plain_number(value, "a number, or an expression in quotes; write UFL in a pc.System")


Formula = Annotated[float | str, BeforeValidator(_formula)]
Bound = Annotated[float, Field(allow_inf_nan=True), BeforeValidator(as_number)]


class State(Table):
    initial: SignedSpaceField = key(..., "a field")
    diffusion: SpaceField = key(0.0, "d: a field")
    velocity: transport.Velocity | None = key(None, transport.VELOCITY)
    boundary: transport.Boundary | None = key(None, transport.BOUNDARY)
    rate: Formula | None = key(None, "the state's change, beside its transport")


class Control(Table):
    bounds: tuple[Bound, Bound] = key(..., "the least and the most; either may be inf or -inf")
    start: SignedSpaceTimeField | None = key(None, "a field, may use t")
    region: Region | None = key(None, "outside it the control is 0")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        lower, upper = self.bounds
        if math.isnan(upper - lower):
            raise InputError(f"its bounds are {lower:g} and {upper:g}. Write two, as in [0, inf].")
        if lower > upper:
            raise InputError(
                f"its bounds are crossed: {lower:g} is above {upper:g}. Write the lower one first."
            )
        return self


class JointBound(Table):
    controls: tuple[str, ...] = key(..., "their sum is bounded")
    at_most: Number = key(..., "the bound")


class Spillover(Table):
    source: Formula | None = key(None, "what each place sends")
    kernel: Kernel = key(..., 'φ: a number, "local", or an expression in x, y and source xs, ys')
    kernel_tolerance: Number = key(1e-8, "relative error of a compressed φ", ge=1e-13, le=0.1)


class Payoff(Table):
    gains: dict[str, Formula] = Field(default_factory=dict, description="added, by name")
    costs: dict[str, Formula] = Field(default_factory=dict, description="subtracted, by name")
    final: Formula = key(0.0, "the worth of the states at T")


def declare(scenario: Any) -> Declaration:
    """The quantities of a scenario with `[states]`."""

    def setting(table: str, name: str, key: str) -> Setting:
        return Setting(f"{table}.{name}.{key}", getattr(getattr(scenario, table)[name], key))

    states, controls, joint_bounds, spillovers = [], [], [], []
    for name, state in scenario.states.items():
        moves = transport.declare(state, f"states.{name}", signed=True)
        states.append(declaration.State(name, setting("states", name, "initial"), moves))
    for name, control in scenario.controls.items():
        lower, upper = (Setting(f"controls.{name}.bounds.{i}", control.bounds[i]) for i in (0, 1))
        start, region = setting("controls", name, "start"), setting("controls", name, "region")
        controls.append(declaration.Control(name, lower, upper, start, region))
    for name, bound in scenario.joint_bounds.items():
        at_most = setting("joint_bounds", name, "at_most")
        joint_bounds.append(declaration.JointBound(bound.controls, at_most))
    for name, spillover in scenario.spillovers.items():
        kernel = setting("spillovers", name, "kernel")
        spillovers.append(declaration.Spillover(name, kernel, spillover.kernel_tolerance))
    parameters = {}
    for name, value in scenario.parameters.items():
        parameters[name] = Setting(f"parameters.{name}", value)
    return Declaration(
        states=states,
        controls=controls,
        parameters=parameters,
        joint_bounds=joint_bounds,
        spillovers=spillovers,
        discount=Setting("objective.discount", scenario.objective.discount),
        layout=_layout(scenario),
    )


def _layout(scenario: Any) -> Layout:
    """The terms are left to the equations, which a `System` may supply."""
    bounds = {name: list(control.bounds) for name, control in scenario.controls.items()}
    for bound in scenario.joint_bounds.values():
        room = bound.at_most - sum(bounds[name][0] for name in bound.controls)
        for name in bound.controls:
            if room < math.inf:
                bounds[name][1] = min(bounds[name][1], bounds[name][0] + room)
    states, controls = list(scenario.states), list(scenario.controls)
    return Layout(
        states=states,
        controls=controls,
        terms={},
        bounds=bounds,
        totals={name: name for name in (*states, *controls)},
        compared=[controls[0], *states, *controls[1:]],
        events={name: "ends" if 0 in bounds[name] else "peaks" for name in controls},
    )


def require_sound(scenario: Any) -> None:
    """Refuse tables that are each sound, but do not fit together."""
    for table, example in (("states", "[states.P]"), ("controls", "[controls.u]")):
        if not getattr(scenario, table):
            raise InputError(f"the model has no {table}. Add one, as in {example}.")
    names.require_distinct(scenario)
    _require_joint_bounds(scenario.joint_bounds, scenario.controls)
    if scenario.needs.model is None:
        names.require_term_names(scenario.payoff.gains, scenario.payoff.costs)
        names.require_use(declare(scenario), names.uses(scenario))


def _require_joint_bounds(bounds: dict[str, JointBound], controls: dict[str, Control]) -> None:
    taken: dict[str, str] = {}
    for name, bound in bounds.items():
        here = f"joint_bounds.{name}"
        if len(bound.controls) < 2:
            raise InputError(f"{here}.controls needs two or more. Give one control its bounds.")
        least = 0.0
        for control in bound.controls:
            if control not in controls:
                raise InputError(f"{here}: {control!r} is no control. {suggest(control, controls)}")
            if control in taken:
                raise InputError(
                    f"{here}: {control!r} is already in {taken[control]}. A control can be in "
                    "one joint bound, once."
                )
            taken[control] = here
            lower = controls[control].bounds[0]
            least += lower if controls[control].region is None else max(lower, 0)
        if least > bound.at_most + 1e-15 * abs(least):
            raise InputError(
                f"{here}: the bounds are crossed: {' + '.join(bound.controls)} is at least "
                f"{least:g}, and at_most is {bound.at_most:g}. Raise it, or lower their bounds."
            )
