"""Why a sweep failed, and what a user should know of one that did not. All of it is collective."""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.native.loops import named
from pollctl_fem.optimize.objective import Value
from pollctl_fem.parallel import root_first
from pollctl_fem.problem.setup import Problem
from pollctl_fem.scenario.layout import FINAL

_MOST_GROWTH = 10  # of an error, through the step alone, before the results mean nothing
_SINGULAR = "the model's slope in a state is infinite at some nodes, as that of k^0.35 is at k = 0"
INFINITE_SLOPE = (
    f"{_SINGULAR}. It counts as 0, so the gradient does not show what lifting the state off that "
    "value would gain; if a control can do that, start above it"
)


def evaluate(problem: Problem, policy: Floats) -> Value:
    """Sweep forward. An error names the part of the model that is not finite, and the place."""
    value = problem.forward(policy)
    if value is not None:
        return value
    step = int((~np.isfinite(problem.sums)).any(axis=1).argmax())
    failure, remedy = _failure(problem, policy, step)
    if overshoot := find_overshoot(problem, policy, min(step + 1, problem.steps)):
        raise StepTooLongError(f"{overshoot.message} With this step, {failure}.")
    raise NotFiniteError(f"{failure}. {remedy}")


def _failure(problem: Problem, policy: Floats, step: int) -> tuple[str, str]:
    """What failed at that step, and the remedy."""
    layout, arrays = problem.layout, problem.arrays(policy)
    suspects: dict[str, str] = {}
    if step < problem.steps:
        suspects |= {f"source {name}": f"the source of {name}" for name in problem.kernels}
        suspects |= {f"rate {name}": f"the rate of {name}" for name in layout.states}
        suspects |= {f"payoff {name}": f"the {name} term" for name in layout.terms if name != FINAL}
        problem.nodal.sweeps.loop("send", arrays).bind({})(step)
        for name, kernel in problem.kernels.items():
            kernel.apply(arrays[f"sent {name}"], arrays[name][step])
    else:
        suspects[f"payoff {FINAL}"] = f"the final payoff ({FINAL})"
    for limit in problem.forms.limits:
        if step < problem.steps or limit.is_on_states:
            suspects[f"limit {limit.name}"] = f"limits.{limit.name}.of"
    values = np.zeros((len(suspects), len(problem.space.points)))
    loops = root_first(problem.comm, lambda: problem.nodal.diagnosis)
    loop = loops.loop("parts" if step < problem.steps else "final", arrays)
    loop.bind(named("", suspects, values))(step)

    overflow = "Check that growth is bounded, or shorten time.step or time.horizon."
    for (name, part), row in zip(suspects.items(), values, strict=True):
        if found := _first_not_finite(problem, policy, step, row):
            failure = f"{part} is {found}"
            if not name.startswith(("payoff", "limit")):
                when = f"time step {step + 1} (t = {problem.times[step + 1]:g})"
                failure = f"the state is not finite at {when}: {failure}"
            if problem.comm.allreduce(int((np.abs(problem.states[step]) > 1e30).any())):
                return failure, overflow
            return failure, (
                "Keep the model defined wherever the states and controls go, as with max(k, 0) or "
                "a narrower bound, or start from another policy."
            )
    return f"the state is not finite at time step {step} (t = {problem.times[step]:g})", overflow


def _first_not_finite(problem: Problem, policy: Floats, step: int, values: Floats) -> str | None:
    """The kind of failure and its place, with the states and controls there."""
    findings = []
    for node in np.flatnonzero(~np.isfinite(values))[:1]:
        there = dict(zip(problem.layout.states, problem.states[step, :, node], strict=True))
        if step < problem.steps:
            there |= dict(zip(problem.layout.controls, policy[step, :, node], strict=True))
        kind = "undefined" if np.isnan(values[node]) else "not finite"
        where = f"{place(problem.space.points[node])}, t = {problem.times[step]:g}"
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in there.items())
        findings.append((problem.space.ids[node], f"{kind} at {where}, where {listed}"))
    findings = problem.comm.allreduce(findings)
    return min(findings)[1] if findings else None


