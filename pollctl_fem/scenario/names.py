"""The names of a declared model: which are allowed, and which formula uses which."""

import graphlib
from collections.abc import Collection, Mapping
from typing import Any

from pollctl_fem.errors import InputError, listing
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.expressions import FUNCTIONS, WORDS, Expression, plainly
from pollctl_fem.scenario.layout import FINAL, costate_name
from pollctl_fem.scenario.values import SPACE_TIME

Uses = Mapping[str, Collection[str]]  # the declared quantities in each formula, by its key

_NAMED = ("states", "controls", "parameters", "spillovers", "definitions")
# What stands beside the fields in ParaView and xarray, and beside the terms in our tables.
_BESIDE_FIELDS = ("region", "time", "node", "weights")
_BESIDE_TERMS = (
    "iteration",
    "objective",
    "gap",
    "sweeps",
    "start",
    "status",
    "message",
    "run",
    "budget",
    "share",
    FINAL,
)


def require_distinct(scenario: Any) -> None:
    """Refuse a name that is malformed, or that means something else already."""
    taken = dict.fromkeys(SPACE_TIME, "a coordinate")
    taken |= dict.fromkeys(FUNCTIONS, "a function") | dict.fromkeys(WORDS, "an operator")
    in_results = dict.fromkeys(_BESIDE_FIELDS, "a part of the results")
    for state in scenario.states:
        in_results[costate_name(state)] = f"the costate of {state}"
    for table in _NAMED:
        for name in getattr(scenario, table):
            require_word(table, name)
            other = taken.get(name)
            if table in ("states", "controls"):
                other = other or in_results.get(name)
            if other:
                raise InputError(f"{table}.{name}: that is the name of {other}. Choose another.")
            taken[name] = f"{table}.{name}"
    for name in scenario.joint_bounds:
        require_word("joint_bounds", name)


def require_term_names(gains: Collection[str], costs: Collection[str]) -> None:
    for table, terms in (("payoff.gains", gains), ("payoff.costs", costs)):
        for name in terms:
            require_word(table, name)
            if name in _BESIDE_TERMS or name.startswith("total_"):
                raise InputError(
                    f"{table}.{name}: the results have a column of such a name. Choose another."
                )
    for name in gains:
        if name in costs:
            raise InputError(f"payoff: {name!r} is both a gain and a cost. Rename one.")


def require_word(table: str, name: Any) -> None:
    is_word = isinstance(name, str) and name.isidentifier() and name.replace("_", "").isalnum()
    if not is_word or name.startswith("_") or plainly(name) != name:
        raise InputError(
            f"{table}: {name!r} cannot be a name. Use letters, digits and underscores, and start "
            "with a letter."
        )


def formulas(scenario: Any) -> dict[str, Expression]:
    """Each formula by its key. The definitions come first, each after those that it uses."""
    variables = list(SPACE_TIME)
    for table in _NAMED:
        variables += getattr(scenario, table)

    def read(key: str, text: float | str | None) -> Expression:
        if text is None:
            raise InputError(f"{key} is missing. Add it.")
        try:
            return Expression(str(text), variables)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    definitions = {}
    for name, text in scenario.definitions.items():
        definitions[name] = read(f"definitions.{name}", text)
    texts = {}
    for name, spillover in scenario.spillovers.items():
        texts[source_key(name)] = spillover.source
    for name, state in scenario.states.items():
        texts[rate_key(name)] = state.rate
    for table in ("gains", "costs"):
        for name, text in getattr(scenario.payoff, table).items():
            texts[f"payoff.{table}.{name}"] = text
    texts["payoff.final"] = scenario.payoff.final

    found = {f"definitions.{name}": definitions[name] for name in _in_order(definitions)}
    return found | {key: read(key, text) for key, text in texts.items()}


def rate_key(state: str) -> str:
    return f"states.{state}.rate"


def source_key(spillover: str) -> str:
    return f"spillovers.{spillover}.source"


def _in_order(definitions: Mapping[str, Expression]) -> list[str]:
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for name, formula in definitions.items():
        sorter.add(name, *sorted(formula.uses & definitions.keys()))
    try:
        return list(sorter.static_order())
    except graphlib.CycleError as error:
        cycle = " → ".join(reversed(error.args[1]))
        raise InputError(
            f"the definitions run in a cycle: {cycle}. Write one of them without the others."
        ) from None


def uses(scenario: Any) -> Uses:
    """What each rate, source and term uses, directly or through definitions."""
    behind: dict[str, set[str]] = {}
    found = {}
    for key, formula in formulas(scenario).items():
        used: set[str] = set()
        for name in formula.uses:
            used |= behind.get(name, {name})
        if key.startswith("definitions."):
            behind[key.removeprefix("definitions.")] = used
        else:
            found[key] = used
    return found


def require_use(declaration: Declaration, used: Uses) -> None:
    """Refuse a quantity where it has no meaning, and a control that does nothing."""
    spillovers = declaration.spillover_names
    for name in spillovers:
        for other in spillovers:
            if other in used[source_key(name)]:
                raise InputError(
                    f"{source_key(name)} uses the spillover {other!r}. A source may use states, "
                    "controls and parameters; pass a spillover on through a state."
                )
    for name in (*declaration.control_names, *spillovers):
        if name in used["payoff.final"]:
            raise InputError(
                f"payoff.final uses {name!r}, which has no value at the horizon. Use states and "
                "parameters."
            )
    if not any(names for key, names in used.items() if key.startswith("payoff.")):
        raise InputError("the payoff depends on nothing. Add payoff.gains, costs or final.")
    active = _active(declaration, used)
    for name in declaration.control_names:
        if name not in active:
            raise InputError(
                f"controls.{name} is unused: no rate and no term of the payoff depends on it. Use "
                "it, or remove it."
            )


def unused(declaration: Declaration, used: Uses) -> list[str]:
    """A note on the parameters and spillovers that have no effect, if there are any."""
    active = _active(declaration, used)
    idle = [
        name
        for name in (*declaration.parameters, *declaration.spillover_names)
        if name not in active
    ]
    return [f"no rate and no term of the payoff depends on {listing(idle)}"] if idle else []


def _active(declaration: Declaration, used: Uses) -> set[str]:
    """What the rates and the payoff use, directly or through a spillover."""
    active: set[str] = set()
    for key, names in used.items():
        if not key.startswith("spillovers."):
            active.update(names)
    for name in declaration.spillover_names:
        if name in active:
            active.update(used[source_key(name)])
    return active
