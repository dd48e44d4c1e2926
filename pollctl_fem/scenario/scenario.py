"""A scenario: read from a file or a preset, changed by dotted keys, and validated."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from pollctl_fem.errors import InputError
from pollctl_fem.scenario import documents, messages, schema, writing
from pollctl_fem.scenario.values import Table


class Scenario(Table):
    """Everything that defines a run. Its attributes are the tables of a scenario file."""

    domain: schema.Domain = Field(default_factory=lambda: schema.Domain.model_validate({}))
    time: schema.Time = Field(default_factory=schema.Time)
    capital: schema.Capital = Field(default_factory=schema.Capital)
    production: schema.Production = Field(default_factory=schema.Production)
    pollution: schema.Pollution = Field(default_factory=schema.Pollution)
    policy: schema.Policy = Field(default_factory=schema.Policy)
    objective: schema.Objective = Field(default_factory=schema.Objective)
    optimizer: schema.Optimizer = Field(default_factory=schema.Optimizer)
    solver: schema.Solver = Field(default_factory=schema.Solver)
    output: schema.Output = Field(default_factory=schema.Output)

    @classmethod
    def load(cls, source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Self:
        """Read a TOML file or a preset, and apply `changes` as `replace` does."""
        document = documents.read(source)
        try:
            return cls._build(documents.change(document, changes or {}))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values, such as `{"policy.saving": 0.5}`."""
        return self._build(documents.change(writing.document(self), changes))

    def to_toml(self) -> str:
        """A commented scenario file that gives this scenario back."""
        return writing.to_toml(self)

    @classmethod
    def _build(cls, document: dict[str, Any]) -> Self:
        try:
            return cls.model_validate(document, context={"folder": Path.cwd()})
        except ValidationError as error:
            raise InputError(messages.explain(error, cls)) from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        rate = max(
            self.capital.depreciation + 1 - self.policy.saving,
            self.pollution.decay + self.policy.max_abatement,
        )
        if self.time.step * rate > 1 + 1e-12:
            fitting = self.time.horizon / math.ceil(min(self.time.horizon * rate, 1e300))
            raise InputError(
                f"time.step = {self.time.step:g} is too long to keep capital and pollution "
                f"non-negative. The largest safe step is {1 / rate:.6g}; {fitting:.12g} also "
                "divides the horizon."
            )
        if self.solver.method == "cosine" and self.domain.kind != "rectangle":
            raise InputError('solver.method = "cosine" needs a rectangle. Use "auto".')
        if self.optimizer.starts > 1 and self.optimizer.method != "auto":
            raise InputError('optimizer.starts needs optimizer.method = "auto". Set it to 1.')
        return self
