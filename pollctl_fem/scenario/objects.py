"""Python's objects in a scenario. This layer holds them, and loads no library to look at them."""

from typing import Any, Self

from pollctl_fem.errors import InputError


class FromPython:
    """A function, a mesh or a model. A scenario file keeps its name alone, and so no `value`."""

    def __init__(self, name: str, value: Any = None) -> None:
        self.name, self.value = name, value

    @classmethod
    def of(cls, value: Any) -> Self:
        """The object under its own name."""
        if is_dolfinx(value, "Function"):
            return cls(f"the DOLFINx Function {value.name}", value)
        return cls(getattr(value, "__name__", type(value).__name__), value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FromPython):
            return False
        return other.name == self.name and other.value is self.value

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<{self.name}, from Python>"

    def __deepcopy__(self, _: Any) -> Self:
        return self


def is_dolfinx(value: Any, class_name: str) -> bool:
    for kind in type(value).__mro__:
        if kind.__name__ == class_name and kind.__module__.startswith("dolfinx."):
            return kind.__module__.split(".")[1] != "cpp"
    return False


def without_ufl(value: Any, key: str = "") -> Any:
    """A copy of some tables in which nothing is of UFL, which recurses without end if it is asked
    for a number. A DOLFINx Function is wrapped, and any other expression refused."""
    if isinstance(value, dict):
        return {name: without_ufl(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_ufl(item, key) for item in value]
    if is_dolfinx(value, "Function"):
        return FromPython.of(value)
    if is_dolfinx(value, "Constant") and value.ufl_shape == ():
        return float(value.value)
    if hasattr(value, "ufl_shape"):
        raise InputError(
            f"{key[1:]} is an expression of UFL. Give a number or an expression in quotes, "
            "interpolate it into a Function, or write it in the equations of a pc.System."
        )
    return value


def refusal(value: Any, wanted: str) -> InputError:
    """The error for a value of the wrong kind."""
    given = f"an object of type {type(value).__name__}"
    if isinstance(value, bool | str | list | dict | FromPython):
        given = f"{value!r:.60}"
    return InputError(f"must be {wanted}. It is {given}.")
