"""Keep the states away from the edges of the formulas' domains, by a barrier.

An edge is an argument z of a root, a fractional power or a logarithm, or a state that divides. A
step that takes one node to z = 0 holds back all the others, since any further one is undefined
there. So the objective is first lowered by (Fiacco and McCormick 1968)

    μ ∫∫ e^(−ρt) φ(z / reach)        φ(q) = (1 − q)³ / q for q < 1, and 0 beyond

Round by round μ falls, and the reach at each node and step becomes half of the z there. So z can
approach an edge only by degrees, and the barrier vanishes from an optimum that keeps off it. There
is no barrier unless an extreme policy does cross an edge.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pollctl_fem.admissible.samples import steady_policies
from pollctl_fem.arrays import Floats
from pollctl_fem.model.forms import DISCOUNT, Forms
from pollctl_fem.model.symbols import Expr, Symbol, field, names_in, scalar, substitute, ufl
from pollctl_fem.native.loops import rows
from pollctl_fem.problem.problem import Problem
from pollctl_fem.relaxed.relaxation import Multipliers, Relaxation, Review
from pollctl_fem.smoothing.switches import GUARDS
from pollctl_fem.sweeps.discrete import DiscreteModel, Term
from pollctl_fem.sweeps.probes import Probe
from pollctl_fem.sweeps.scheme import DT
from pollctl_fem.sweeps.trajectory import Payoff, Trajectory

WEIGHT = scalar("the barrier's weight")  # μ
FIRST_WEIGHT = 0.1  # relative to the objective's terms
FALL = 10  # of the weight, in a round
REACH = 0.5  # relative to z
_FAR_FROM_MET = 1e-3  # what the limits' excess is worth, relative to the terms
_ROUND_OFF = 1e-12  # below 0, as native/vectors.h allows it
_COLUMN = "the barrier"


def with_barrier(problem: Problem) -> Problem:
    model = problem.model
    running, final = _all_edges(model)
    if not (running or final):
        return problem
    barrier = Barrier(problem, len(running) + len(final))
    reaches = [field(f"reach of edge {index}") for index in range(len(running) + len(final))]
    model = replace(
        model,
        running=[*model.running, _term(running, reaches[: len(running)], 1)],
        final=[*model.final, _term(final, reaches[len(running) :], DT)],
        penalties=(*model.penalties, _COLUMN),
    )
    data = {**problem.data, WEIGHT: barrier.weight, **rows(reaches, barrier.multiplier)}
    relaxations = (*problem.relaxations, barrier)
    return replace(problem, model=model, data=data, payoff=Payoff(model), relaxations=relaxations)


def fields_held(model: DiscreteModel) -> int:
    """Each edge has its reach and the best run's, and a review makes three more."""
    return 5 * sum(map(len, _all_edges(model)))


class Barrier(Relaxation):
    """Its level is 1/μ, its multiplier the reaches, and its magnitude the most that each may be."""

    is_pointwise = True

    def __init__(self, problem: Problem, count: int) -> None:
        scheme, space = problem.scheme, problem.space
        super().__init__(np.zeros((scheme.steps + 1, count, len(space.weights))))
        self.weight = np.zeros(1)
        self._is_needed: bool | None = None
        self._area = space.integral(np.ones_like(space.weights))
        self._discount = np.exp(-problem.declaration.discount.value * scheme.elapsed)
        self._measure = self._area * float(scheme.integral(self._discount))
        self._space = space

    def is_needed(self, problem: Problem) -> bool:
        if self._is_needed is None:
            least = problem.admissible.least()
            extremes = steady_policies(
                problem.admissible, least if least.ndim == 3 else least[None]
            )
            self._is_needed = any(self._is_crossed(problem, policy) for policy in extremes)
        return self._is_needed

    def sample(self, problem: Problem, trajectory: Trajectory) -> Floats:
        return np.maximum(_distances(problem, trajectory), 0)

    def begin(self, samples: Sequence[Floats], scale: float) -> None:
        """No reach goes beyond the mean of z at first, unless that is 0."""
        at_first = self._space.sum(samples[0][0] @ self._space.weights)[:, None] / self._area
        most = np.where(at_first > 0, at_first, np.inf)
        level = self._measure / (FIRST_WEIGHT * scale)
        self.adopt(Multipliers(REACH * np.minimum(samples[0], most), level, 1.0, most))

    def adopt(self, other: Multipliers) -> None:
        super().adopt(other)
        self.weight[0] = 1 / self.level if self.has_penalty else 0

    def review(self, problem: Problem, trajectory: Trajectory) -> Review:
        tolerated = problem.setup.scenario.optimizer.tolerance * trajectory.value.scale
        shortfall = self.pending_change(problem, trajectory)
        reaches = REACH * np.minimum(self.sample(problem, trajectory), self.magnitude)
        return Review(shortfall / tolerated if shortfall else 0.0, reaches, excess=shortfall)

    def pending_change(self, problem: Problem, trajectory: Trajectory) -> float:
        """The duality gap: z times the barrier's force."""
        with np.errstate(all="ignore"):
            q = _distances(problem, trajectory) / self.multiplier
            gaps = np.where((q > 0) & (q < 1), (1 - q) ** 2 * (1 + 2 * q) / q, 0)
        by_step = problem.space.sum(gaps.sum(axis=1) @ problem.space.weights)
        return self.weight[0] * float(problem.scheme.integral(self._discount * by_step))

    def can_wait(self, review: Review, slackness: float, scale: float) -> bool:
        """A floor that is still soft would let the states go to an edge, and leave them there."""
        return slackness > max(review.excess, _FAR_FROM_MET * scale)

    def tighten(self, violation: float, earlier: float, lag: float, iterations: int) -> None:
        if violation > 1:
            self.scale_penalty(FALL)

    def _is_crossed(self, problem: Problem, policy: Floats) -> bool:
        distances = _distances(problem, problem.objective.attempt(policy))
        return problem.space.largest(np.nan_to_num(-distances)) > _ROUND_OFF


