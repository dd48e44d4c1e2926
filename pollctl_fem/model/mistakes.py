"""Explain the usual mistakes in a user's `Model`."""

import difflib
import inspect
from collections.abc import Mapping
from unittest import mock

import ufl

from pollctl_fem.errors import InputError
from pollctl_fem.model.equations import PARAMETERS, Expr, Model, with_symbols

_METHODS = [name for name in vars(Model) if not name.startswith("_")]


def require_sound(model: Model, symbols: Mapping[str, Expr]) -> None:
    _require_known_names(model)
    bound = with_symbols(model, symbols)
    # UFL recurses without end when `math` asks for the value of an expression.
    with (
        mock.patch.object(ufl.core.expr.Expr, "__float__", _not_a_number),
        mock.patch.object(ufl.core.expr.Expr, "__complex__", _not_a_number),
    ):
        for name in _METHODS:
            count = len(inspect.signature(getattr(Model, name)).parameters) - 1
            try:
                ufl.as_ufl(getattr(bound, name)(*[symbols["k"], symbols["p"]][:count]))
            except Exception as error:  # UFL's kinds of error differ between its versions
                raise InputError(
                    f"the model's {name} does not return a UFL expression ({error}). Use ufl.ln, "
                    "ufl.max_value and ufl.conditional in place of math, NumPy, max and if."
                ) from error


def _not_a_number(_: Expr) -> float:
    raise TypeError("an expression is not a number")


def _require_known_names(model: Model) -> None:
    """A misspelt override would be ignored in silence, and the paper's function used instead."""
    if not isinstance(model, Model):
        raise InputError("model= takes a subclass of pollctl_fem.Model, or an instance of one.")
    for name in dir(model):
        if name in (*PARAMETERS, "x", "y", "t"):
            remedy = (
                f"Set {PARAMETERS[name]} there" if name in PARAMETERS else "Choose another name"
            )
            raise InputError(f"the model's {name} comes from the scenario. {remedy}.")
        near = difflib.get_close_matches(name, _METHODS, n=1, cutoff=0.85)
        if near and name not in _METHODS and not name.startswith("_"):
            raise InputError(
                f"the model's {name!r} overrides nothing. Did you mean {near[0]!r}? A helper's "
                "name can start with an underscore."
            )
