"""Where the features are put together: each wraps the problem, its solver, or both.

This is the one file that knows them all. A scenario that uses none gets the plain problem and the
plain solver.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.boxstep.box import WorkingBox
from pollctl_fem.boxstep.solver import BoxedSolver
from pollctl_fem.infinite.doubling import InfiniteSolver
from pollctl_fem.limits import penalties
from pollctl_fem.limits.solver import LimitedSolver
from pollctl_fem.limits.stepwise import StepwiseSolver, has_separate_steps
from pollctl_fem.model.choice import PythonModel
from pollctl_fem.model.symbols import names_in
from pollctl_fem.nash import players
from pollctl_fem.nash.equilibrium import GameSolver
from pollctl_fem.parallel import Comm
from pollctl_fem.problem.problem import Problem, plain, unused_names
from pollctl_fem.problem.setup import Setup
from pollctl_fem.relaxed.solver import RelaxedSolver
from pollctl_fem.rules import ruled
from pollctl_fem.rules.sensitivities import RuledSolver
from pollctl_fem.scenario.scenario import Scenario
from pollctl_fem.smoothing import edges, kinks
from pollctl_fem.smoothing.jumps import JumpSolver
from pollctl_fem.solving.solver import PlainSolver, Solver
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.timeless.solver import TimelessSolver, first_step, is_timeless
from pollctl_fem.transport.kernels import PythonKernels
from pollctl_fem.zones.accounts import ZonedSolver
from pollctl_fem.zones.attribution import Matrices, attributions


@contextmanager
def posed(
    scenario: Scenario,
    comm: Comm,
    model: PythonModel | None = None,
    kernel: PythonKernels | None = None,
    is_game: bool = False,
    may_smooth: bool = True,
) -> Iterator[Problem]:
    """The scenario's problem. Leaving the block frees its PETSc objects. Collective."""
    further = functools.partial(further_fields, is_game=is_game)
    with Setup(scenario, comm, model, kernel, further) as setup:
        problem = plain(setup)
        is_smoothed = may_smooth and setup.scenario.optimizer.method != "none"
        if is_smoothed:
            problem = problem.wrapped(kinks.with_rounded_kinks)
        if setup.declaration.rules:
            problem = problem.wrapped(ruled.under_rules)
        if is_game:
            problem = problem.wrapped(players.as_game)
        # After the game, since the barrier and the limits charge every player alike.
        if is_smoothed:
            problem = problem.wrapped(edges.with_barrier)
        if setup.declaration.limits:
            problem = problem.wrapped(penalties.under_limits)
        setup.notes += unused_names(problem)
        yield problem


def solver_for(problem: Problem, sensitivities: bool = False) -> Solver:
    """`sensitivities` says whether they will be asked for."""
    if problem.discretisation.time.infinite:
        return InfiniteSolver(finite_solver, problem, sensitivities)
    return finite_solver(problem)


def finite_solver(problem: Problem) -> Solver:
    """Over the horizon that the problem has."""
    if is_timeless(problem):
        return TimelessSolver(_whole_solver, problem)
    if has_separate_steps(problem) and players.as_game not in problem.wrappers:
        return StepwiseSolver(_whole_solver, problem)
    return _whole_solver(problem)


def _whole_solver(problem: Problem) -> Solver:
    solver: Solver = PlainSolver(problem)
    if problem.declaration.rules:
        solver = RuledSolver(solver)
    if problem.relaxations:
        solver = RelaxedSolver(solver)
    if problem.declaration.limits:
        solver = LimitedSolver(solver)
    if problem.declaration.zones is not None:
        solver = ZonedSolver(solver)
    if players.as_game in problem.wrappers:
        solver = GameSolver(solver)
    scenario = problem.setup.scenario
    if scenario.optimizer.method != "none":
        solver = JumpSolver(solver)
    if scenario.states is not None:
        solver = BoxedSolver(solver)
    return solver


def with_finite_bounds(problem: Problem, start: Floats) -> None:
    """Give the admissible set working bounds, as a solver would."""
    if problem.setup.scenario.states is not None:
        WorkingBox(problem).fit(start)


def attributed(problem: Problem, policy: Floats) -> tuple[Matrices, dict[str, float]]:
    """Who pollutes whom, under that policy. A timeless problem needs one step for it."""
    is_steady = is_timeless(problem) and "t" not in names_in(*problem.model.forms.outputs.values())
    if is_steady and not problem.space.largest(np.ptp(policy, axis=0)) > 0:
        problem, policy = first_step(problem), policy[:1]
    return attributions(problem, policy)


def further_fields(model: DiscreteModel, is_game: bool = False) -> int:
    """For the estimate of the memory."""
    declaration = model.forms.declaration
    count = ruled.fields_held(declaration) + penalties.fields_held(declaration)
    count += kinks.fields_held(model) + edges.fields_held(model)
    return count + players.fields_held(declaration) if is_game else count
