"""The tables of a scenario file. The defaults are the paper's case 3."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pollctl_fem.errors import InputError
from pollctl_fem.scenario.values import (
    Count,
    File,
    Filter,
    Kernel,
    NonNegative,
    Number,
    Positive,
    Region,
    Scalar,
    SpaceField,
    SpaceTimeField,
    Table,
    Whole,
)

# The keys that belong to each kind of domain, beside the one that names it.
DOMAIN_KEYS = {
    "rectangle": ("cells",),
    "interval": ("cells",),
    "mesh": ("crs",),
    "outline": ("cell_size", "cell_type", "where", "crs"),
}
Pair = tuple[Number, Number]


def key(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


class Domain(Table):
    rectangle: tuple[Pair, Pair] | None = key(None, "lower left and upper right corners")
    interval: Pair | None = key(None, "or the two ends of a 1D domain")
    mesh: File | None = key(None, "or a Gmsh or XDMF file")
    outline: File | None = key(None, "or a GeoJSON file; x and y are then kilometres")
    cells: tuple[Count, ...] | None = key(None, "of a rectangle or an interval, along each axis")
    cell_size: Positive | None = key(None, "of an outline's cells, in km")
    cell_type: Literal["quadrilateral", "triangle"] | None = key(None, "of an outline's cells")
    where: Filter | None = key(None, "picks an outline's features by property")
    crs: str | None = key(None, 'of the file\'s coordinates, such as "EPSG:3035"')
    refine: Whole = key(0, "times that every cell is halved", le=12)

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        keys = {name: value for name, value in given.items() if value is not None}
        kinds = [kind for kind in DOMAIN_KEYS if kind in keys]
        if len(kinds) > 1:
            raise InputError(f"has both {kinds[0]} and {kinds[1]}. Keep one.")
        if not kinds:
            keys["rectangle"] = [[-1, -1], [1, 1]]
        if "rectangle" in keys or "interval" in keys:
            keys.setdefault("cells", 64 if "rectangle" in keys else 100)
        if not isinstance(keys.get("cells", ()), list | tuple):
            keys["cells"] = [keys["cells"]] * (1 if "interval" in keys else 2)
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        own = DOMAIN_KEYS[self.kind]
        for name in sorted({name for names in DOMAIN_KEYS.values() for name in names} - set(own)):
            if getattr(self, name) is not None:
                raise InputError(f"{name} does not apply to {self.kind} domains. Remove it.")
        if self.cells is not None:
            if len(self.cells) != len(self.sides):
                raise InputError(f"cells must be {len(self.sides)} number(s) on this {self.kind}.")
            if not all(0 < high - low < math.inf for low, high in self.sides):
                raise InputError(f"{self.kind} must run from lower to higher coordinates.")
        return self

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
    horizon: Positive = key(5.0, "T")
    step: Positive = key(0.05, "Δt, which must divide T")

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        ratio = self.horizon / self.step
        if ratio > 1e7:
            raise InputError("horizon / step is over the limit of 1e7 steps. Lengthen time.step.")
        if self.steps < 1 or abs(ratio - self.steps) > 1e-9 * ratio:
            raise InputError(
                f"time.horizon = {self.horizon:g} must be a multiple of time.step = "
                f"{self.step:g}. Try step = {self.horizon / math.ceil(ratio):.12g}."
            )
        return self

    @property
    def steps(self) -> int:
        return round(self.horizon / self.step)


class Capital(Table):
    initial: SpaceField = key("0.1*exp(-((x-0.5)**2+(y-0.5)**2)/0.1)", "k0: a field")
    diffusion: NonNegative = key(1.0, "d1")
    depreciation: NonNegative = key(0.05, "δ1")
    technology: SpaceTimeField = key(1.0, "A: a field, may use t")


class Production(Table):
    alpha1: NonNegative = key(0.7, "α1 in f(r) = α1 r^γ / (1 + α2 r^γ)")
    alpha2: NonNegative = key(1.0, "α2")
    gamma: Annotated[Number, Field(ge=1)] = key(4.0, "γ, at least 1")
    damage: NonNegative = key(1.0, "χ in g(p) = 1 + χ p²")


class Pollution(Table):
    initial: SpaceField = key("exp(x+y)", "p0: a field")
    diffusion: NonNegative = key(1.0, "d2")
    decay: NonNegative = key(0.03, "δ2")
    emission: NonNegative = key(2.0, "θ")
    kernel: Kernel = key(0.3, 'φ: a number, "local", or an expression in x, y and source xs, ys')
    kernel_tolerance: Number = key(1e-8, "relative error of a compressed φ", ge=1e-13, le=0.1)


class Policy(Table):
    region: Region = key("all", 'ω: "all", "none", or a condition such as "x^2+y^2 < 0.49"')
    saving: Number = key(0.6, "s, in (0, 1]: c + τ ≤ 1 − s", gt=0, le=1)
    max_abatement: NonNegative = key(0.5, "L: ξ ≤ L")
    consumption: SpaceTimeField = key(0.0, "starting c: a field, may use t")
    tax: SpaceTimeField = key(0.0, "starting τ, inside the region")
    abatement: SpaceTimeField = key(0.0, "starting ξ, inside the region")


class Objective(Table):
    pollution_cost: NonNegative = key(1.0, "β0")
    tax_cost: NonNegative = key(1.0, "β1")
    abatement_cost: NonNegative = key(1.0, "β2")
    discount: NonNegative = key(0.0, "ρ")
    salvage: NonNegative = key(0.0, "σ, the worth of capital left at T")


class Optimizer(Table):
    method: Literal["auto", "paper", "none"] = key(
        "auto", '"paper": the paper\'s algorithm; "none": evaluate the starting policy'
    )
    tolerance: Positive = key(1e-6, "on the gap, relative to the objective's terms")
    max_iterations: Whole = key(500, "for each start")
    starts: Count = key(1, 'of the "auto" method; those after the first are random')
    seed: Whole = key(0, "of the random starts")
    paper_step: Positive = key(1.0, "ε0 of the paper's algorithm")
    paper_delta: NonNegative = key(1e-8, "δ: the paper's algorithm stops at a smaller gain")


class Solver(Table):
    method: Literal["auto", "cosine", "cholesky", "mumps", "multigrid"] = key(
        "auto", 'or "cosine", "cholesky", "mumps", "multigrid"'
    )
    options: dict[str, Scalar] = key({}, 'for PETSc, such as { ksp_type = "cg" }')


class Output(Table):
    every: Count = key(1, "saves every n-th time step, and the last")
    checkpoint_seconds: NonNegative = key(300.0, "between checkpoints")
