"""A model's quantities and their values, as the engine takes them.

The paper's tables and a user's own both come down to a `Declaration`. Its equations are apart,
in a `System`.
"""

from dataclasses import dataclass, field
from typing import Any

from pollctl_fem.scenario.layout import Layout


@dataclass(frozen=True)
class Setting:
    """A value, with the scenario key that sets it, for messages and sensitivities."""

    key: str  # empty if no key does
    value: Any
    signed: bool = True  # whether a field may be negative
    complement: bool = False  # whether the value is 1 − the key's
    least: float = 0.0  # of a field that is not signed

    def __str__(self) -> str:
        if not self.key:
            return f"{self.value:.6g}"
        return f"{'1 − ' if self.complement else ''}{self.key} = {self.value:.6g}"


@dataclass(frozen=True)
class Border:
    """A piece of the border: open if it has an `exchange`, fixed with a `value`, or else closed."""

    key: str
    on: Any  # a region, or None for all of it
    exchange: Setting | None = None
    outside: Setting | None = None
    value: Setting | None = None


@dataclass(frozen=True)
class Transport:
    """How a state moves."""

    key: str  # of the state's table
    diffusion: Setting
    velocity: tuple[Setting, ...]
    borders: tuple[Border, ...]

    @property
    def settings(self) -> list[Setting]:
        found = [self.diffusion, *self.velocity]
        for border in self.borders:
            found += filter(None, (border.exchange, border.outside, border.value))
        return found


@dataclass(frozen=True)
class State:
    name: str
    initial: Setting
    transport: Transport
    # The state stays non-negative if the time step times the sum of these is at most 1.
    losses: tuple[Setting, ...] = ()


@dataclass(frozen=True)
class Control:
    name: str
    lower: Setting
    upper: Setting
    start: Setting  # a value of None stands for the admissible one nearest to 0
    region: Setting  # a value of None stands for no region: the control acts everywhere


@dataclass(frozen=True)
class JointBound:
    """The sum of some controls is at most a number."""

    controls: tuple[str, ...]
    at_most: Setting


@dataclass(frozen=True)
class Spillover:
    """What a place receives: ∫ φ(source, receiver) × what each source sends."""

    name: str
    kernel: Setting
    tolerance: float


@dataclass(frozen=True)
class Block:
    """Controls that are chosen together: those of a joint bound, or a single one."""

    rows: tuple[int, ...]  # their places among the controls
    at_most: Setting | None


@dataclass(frozen=True)
class Rule:
    """How far a control may vary."""

    uniform: str | None  # "zones" or "everywhere"; None lets each node have its own value
    steps: int  # in a period
    fixed: bool


FREE = Rule(None, 1, False)


@dataclass(frozen=True, kw_only=True)
class Limit:
    """sign × (an amount − the bound) ≤ 0."""

    name: str
    of: str
    over: str  # "each point", "space" or "space and time"
    sign: int
    bound: Setting
    region: Setting
    during: tuple[float, float] | None
    tolerance: float


@dataclass(frozen=True, kw_only=True)
class Declaration:
    states: list[State]
    controls: list[Control]
    parameters: dict[str, Setting]
    joint_bounds: list[JointBound]
    spillovers: list[Spillover]
    discount: Setting
    layout: Layout
    zones: Any = None  # the scenario's table
    rules: dict[str, Rule] = field(default_factory=dict)  # of the controls that are not free
    limits: list[Limit] = field(default_factory=list)

    def rule(self, control: str) -> Rule:
        return self.rules.get(control, FREE)

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def control_names(self) -> list[str]:
        return [control.name for control in self.controls]

    @property
    def spillover_names(self) -> list[str]:
        return [spillover.name for spillover in self.spillovers]

    @property
    def blocks(self) -> list[Block]:
        """Every control, in exactly one block."""
        blocks, names = [], self.control_names
        alone = list(range(len(names)))
        for bound in self.joint_bounds:
            rows = tuple(names.index(name) for name in bound.controls)
            blocks.append(Block(rows, bound.at_most))
            alone = [row for row in alone if row not in rows]
        return blocks + [Block((row,), None) for row in alone]

    @property
    def regional(self) -> list[int]:
        """The rows of the controls that have a region, or of all if none has one."""
        rows = range(len(self.controls))
        with_region = [row for row in rows if self.controls[row].region.value is not None]
        return with_region or list(rows)
