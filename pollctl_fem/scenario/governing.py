"""The tables of what a government can enact: zones, rules on the controls, and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from pollctl_fem.errors import InputError, listing, suggest
from pollctl_fem.scenario import declaration, names
from pollctl_fem.scenario.basics import Number, Positive, Table
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.files import File, Filter, Name
from pollctl_fem.scenario.layout import price_name
from pollctl_fem.scenario.schema import Pair, key
from pollctl_fem.scenario.settings import Setting
from pollctl_fem.scenario.values import Region, number_or_formula


class Zones(Table):
    shape: File | None = key(None, "polygons, with a zone for each value of `by`")
    by: str | None = key(None, "the property that names a polygon's zone")
    where: Filter | None = key(None, "picks the polygons by property")
    crs: str | None = key(None, "of the polygons' coordinates")
    layer: Name | None = key(None, "of the polygons' file, if it has several")
    groups: bool | None = key(None, "or a zone for each physical group of the mesh")
    named: dict[str, Region] | None = key(None, "a region for each name, after those above")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shape and self.groups:
            raise InputError("has both shape and groups. Keep one.")
        if not (self.shape or self.groups or self.named):
            raise InputError(
                'needs named, shape or groups, as in named = { west = "x < 0", east = "x >= 0" }.'
            )
        if self.shape and self.by is None:
            raise InputError('shape needs `by`, the property that names a zone, as in by = "NAME".')
        for name in ("by", "where", "crs", "layer"):
            if getattr(self, name) is not None and not self.shape:
                raise InputError(f"{name} applies to a shape, and there is none. Remove it.")
        return self


class Rule(Table):
    uniform: Literal["zones", "everywhere"] | None = key(None, '"zones" or "everywhere"')
    period: Positive | None = key(None, "the control changes only at multiples of this")
    fixed: bool = key(False, "it keeps its starting value")


Bound = Annotated[float | str, number_or_formula("t")]


class Limit(Table):
    of: str = key(..., "a formula in the model's quantities")
    weight: str | None = key(None, "makes the integral over space a weighted mean")
    over: Literal["each point", "each zone", "space", "space and time"] = key(
        ..., '"each point", "each zone" or "space" at each time, or "space and time"'
    )
    at_most: Bound | None = key(None, "a number, or an expression in t")
    at_least: Bound | None = key(None, "or a floor")
    region: Region | None = key(None, "where it applies")
    during: Pair | None = key(None, "from when to when")
    tolerance: Number = key(1e-4, "relative to the limit's size", ge=1e-8, le=0.1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("needs either at_most or at_least. For both, write two limits.")
        if self.over == "each point" and self.weight is not None:
            raise InputError('a limit at "each point" takes no mean. Remove its weight.')
        if self.during and self.during[0] > self.during[1]:
            raise InputError("during must run from an earlier time to a later one.")
        if self.region == "none":
            raise InputError('its region is "none", where it limits nothing. Remove the limit.')
        return self


TABLES: dict[str, type[Table]] = {"zones": Zones, "rules.NAME": Rule, "limits.NAME": Limit}


def added_to(model: Declaration, scenario: Any) -> Declaration:
    """The declaration of the scenario's model, with its zones, rules and limits."""
    rules = {}
    for name, rule in (scenario.rules or {}).items():
        if name not in model.control_names:
            raise InputError(
                f"rules.{name}: {name!r} is no control. {_suggest_control(name, model)}"
            )
        if rule.uniform == "zones" and scenario.zones is None:
            raise InputError(
                f'rules.{name}.uniform = "zones" needs [zones]. Add that, or write "everywhere".'
            )
        steps = _steps_in(rule.period, scenario, f"rules.{name}.period")
        if (found := declaration.Rule(rule.uniform, steps, rule.fixed)) != declaration.FREE:
            rules[name] = found
    parameters = {name: model.parameters[name] for name in scenario.parameters or ()}
    limits = [_limit(name, one, parameters) for name, one in (scenario.limits or {}).items()]
    prices = [price_name(limit.name) for limit in limits if limit.over == "each point"]
    layout = replace(model.layout, prices=prices)
    return replace(model, zones=scenario.zones, rules=rules, limits=limits, layout=layout)


def _suggest_control(name: str, model: Declaration) -> str:
    for control in model.control_names:
        if name in (model.layout.nouns.get(control), model.layout.letters.get(control)):
            return f"Did you mean {control!r}?"
    return suggest(name, model.control_names)


def periods_of(scenario: Any) -> list[float]:
    return [rule.period for rule in (scenario.rules or {}).values() if rule.period]