def infinite_gradient(problem: Problem, policy: Floats, gradient: Floats) -> NotFiniteError:
    """The error for a gradient that is not finite. The adjoint met the latest step first."""
    bad_steps = problem.space.sum(
        np.array([not np.isfinite(step).all() for step in gradient], float)
    )
    for step in np.flatnonzero(bad_steps)[-1:]:
        for name, values in zip(problem.layout.controls, gradient[step], strict=True):
            if found := _first_not_finite(problem, policy, int(step), values):
                return NotFiniteError(
                    f"the gradient by {name} is {found}. Keep the control off a value where the "
                    "model's slope is infinite, as with a lower bound of 1e-9 under sqrt or ln."
                )
    return NotFiniteError("the gradient is not finite: it overflows. Shorten time.horizon.")


def infinite_slopes(problem: Problem) -> list[str]:
    """A note, if the last plain sweep backward counted an infinite slope as 0."""
    times = problem.times[problem.space.sum(problem.infinite_slopes.ravel().copy()) > 0]
    if not len(times):
        return []
    if times[-1] == 0:
        return [f"{_SINGULAR}, at t = 0 alone. Only the costates of that time leave it out"]
    return [f"from t = {times[0]:g} to {times[-1]:g}, {INFINITE_SLOPE}"]


@dataclass(frozen=True)
class Overshoot:
    message: str
    unstable: bool


def find_overshoot(problem: Problem, policy: Floats, steps: int) -> Overshoot | None:
    """Whether the step is too long for the rates, along the first `steps` of the last sweep.

    With μ an eigenvalue of their Jacobian, a step multiplies a change by 1 + Δt μ, where the
    equations do by e^(Δt μ). A mode that decays or rotates overshoots if Δt |μ| > 1. The ratio of
    the two factors, taken over all such steps, says how far an error grows.
    """
    nodes = len(problem.space.points)
    pace, excess = np.zeros(nodes), np.zeros((steps, 1))
    arrays = problem.arrays(policy) | {"step pace": pace, "excess pace": excess}
    for name, kernel in problem.kernels.items():
        arrays[f"reach {name}"] = kernel.reach()
    measure = problem.nodal.sweeps.loop("pace", arrays).bind({})
    for n in range(steps):
        measure(n)
    suspects = np.flatnonzero(problem.space.sum(excess.copy()))
    if not len(suspects):
        return None

    places, entries = list(problem.nodal.jacobian), np.zeros((len(problem.nodal.jacobian), nodes))
    loops = root_first(problem.comm, lambda: problem.nodal.diagnosis)
    differentiate = loops.loop("jacobian", arrays).bind(named("entry", places, entries))
    growth, fastest, subject = 0.0, 1 + 1e-9, None
    for n in suspects.tolist():
        measure(n)
        differentiate(n)
        findings = []
        if nodes:
            node = int(pace.astype(np.float32).argmax())  # so that round-off decides no tie
            order = (-np.float32(pace[node]), problem.space.ids[node])
            findings.append((order, entries[:, node].copy(), place(problem.space.points[node])))
        _, values, where = min(problem.comm.allreduce(findings), key=lambda finding: finding[0])
        jacobian = np.zeros((len(problem.layout.states),) * 2)
        jacobian[tuple(np.transpose(places))] = np.where(np.isfinite(values), values, 0)
        z, modes = np.linalg.eig(problem.dt * jacobian)
        sizes = np.where(z.real < np.abs(z.imag), np.abs(z), 0)
        z, mode = z[sizes.argmax()], modes[:, sizes.argmax()]
        if sizes.max() > 1:
            growth += max(np.log(max(abs(1 + z), 1)) - max(z.real, 0), 0)
        if sizes.max() > fastest:
            fastest, state = sizes.max(), problem.layout.states[np.abs(mode).argmax()]
            subject = f"the rate of {state}, which overshoots at {where}, t = {problem.times[n]:g}"
    if subject is None:
        return None
    advice = problem.scenario.time.step_advice(fastest / problem.dt)
    message = f"time.step = {problem.dt:g} is too long for {subject}. {advice}"
    return Overshoot(message, growth > np.log(_MOST_GROWTH))


def require_stable(problem: Problem, policy: Floats) -> None:
    """Refuse a step that makes the last sweep meaningless, although it stayed finite."""
    overshoot = find_overshoot(problem, policy, problem.steps)
    if overshoot and overshoot.unstable:
        raise StepTooLongError(overshoot.message)


def remarks(problem: Problem, policy: Floats) -> list[str]:
    """Notes on the last sweeps, forward and backward."""
    notes = infinite_slopes(problem)
    if overshoot := find_overshoot(problem, policy, problem.steps):
        effect = " With this step the results mean nothing." if overshoot.unstable else ""
        notes.append(overshoot.message + effect)
    return notes
