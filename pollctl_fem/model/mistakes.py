"""Explain the usual mistakes in a user's formulas, `Model` or `System`."""

import difflib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pollctl_fem.errors import InputError, PollctlError, suggest
from pollctl_fem.model.paper import Model, with_attributes
from pollctl_fem.model.symbols import Expr, Form, field, is_multilinear, parts, scalar, ufl
from pollctl_fem.model.system import Equations, System
from pollctl_fem.scenario import names
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.paper import NUMBERS
from pollctl_fem.scenario.values import SPACE_TIME

_METHODS = [name for name in vars(Model) if not name.startswith("_")]


def require_sound(model: Model) -> None:
    """Try each function alone, so that a message can name it."""
    _require_known_names(model)
    attributes = {name: scalar(name) for name in (*NUMBERS, *SPACE_TIME)}
    bound = with_attributes(model, attributes)
    for method in _METHODS:
        _, *wanted = inspect.signature(getattr(Model, method)).parameters
        arguments = [field(name) for name in wanted]
        with _explained(f"the model's {method}"):
            _scalar(getattr(bound, method)(*arguments))


def _require_known_names(model: Model) -> None:
    """A misspelt override would be ignored in silence, and the paper's function used instead."""
    for name in dir(model):
        if name in (*NUMBERS, *SPACE_TIME):
            remedy = f"Set {NUMBERS[name]} there" if name in NUMBERS else "Choose another name"
            raise InputError(f"the model's {name} comes from the scenario. {remedy}.")
        near = difflib.get_close_matches(name, _METHODS, n=1, cutoff=0.85)
        if near and name not in _METHODS and not name.startswith("_"):
            raise InputError(
                f"the model's {name!r} overrides nothing. Did you mean {near[0]!r}? A helper's "
                "name can start with an underscore."
            )


def require_no_stray_tables(system: System) -> None:
    """An attribute that looks like a part of the model, and is none, would be ignored."""
    known = [name for name in vars(System) if not name.startswith("_")]
    for name in dir(system):
        if name in known or name.startswith("_") or callable(getattr(system, name)):
            continue
        here = f"{type(system).__name__}.{name}"
        if name in ("domain", "time", "objective", "optimizer", "solver", "output"):
            raise InputError(f"{here} belongs to the scenario. Pass its keys to .scenario().")
        if near := difflib.get_close_matches(name, known, n=1, cutoff=0.85):
            raise InputError(
                f"{here} declares nothing. Did you mean {near[0]!r}? A helper's name can start "
                "with an underscore."
            )


def equations_of(
    system: System, quantities: Mapping[str, Expr], declaration: Declaration
) -> Equations:
    """Call the system with the quantities that it asks for, and check what it returns."""
    method = f"{type(system).__name__}.equations"
    arguments = _asked_for(inspect.signature(system.equations).parameters, quantities, method)
    with _explained(method):
        found = system.equations(**arguments)
    if not isinstance(found, Equations):
        raise InputError(f"{method} must return pollctl_fem.Equations(rates=..., gains=...).")

    tables: dict[str, dict[str, Expr]] = {}
    for table in ("rates", "sources", "gains", "costs"):
        entries = getattr(found, table)
        if not isinstance(entries, Mapping):
            raise InputError(f'{method}: {table} must be a dictionary, as in {{"name": ...}}.')
        tables[table] = {}
        for name, expression in entries.items():
            with _explained(f"{method}, in {table}[{name!r}],"):
                tables[table][name] = _scalar(expression)
    _require_one_each(method, "rates", found.rates, declaration.state_names)
    _require_one_each(method, "sources", found.sources, declaration.spillover_names)
    names.require_term_names(found.gains, found.costs)
    with _explained(f"{method}, in final,"):
        return Equations(**tables, final=_scalar(found.final))


def transport_of(
    system: System, state: str, trial: Expr, test: Expr, quantities: Mapping[str, Expr]
) -> Form | None:
    """The same for the system's own transport. `quantities` has those that do not vary in time."""
    method = f"{type(system).__name__}.transport"
    wanted = list(inspect.signature(system.transport).parameters.items())
    if len(wanted) < 3:
        raise InputError(f"{method} must take the state's name, a trial and a test function.")
    hint = " Transport may use x, y and the parameters that do not vary in time."
    arguments = _asked_for(dict(wanted[3:]), quantities, method, hint)
    with _explained(method):
        form = system.transport(state, trial, test, **arguments)
        if form is None or (isinstance(form, ufl.Form) and form.empty()):
            return None
        if isinstance(form, ufl.Form) and form.arguments() == (test, trial):
            kinds = {part.integral_type() for part in form.integrals()}
            if kinds <= {"cell", "exterior_facet"} and is_multilinear(form):
                return form
    raise InputError(
        f"{method} must return None, or a form over dx and ds that is linear in the trial and the "
        "test function, such as inner(grad(trial), grad(test)) * dx."
    )


def _asked_for(
    wanted: Mapping[str, inspect.Parameter],
    quantities: Mapping[str, Expr],
    method: str,
    hint: str = "",
) -> dict[str, Expr]:
    arguments = {}
    for name, parameter in wanted.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments = dict(quantities)
        elif name in quantities:
            arguments[name] = quantities[name]
        elif (
            parameter.kind is not parameter.VAR_POSITIONAL and parameter.default is parameter.empty
        ):
            raise InputError(
                f"{method} takes {name!r}, which is not declared.{hint} {suggest(name, quantities)}"
            )
    return arguments


def _require_one_each(
    method: str, table: str, given: Mapping[str, Expr], declared: list[str]
) -> None:
    for name in given:
        if name not in declared:
            advice = suggest(str(name), declared)
            raise InputError(f"{method}: {table} has {name!r}, which is not declared. {advice}")
    for name in declared:
        if name not in given:
            raise InputError(f"{method}: {table} has no {name!r}. Add it.")


def _scalar(value: Expr) -> Expr:
    expression = ufl.as_ufl(value)
    if isinstance(expression, ufl.classes.Condition) or expression.ufl_shape != ():
        raise TypeError("it is not one number at each place")
    if any(isinstance(part, ufl.classes.CompoundDerivative) for part in parts(expression)):
        raise InputError(
            "the model uses a derivative in space, which is not pointwise. Write it in the values "
            "at each place alone, or in the `transport` of a pollctl_fem.System."
        )
    return expression


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (PollctlError, RecursionError):
        raise
    except NameError as error:
        raise InputError(
            f"{what} fails: {error}. Declare it, and take it as an argument."
        ) from error
    except Exception as error:  # UFL's kinds of error differ between its versions
        raise InputError(
            f"{what} does not return a UFL expression ({error}). Use ufl.ln, ufl.max_value and "
            "ufl.conditional in place of math, NumPy, max and if."
        ) from error


@contextmanager
def explain_depth() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError(
            "the model's formulas nest too deeply for UFL, with their definitions put in. "
            "Simplify them, or make a parameter of a part that uses only x, y and t."
        ) from None