def _steps_in(period: float | None, scenario: Any, key: str) -> int:
    if period is None:
        return 1
    step = scenario.time.step
    ratio = min(period / step, 1e9)
    if abs(ratio - round(ratio)) > 1e-9 * ratio:
        raise InputError(
            f"{key} = {period:g} must be a multiple of time.step = {step:g}. Try "
            f"{max(round(ratio), 1) * step:.12g}, or step = "
            f"{scenario.time.fitting_step(step, periods_of(scenario)):.12g}."
        )
    return round(ratio)


def _limit(name: str, limit: Limit, parameters: Mapping[str, Setting]) -> declaration.Limit:
    side, of = "at_most" if limit.at_least is None else "at_least", limit.of
    bound = Setting(f"limits.{name}.{side}", getattr(limit, side)).using(parameters)
    if limit.over == "space and time" and not bound.is_number:
        raise InputError(
            f'limits.{name}: a limit over "space and time" is one number, which cannot use t, or '
            "a parameter that is a field."
        )
    if not bound.is_uniform and limit.over != "each point":
        raise InputError(
            f"{bound.key} varies in space, and the limit is on an integral. Move that field into "
            '`of`, or write over = "each point".'
        )
    if not bound.is_uniform:
        of, bound = f"({of}) - ({bound.value})", Setting("", 0.0)
    return declaration.Limit(
        name=name,
        of=of,
        weight=limit.weight,
        over=limit.over,
        sign=1 if side == "at_most" else -1,
        bound=bound,
        region=Setting(f"limits.{name}.region", limit.region),
        during=limit.during,
        tolerance=limit.tolerance,
    )


def require_sound(model: Declaration, scenario: Any) -> None:
    """Refuse rules and limits that do not fit the rest of the scenario."""
    if scenario.optimizer.method == "paper" and (model.rules or model.limits):
        raise InputError('the paper\'s algorithm knows no rules or limits. Use method = "auto".')
    for block in model.blocks:
        _require_separable(model, [model.controls[row] for row in block.rows])
    fields = [*model.state_names, *model.control_names]
    columns = ["zone", "t_start", "t_end", "payoff", *(f"total_{x}" for x in model.state_names)]
    if scenario.zones and (taken := set(fields).intersection(columns)):
        raise InputError(f"with [zones], the results have a column {min(taken)!r}. Rename yours.")
    for limit in model.limits:
        names.require_word("limits", limit.name)
        if price_name(limit.name) in fields or f"limit_{limit.name}" in fields:
            raise InputError(f"limits.{limit.name}: its results would hide a field. Rename it.")
        if limit.over == "each zone" and scenario.zones is None:
            raise InputError(f'limits.{limit.name}.over = "each zone" needs [zones]. Add them.')
        if limit.during and limit.during[0] > scenario.time.last:
            raise InputError(
                f"limits.{limit.name}.during begins after time.horizon, at which t is "
                f"{scenario.time.last:g}. Raise that, or set time.start."
            )
        is_endless = scenario.time.infinite and limit.over == "space and time"
        if is_endless and not (limit.during and limit.during[1] <= scenario.time.last):
            raise InputError(
                f"limits.{limit.name} sums over an infinite horizon. Give it a `during` that ends "
                "by time.horizon."
            )


def _require_separable(model: Declaration, controls: Sequence[declaration.Control]) -> None:
    """rules/blocks.py splits a joint bound between two kinds of control."""
    rules = [model.rule(control.name) for control in controls]
    kinds = {"fixed" if rule.fixed else rule for rule in rules}
    if len(controls) == 1 or all(rule == declaration.FREE or rule.fixed for rule in rules):
        return
    subject = f"{listing(control.name for control in controls)} share a joint bound"
    periods = [rule.steps for rule in rules if not rule.fixed]
    if len(kinds) > 2:
        raise InputError(
            f"{subject}, which allows two kinds of rule, and having none is one kind. Give some of "
            "them the same rule."
        )
    if len(kinds - {"fixed"}) > 1 and any(control.has_varying_bounds for control in controls):
        raise InputError(f"{subject}, so with bounds that vary they need the same rule.")
    if max(periods) % min(periods):
        raise InputError(f"{subject}, so one of their periods must be a multiple of the other.")
    regional = [control for control in controls if control.region.value not in (None, "all")]
    is_mixed = len(controls) > 2 and 0 < len(regional) < len(controls)
    if is_mixed or any(one.region.value != regional[0].region.value for one in regional):
        raise InputError(f"{subject}, so under rules they need the same region. Give them one.")
    if any(control.numeric_bounds[0] < 0 for control in regional):
        raise InputError(
            f"{subject}, so under rules one that has a region needs a lower bound of at least 0."
        )