@dataclass(frozen=True)
class _Charge(Term):
    edges: Sequence[Expr] = ()


def _term(edges: Sequence[Expr], reaches: Sequence[Symbol], duration: Expr) -> _Charge:
    total = ufl.zero()
    for z, reach in zip(edges, reaches, strict=True):
        q = z / reach
        height = ufl.conditional(z > 0, (1 - q) ** 3 / q, float("inf"))
        total += ufl.conditional(ufl.And(z < reach, reach > _ROUND_OFF**2), height, 0)
    charge = duration * WEIGHT * DISCOUNT * total
    label = "a formula that has passed the edge of its domain"
    return _Charge(_COLUMN, label, -1, ufl.conditional(WEIGHT > 0, charge, 0), edges=edges)


def _probes(model: DiscreteModel) -> list[Probe]:
    terms = [term for term in (*model.running, *model.final) if isinstance(term, _Charge)]
    return [Probe(term.edges) for term in terms]


def _distances(problem: Problem, trajectory: Trajectory) -> Floats:
    """z: (steps + 1, edges, own nodes). Where an edge does not apply, it is that of a nearby time
    at first, and far away later."""
    running, final = problem.model.compiled(_probes, problem.space.comm)
    arrays, steps = problem.sweeps.along(trajectory), problem.scheme.steps
    before, at_horizon = running.over(arrays, steps), final.at(arrays, steps)
    found = np.full((steps + 1, before.shape[1] + len(at_horizon), before.shape[2]), 1e200)
    found[:steps, : before.shape[1]], found[steps, before.shape[1] :] = before, at_horizon
    found[0, before.shape[1] :] = final.at(arrays, 0)
    return found


def _all_edges(model: DiscreteModel) -> tuple[list[Expr], list[Expr]]:
    """Those of each step, at its points and at its start, and those of the horizon."""
    forms, running = model.forms, []
    dynamics, further = [*forms.rates.values(), *forms.sources.values()], forms.further.values()
    for z in _edges([*dynamics, *forms.terms.values(), *further], forms):
        running += [substitute(z, values) for _, values in model.scheme.stages(forms)]
    running += _edges([*dynamics, *further], forms)
    return list(dict.fromkeys(running)), _edges([forms.final], forms)


def _edges(formulas: Iterable[Expr], forms: Forms) -> list[Expr]:
    """Those that the policy can move, and that no bound and no guard keeps from being crossed."""
    arguments = itertools.chain.from_iterable(_arguments(one, forms, set()) for one in formulas)
    bounded = [u.name for u in forms.declaration.controls if u.numeric_bounds[0] >= 0]
    found = []
    for z in dict.fromkeys(arguments):
        used = names_in(z)
        can_move = used & {*forms.states, *forms.controls} and used.isdisjoint(forms.spillovers)
        is_safe = isinstance(z, GUARDS) or (isinstance(z, Symbol) and z.name in bounded)
        if can_move and not is_safe:
            found.append(z)
    return found


def _arguments(part: Expr, forms: Forms, seen: set[Expr]) -> Iterator[Expr]:
    """A branch of a conditional may be undefined where it is not taken, so none is entered."""
    if part in seen or isinstance(part, ufl.classes.Conditional):
        return
    seen.add(part)
    operands = ufl.as_ufl(part).ufl_operands
    if isinstance(part, ufl.classes.Sqrt | ufl.classes.Ln) or (
        isinstance(part, ufl.classes.Power) and not isinstance(operands[1], ufl.classes.IntValue)
    ):
        yield operands[0]
    elif isinstance(part, ufl.classes.Division) and operands[1] in set(forms.states.values()):
        yield operands[1]
    for operand in operands:
        yield from _arguments(operand, forms, seen)
