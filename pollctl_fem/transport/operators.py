"""Assemble each state's transport from the forms of model/transport.py. All of it is collective."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pollctl_fem.arrays import Flags, Floats, Integers
from pollctl_fem.errors import InputError
from pollctl_fem.fem import fields
from pollctl_fem.fem.compat import ufl
from pollctl_fem.fem.space import Space
from pollctl_fem.fem.sparse import Rows
from pollctl_fem.geometry import borders
from pollctl_fem.model import transport as forms
from pollctl_fem.model.system import System
from pollctl_fem.parallel import from_root
from pollctl_fem.scenario.declaration import Border, Declaration, Setting, State
from pollctl_fem.transport import monotone, numerical_diffusion
from pollctl_fem.transport.own_forms import OwnForm


@dataclass(frozen=True, kw_only=True)
class Operator:
    """The transport of one state, M x' + K x = b, at this rank's nodes."""

    rows: Rows  # K
    outflow: Floats  # the sums of its columns: the rate at which a node's value leaves the domain
    inflow: Floats  # b
    is_fixed: Flags
    held: Floats  # the value at a fixed node, and 0 elsewhere
    is_symmetric: bool = True
    even: float | None = None  # d, if all that there is is the same diffusion everywhere


def closed(rows: Rows, **facts: Any) -> Operator:
    zeros = np.zeros(len(rows.starts) - 1)
    return Operator(rows=rows, outflow=zeros, inflow=zeros, is_fixed=zeros > 0, held=zeros, **facts)


class Transports:
    """`operators` has one for each state."""

    def __init__(
        self, space: Space, declaration: Declaration, system: System | None, notes: list[str]
    ) -> None:
        self._space, self._assembler = space, space.assembler
        self.own_forms: dict[str, OwnForm] = {}
        self.settings: dict[str, list[Setting]] = {}  # all that each state's operator depends on
        self.fields: dict[str, Floats] = {}  # those that the transport reads, by their keys
        self._edges: dict[str, Integers] = {}  # of each piece of a border
        for state in declaration.states:
            self._read(state, declaration, system, notes)
        self.operators: list[Operator] = []
        for state in declaration.states:
            is_even = self._is_even(state)
            operator = self._even(state) if is_even else self._general(state, self.fields, notes)
            self.operators.append(operator)

    def step_notes(self, state: State, dt: float) -> list[str]:
        moves = state.transport
        own = [self.fields[setting.key] for setting in (moves.diffusion, *moves.velocity)]
        return numerical_diffusion.step_notes(moves.key, self._space, dt, *own)

    def varied(self, state: State, key: str, change: float) -> Operator:
        """The state's operator if the key's value were higher by so much."""
        changed = self.fields | {key: self.fields[key] + change}
        return self._general(state, changed, [], is_monotone=not self._is_even(state))

    def _read(
        self, state: State, declaration: Declaration, system: System | None, notes: list[str]
    ) -> None:
        space, moves = self._space, state.transport
        if moves.velocity and len(moves.velocity) != self._assembler.dim:
            example = '["1", "0.2*x"]' if self._assembler.dim == 2 else '["0.2*x"]'
            raise InputError(
                f"{moves.key}.velocity has {len(moves.velocity)} field(s), and needs one for each "
                f"axis of the domain, as in {example}."
            )
        self.settings[state.name] = moves.settings
        if system and (own := OwnForm.of(system, state.name, declaration, space)):
            self.own_forms[state.name] = own
            self.settings[state.name] += [declaration.parameters[name] for name in own.parameters]
        keys = [setting.key for setting in moves.velocity]
        wind = dict(zip(keys, fields.velocity(moves.velocity, space, notes), strict=True))
        for setting in self.settings[state.name]:
            values = wind.get(setting.key)
            if values is None:
                values = fields.nodal_field(setting, space, np.zeros(1), notes)
            self.fields[setting.key] = np.zeros_like(space.weights) + values
        if moves.borders:
            pieces = moves.borders
            edges, remarks = from_root(space.comm, lambda: borders.pieces(pieces, space.mesh))
            for piece, own_edges in zip(pieces, edges, strict=True):
                self._edges[piece.key] = own_edges
            notes += remarks

    def _is_even(self, state: State) -> bool:
        moves, largest = state.transport, self._space.largest
        if state.name in self.own_forms or any(border.value for border in moves.borders):
            return False
        moving = [*moves.velocity, *(b.exchange for b in moves.borders if b.exchange)]
        if any(largest(np.abs(self.fields[setting.key])) for setting in moving):
            return False
        diffusion = self.fields[moves.diffusion.key]
        return largest(diffusion) == -largest(-diffusion)

    @functools.cached_property
    def _stiffness(self) -> Rows:
        return self._space.summed_rows(self._diffusion(1.0))

    def _even(self, state: State) -> Operator:
        """The paper's scheme, as it stands."""
        d = self._space.largest(self.fields[state.transport.diffusion.key])
        return closed(replace(self._stiffness, values=d * self._stiffness.values), even=d)

    def _general(
        self, state: State, values: Mapping[str, Floats], notes: list[str], is_monotone: bool = True
    ) -> Operator:
        space, moves = self._space, state.transport
        with space.reader(space.corners) as read:
            at_corners = {one.key: read(values[one.key]) for one in self.settings[state.name]}
        coefficients = {key: self._assembler.function(own) for key, own in at_corners.items()}
        parts = [coefficients[setting.key] for setting in moves.velocity]
        wind = ufl.as_vector(parts) if parts else None

        def report(pattern: Rows, conductances: Floats, flows: Floats) -> None:
            own = [values[setting.key] for setting in (moves.diffusion, *moves.velocity)]
            notes.extend(
                numerical_diffusion.notes(moves.key, space, pattern, conductances, flows, *own)
            )

        rows = self._interior(at_corners[moves.diffusion.key], wind, is_monotone, report)
        operator = closed(rows, is_symmetric=wind is None)
        for border in reversed(moves.borders):  # so that the first piece holds a shared node
            if border.value:
                operator = self._fixed(operator, border, values[border.value.key])
            elif border.exchange and border.outside:
                exchange, outside = (coefficients[s.key] for s in (border.exchange, border.outside))
                operator = self._open(operator, border, wind, exchange, outside)
        if own := self.own_forms.get(state.name):
            added, outflow = own.assemble(at_corners)
            rows = operator.rows.holding(operator.rows.values + added.values)
            notes += numerical_diffusion.own_form_notes(own.name, space, rows)
            outflow = operator.outflow + outflow
            operator = replace(operator, rows=rows, outflow=outflow, is_symmetric=False)
        return operator

    def _diffusion(self, d: Floats | float) -> Floats:
        assembler = self._assembler
        form = forms.diffusion(assembler.trial, assembler.test, assembler.function(d))
        matrices = assembler.matrices(form)
        return (matrices + matrices.swapaxes(1, 2)) / 2  # beyond round-off

    def _interior(
        self, d: Floats, wind: Any, is_monotone: bool, report: Callable[..., None]
    ) -> Rows:
        """The matrix with a closed border. `report` sees it before any diffusion is added."""
        space, assembler = self._space, self._assembler

        def diffusion(values: Floats | float) -> Floats:
            matrices = self._diffusion(values)
            return monotone.conducting(matrices, assembler.corners) if is_monotone else matrices

        pattern = space.summed_rows(diffusion(d))
        conductances = np.where(pattern.is_diagonal, 0, -pattern.values)
        flows = np.zeros_like(conductances)
        if wind is not None:
            advection = assembler.matrices(forms.advection(assembler.trial, assembler.test, wind))
            flows = space.summed_rows(monotone.flows(advection, diffusion(1.0))).values
        if is_monotone:
            report(pattern, conductances, flows)
            conductances = monotone.upwinded(conductances, flows)
        return monotone.matrix(pattern, conductances, flows)

    def _fixed(self, operator: Operator, border: Border, value: Floats) -> Operator:
        def nodes() -> Flags:
            masters = borders.masters(self._space.mesh)
            return np.isin(masters, masters[self._edges[border.key]])

        is_own = self._space.scatter(nodes) > 0
        held = np.where(is_own, value, operator.held)
        return replace(operator, is_fixed=operator.is_fixed | is_own, held=held)

    def _open(
        self, operator: Operator, border: Border, wind: Any, exchange: Any, outside: Any
    ) -> Operator:
        space, assembler = self._space, self._assembler
        ds, w = assembler.ds(self._edges[border.key]), assembler.test
        outward = ufl.zero() if wind is None else ufl.dot(wind, ufl.FacetNormal(assembler.mesh))
        leaving = space.summed(assembler.vectors(forms.leaving(w, outward, exchange, ds)))
        inflow = forms.entering(w, outward, exchange, outside, ds)
        entering = space.summed(assembler.vectors(inflow))
        return replace(
            operator,
            rows=operator.rows.holding(operator.rows.values, leaving),
            outflow=operator.outflow + leaving,
            inflow=operator.inflow + entering,
        )
