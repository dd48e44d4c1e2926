"""The form that a `System` gives for the transport of a state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError
from pollctl_fem.fem.space import Point, Space
from pollctl_fem.fem.sparse import Rows
from pollctl_fem.model import mistakes
from pollctl_fem.model.system import System
from pollctl_fem.model.transport import coordinates
from pollctl_fem.parallel import together
from pollctl_fem.scenario.declaration import Declaration
from pollctl_fem.scenario.settings import Setting


@dataclass(frozen=True)
class OwnForm:
    name: str  # as messages give it
    form: Any
    parameters: dict[str, Any]  # the coefficient of each one that the form uses
    settings: list[Setting]  # of those
    space: Space

    @classmethod
    def of(cls, system: System, state: str, declaration: Declaration, space: Space) -> Self | None:
        """None if the system has none for this state."""
        if type(system).transport is System.transport or isinstance(space, Point):
            return None
        assembler, coefficients = space.assembler, {}
        for name, setting in declaration.parameters.items():
            if "t" not in setting.variables:
                coefficients[name] = assembler.function()
        quantities = coefficients | coordinates(assembler.mesh.ufl_domain(), assembler.dim)
        with together(space.comm):
            form = mistakes.transport_of(system, state, assembler.trial, assembler.test, quantities)
        if form is None:
            return None
        used = {name: own for name, own in coefficients.items() if own in form.coefficients()}
        # An integral over the cells gives every cell its matrix, also beside a form on the border.
        form += assembler.function() * assembler.trial * assembler.test * assembler.dx
        settings = [declaration.parameters[name] for name in used]
        return cls(f"{type(system).__name__}.transport of {state}", form, used, settings, space)

    def assemble(self, at_corners: Mapping[str, Floats]) -> tuple[Rows, Floats]:
        """The matrix and the sums of its columns, from the values of the parameters' keys."""
        space = self.space
        for name, coefficient in self.parameters.items():
            space.assembler.fill(coefficient, at_corners[f"parameters.{name}"])
        matrices = space.assembler.matrices(self.form)
        if space.comm.allreduce(int(not np.isfinite(matrices).all())):
            raise InputError(f"{self.name} is not finite in some cells. Keep it defined in all.")
        sums, sizes = (space.summed(values.sum(axis=1)) for values in (matrices, np.abs(matrices)))
        return space.summed_rows(matrices), np.where(np.abs(sums) > 1e-14 * sizes, sums, 0)
