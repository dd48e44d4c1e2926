"""The tables that every scenario has, whatever its model."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pollctl_fem.errors import InputError
from pollctl_fem.scenario.basics import (
    Count,
    NonNegative,
    Number,
    Positive,
    Scalar,
    Table,
    Whole,
    as_number,
)
from pollctl_fem.scenario.choices import METHODS, SCHEMES
from pollctl_fem.scenario.files import File, Filter, Name, Names
from pollctl_fem.scenario.values import SPACE, MeshSource, Needed

# The keys that belong to each kind of domain, beside the one that names it.
DOMAIN_KEYS = {
    "rectangle": ("cells",),
    "interval": ("cells",),
    "mesh": ("crs", "tags"),
    "outline": ("cell_size", "cell_type", "where", "crs", "layer"),
    "point": (),
}
Pair = tuple[Number, Number]
if TYPE_CHECKING:
    Order = int
    Method = str
else:
    Order = Annotated[Literal[*SCHEMES], BeforeValidator(as_number)]
    Method = Literal[*METHODS, "none"]


def key(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


class Described(Table):
    label: Name | None = key(None, "what tables and figures call it")
    unit: Name | None = key(None, "text, which they show beside it")


class Domain(Table):
    rectangle: tuple[Pair, Pair] | None = key(None, "lower left and upper right corners")
    interval: Pair | None = key(None, "or the two ends of a 1D domain")
    mesh: MeshSource | None = key(None, "or a Gmsh or XDMF file")
    outline: File | None = key(None, "or a file of shapes; x and y are then kilometres")
    point: bool | None = key(None, "or no space: ordinary differential equations")
    cells: tuple[Count, ...] | None = key(None, "of a rectangle or an interval, along each axis")
    cell_size: Positive | None = key(None, "of an outline's cells, in km")
    cell_type: Literal["quadrilateral", "triangle"] | None = key(None, "of an outline's cells")
    where: Filter | None = key(None, "picks an outline's features by property")
    crs: str | None = key(None, 'of the file\'s coordinates, such as "EPSG:3035"')
    layer: Name | None = key(None, "of an outline's file, if it has several")
    tags: Names | None = key(None, "the arrays that hold an XDMF mesh's groups, if it has several")
    periodic: bool | tuple[str, ...] | None = key(None, 'true, or ["x"]: joins opposite sides')
    refine: Whole = key(0, "times that every cell is halved", le=12)

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        keys = {name: value for name, value in given.items() if value is not None}
        if keys.get("point") is False:
            del keys["point"]
        kinds = [kind for kind in DOMAIN_KEYS if kind in keys]
        if len(kinds) > 1:
            raise InputError(f"has both {kinds[0]} and {kinds[1]}. Keep one.")
        if not kinds:
            keys["rectangle"] = [[-1, -1], [1, 1]]
        if "rectangle" in keys or "interval" in keys:
            keys.setdefault("cells", 64 if "rectangle" in keys else 100)
        if not isinstance(keys.get("cells", ()), list | tuple):
            keys["cells"] = [keys["cells"]] * (1 if "interval" in keys else 2)
        if isinstance(keys.get("periodic"), str) and keys["periodic"] in SPACE:
            keys["periodic"] = [keys["periodic"]]
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        own = DOMAIN_KEYS[self.kind]
        of_any_kind = set().union(*DOMAIN_KEYS.values())
        for name in sorted(of_any_kind - set(own)):
            if getattr(self, name) is not None:
                raise InputError(f"{name} does not apply to {self.kind} domains. Remove it.")
        if self.cells is not None:
            if len(self.cells) != len(self.sides):
                raise InputError(f"cells must be {len(self.sides)} number(s) on this {self.kind}.")
            if not all(0 < high - low < math.inf for low, high in self.sides):
                raise InputError(f"{self.kind} must run from lower to higher coordinates.")
        if self.periodic and not self.sides:
            raise InputError(
                "periodic joins the opposite sides of a rectangle or an interval, and this "
                f"{self.kind} has none. Remove it; a state's `boundary` can open the border."
            )
        axes = SPACE[: len(self.sides)]
        if isinstance(self.periodic, tuple) and not set(self.periodic) <= set(axes):
            raise InputError(f"periodic must be true, or a list of axes: {' or '.join(axes)}.")
        return self

    @property
    def joined_axes(self) -> tuple[int, ...]:
        names = SPACE if self.periodic is True else self.periodic or ()
        return tuple(axis for axis in range(len(self.sides)) if SPACE[axis] in names)

    @property
    def kind(self) -> str:
        return next(kind for kind in DOMAIN_KEYS if getattr(self, kind) is not None)

    @property
    def sides(self) -> list[tuple[float, float]]:
        """The extent of a rectangle or an interval along each axis."""
        if self.rectangle:
            return list(zip(*self.rectangle, strict=True))
        return [self.interval] if self.interval else []


class Time(Table):
    horizon: Positive = key(5.0, "T, the length of the run")
    step: Positive = key(0.05, "Δt, which must divide T")
    order: Order = key(1, "of the step: 1 is the paper's, and 2 far more accurate")
    infinite: bool = key(False, "the economy goes on for ever, and T is the part that is saved")
    start: Number | None = key(None, "the first t, such as 2015; the last is start + T")
    unit: Name | None = key(None, 'of t, such as "year"')

    @model_validator(mode="after")
    def _not_too_many_steps(self) -> Self:
        if self.horizon / self.step > 1e7:
            raise InputError("horizon / step is over the limit of 1e7 steps. Lengthen time.step.")
        if abs(self.first) > 1e9 * self.step:
            raise InputError(
                "start is so large that the steps drown in it. Count t from nearer by."
            )
        return self

    @property
    def steps(self) -> int:
        return round(self.horizon / self.step)

    @property
    def first(self) -> float:
        return self.start or 0.0

    @property
    def last(self) -> float:
        return self.first + self.horizon

    def fitting_step(self, most: float, periods: Iterable[float]) -> float:
        """The longest step up to `most` that divides the horizon and each of the periods."""
        parts = 1  # of the horizon, which every period is a whole number of
        for period in periods:
            parts = math.lcm(
                parts, Fraction(period / self.horizon).limit_denominator(10**6).denominator
            )
        common = self.horizon / parts
        return common / math.ceil(min(common / most, 1e300) * (1 - 1e-12))


class Objective(Table):
    discount: NonNegative = key(0.0, "ρ")


class Optimizer(Table):
    method: Method = key(
        "auto", 'or "quasi-newton"; "paper": its algorithm; "none": evaluate the start'
    )
    tolerance: Positive = key(1e-6, "on the gap, relative to the objective's terms")
    max_iterations: Whole = key(3000, "for each start")
    explore: bool = key(True, "seek other basins; false makes one local run")
    starts: Count = key(1, "of the search; those after the first are random")
    seed: Whole = key(0, "of the random starts")
    paper_step: Positive = key(1.0, "ε0 of the paper's algorithm")
    paper_delta: NonNegative = key(1e-8, "δ: the paper's algorithm stops at a smaller gain")


class Solver(Table):
    method: Literal["auto", "cosine", "dissection", "cholesky", "mumps", "multigrid"] = key(
        "auto", 'or "cosine", "dissection", "cholesky", "mumps", "multigrid"'
    )
    options: dict[str, Scalar] = key({}, 'for PETSc, such as { ksp_type = "cg" }')


class Output(Table):
    every: Count = key(1, "saves every n-th time step, and the last")
    checkpoint_seconds: NonNegative = key(300.0, "between checkpoints")


class Needs(Table):
    """What a run got from outside its scenario, and so needs again to be repeated."""

    model: Needed | None = key(None, "pass it as model=")
    kernel: Needed | None = key(None, "pass it as kernel=")
    model_or_kernel: bool | None = key(None, "release 0.1.0 did not record which")
    start: str | None = key(None, "pass it as start= or --start")
    files: dict[str, str] | None = key(None, "too large to copy: each one's SHA-256")
