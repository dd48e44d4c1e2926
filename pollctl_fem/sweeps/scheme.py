"""A scheme of time stepping: the step, its adjoint and its quadrature.

A scheme is implicit–explicit (IMEX; Ascher, Ruuth and Wetton 1995). The transport is implicit, and
the reactions are explicit. With the lumped mass M, the transport's matrix K and its inflow b:

    (M + γΔt K) x_new = M (x + Δt Φ) + γΔt b      Φ = Σ w G(points)      I += Δt Σ w ∫ ℓ(points)

A subclass gives the points of that quadrature with their weights w, as an explicit Runge–Kutta
method does. They may use what the step's `exchanges` have received: the spillovers, and one earlier
solve with the same matrix. The controls are constant within a step. UFL differentiates whatever
results, so the adjoint is exact for any scheme:

    (M + γΔt Kᵀ) λ_earlier = M (λ + Δt ∂H/∂x)        with the Hamiltonian H of sweeps/adjoint.py

scenario/choices.py registers the subclasses.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, Self

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.model.forms import FIRST_TIME, TIME, Forms
from pollctl_fem.model.symbols import Expr, Symbol, scalar, substitute, symbol
from pollctl_fem.native.loops import Arrays
from pollctl_fem.scenario import schema
from pollctl_fem.sweeps.links import Exchange, spillovers_at
from pollctl_fem.transport.implicit import ImplicitStep, NoStates
from pollctl_fem.transport.operators import Operator

DT = scalar("time step")

# A weight, and the values that differ from those at the step's start: of the states, and the data.
Point = tuple[float, Mapping[Symbol, Expr]]


class Scheme(ABC):
    """So many steps of length `dt`, from t = `start`. The discount goes by the `elapsed` time."""

    order = 1
    abscissa = 0.0  # c: a step reads the data that depend on t at t + c Δt, its `data_times`
    solve_weights: tuple[float, ...] = (1.0,)  # of the transport at each solve; the last is γ

    def __init__(self, dt: float, steps: int, start: float = 0.0) -> None:
        self.dt, self.steps, self.start = dt, steps, start
        self.elapsed = np.arange(steps + 1, dtype=np.float64) * dt
        fraction = Fraction(dt).limit_denominator(10**6)
        if math.isclose(fraction, dt, rel_tol=1e-11):  # so that 3 × 0.3 is 0.9, and not just below
            self.elapsed = np.arange(steps + 1.0) * fraction.numerator / fraction.denominator
        self.times = start + self.elapsed
        self.data_times = self.times + self.abscissa * dt

    def over(self, steps: int) -> Self:
        """The same up to another horizon."""
        return type(self)(self.dt, steps, self.start)

    @abstractmethod
    def points(self, forms: Forms) -> Sequence[Point]:
        """The quadrature of one step, in terms of the forms' symbols and `DT`."""

    @abstractmethod
    def amplification(self, z: complex) -> complex:
        """The stability function: what a step multiplies x by, if x' = μ x and z = Δt μ."""

    def exchanges(self, forms: Forms) -> list[Exchange]:
        """In their order. The last spillovers must arrive in the forms' own symbols."""
        return spillovers_at(forms, {})

    def increment(self, forms: Forms, state: str) -> Expr:
        """Φ."""
        return self.mean(forms, forms.rates[state])

    def worth_of_source(self, costates: Floats, of_predicted: Floats) -> Floats:
        """∂H/∂G, from λ and from what the earlier solve has returned."""
        return costates

    def data_within(self, forms: Forms) -> dict[Symbol, Expr]:
        """What stands for t, and for each parameter that depends on it, at the `data_times`."""
        if not self.abscissa:
            return {}
        values = {TIME: TIME + self.abscissa * DT}
        for name, own in forms.parameters.items():
            if "t" in forms.declaration.parameters[name].variables:
                values[own] = symbol(f"{name} within the step", own.kind)
        return values

    def stages(self, forms: Forms) -> list[Point]:
        """The points, of which each but the first has its own symbols for the forms' `staged`."""
        found: list[Point] = []
        for index, (weight, values) in enumerate(self.points(forms)):
            own = {one: symbol(f"{one.name} at stage {index}", one.kind) for one in forms.staged}
            found.append((weight, {**values, **own} if index else values))
        return found

    def mean(self, forms: Forms, integrand: Expr) -> Expr:
        """Over one step."""
        return sum(weight * substitute(integrand, point) for weight, point in self.stages(forms))

    def advanced(self, value: Expr, change: Expr) -> Expr:
        """The explicit half of a step: of a state by Φ, or backward of a costate by ∂H/∂x."""
        return value + DT * change

    def implicit(
        self, space: Space, operators: Sequence[Operator], settings: schema.Solver
    ) -> ImplicitStep:
        """The other half, which serves the adjoint too."""
        if not operators:
            return NoStates(space)
        return ImplicitStep(space, operators, self.solve_weights[-1] * self.dt, settings)

    def arrays(self) -> Arrays:
        return {DT: np.array([self.dt]), TIME: self.times[:, None], FIRST_TIME: self.times[:1]}

    def integral(self, means: Floats) -> Any:
        """Over time, of an array whose first axis has the means over some steps."""
        return self.dt * means.sum(axis=0)

    def exact_integral(self, means: Floats) -> float:
        """The same of finite numbers, with no round-off in the sum."""
        return self.dt * math.fsum(means.tolist())
