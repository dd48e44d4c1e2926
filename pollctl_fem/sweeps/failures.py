"""Why a sweep failed, and what a user should know of one that did not. All of it is collective."""

from dataclasses import dataclass

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import NotFiniteError, StepTooLongError
from pollctl_fem.native.march import march
from pollctl_fem.sweeps import stability
from pollctl_fem.sweeps.compiled import INFINITE
from pollctl_fem.sweeps.discrete import DiscreteModel
from pollctl_fem.sweeps.probes import Probe
from pollctl_fem.sweeps.sweeps import Sweeps
from pollctl_fem.sweeps.trajectory import Trajectory

_MOST_GROWTH = 10  # of an error, through the step alone, before the results mean nothing
_SINGULAR = "the derivative by a state is infinite at some nodes, as that of k^0.35 is at k = 0"
INFINITE_DERIVATIVE = (
    f"{_SINGULAR}. It counts as 0, so the gradient does not show what lifting the state off that "
    "value would gain; if a control can do that, start above it"
)
_OVERFLOW = "Check that growth is bounded, or shorten time.step or time.horizon."
_UNDEFINED = (
    "Keep the model defined wherever the states and controls go, as with max(k, 0) or a narrower "
    "bound, or start from another policy."
)
_AT_A_STAGE = (
    f"{_UNDEFINED} This order can take a sharp peak's neighbours below 0, which a shorter "
    "time.step or time.order = 1 avoids."
)


class _Probes:
    """Loops that give each part of the model at each node, by its label."""

    def __init__(self, model: DiscreteModel) -> None:
        dynamics = [(link.label, link.source) for link in model.links.values()]
        dynamics += [(f"the rate of {x}", rate) for x, rate in model.increments.items()]
        running = dynamics + [(term.label, term.integrand) for term in model.running]
        self.dynamics, self.running = ([label for label, _ in own] for own in (dynamics, running))
        self.final = [term.label for term in model.final]
        self.has_stages = any(values for _, values in model.scheme.points(model.forms))
        self.jacobian = stability.jacobian(model)
        self.of_running = Probe([part for _, part in running])
        self.of_final = Probe([term.integrand for term in model.final])
        self.of_jacobian = Probe(list(self.jacobian.values()), derivatives=True)


def require_finite(sweeps: Sweeps, trajectory: Trajectory) -> None:
    """An error names the part of the model that is not finite, and the place."""
    if trajectory.is_finite:
        return
    step = int((~np.isfinite(trajectory.sums)).any(axis=1).argmax())
    failure, remedy = _failure(sweeps, trajectory, step)
    if overshoot := find_overshoot(sweeps, trajectory, steps=step + 1):
        raise StepTooLongError(f"{overshoot.message} With this step, {failure}.")
    raise NotFiniteError(f"{failure}. {remedy}")


def _failure(sweeps: Sweeps, trajectory: Trajectory, step: int) -> tuple[str, str]:
    """What failed at that step, and the remedy."""
    comm, times = sweeps.space.comm, sweeps.scheme.times
    probes = sweeps.model.compiled(_Probes, comm)
    labels, probe = probes.final, probes.of_final
    if step < sweeps.scheme.steps:
        labels, probe = probes.running, probes.of_running
        _deliver_again(sweeps, trajectory, step)
    parts = probe.at(sweeps.along(trajectory), step)

    for label, values in zip(labels, parts, strict=True):
        if found := _first_not_finite(sweeps, trajectory, step, values):
            failure, remedy = f"{label} is {found}", _UNDEFINED
            if label in probes.running and probes.has_stages:
                failure += ", or at a stage of the step from there"
                remedy = _AT_A_STAGE
            if label in probes.dynamics:
                when = f"time step {step + 1} (t = {times[step + 1]:g})"
                failure = f"the state is not finite at {when}: {failure}"
            is_huge = comm.allreduce(int((np.abs(trajectory.states[step]) > 1e30).any()))
            return failure, _OVERFLOW if is_huge else remedy
    return f"the state is not finite at time step {step} (t = {times[step]:g})", _OVERFLOW


def _deliver_again(sweeps: Sweeps, trajectory: Trajectory, step: int) -> None:
    """The spillovers of that step, which later steps may have overwritten."""
    march(sweeps.exchanging(sweeps.controls(trajectory.policy)), range(step, step + 1))


def _first_not_finite(
    sweeps: Sweeps, trajectory: Trajectory, step: int, values: Floats
) -> str | None:
    """The kind of failure and its place, with the states and controls there."""
    space, forms, findings = sweeps.space, sweeps.model.forms, []
    for node in np.flatnonzero(~np.isfinite(values))[:1]:
        there = dict(zip(forms.states, trajectory.states[step, :, node], strict=True))
        if step < sweeps.scheme.steps:
            there |= dict(zip(forms.controls, trajectory.policy[step, :, node], strict=True))
        kind = "undefined" if np.isnan(values[node]) else "not finite"
        where = f"{place(space.points[node])}, t = {sweeps.scheme.times[step]:g}"
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in there.items())
        findings.append((space.ids[node], f"{kind} at {where}, where {listed}"))
    findings = space.comm.allreduce(findings)
    return min(findings)[1] if findings else None


def infinite_gradient(sweeps: Sweeps, trajectory: Trajectory, gradient: Floats) -> NotFiniteError:
    """The error for a gradient that is not finite. The adjoint met the latest step first."""
    is_bad = np.array([not np.isfinite(step).all() for step in gradient], float)
    for step in np.flatnonzero(sweeps.space.sum(is_bad))[-1:]:
        for name, values in zip(sweeps.model.forms.controls, gradient[step], strict=True):
            if found := _first_not_finite(sweeps, trajectory, int(step), values):
                return NotFiniteError(
                    f"the gradient by {name} is {found}. Keep the control off a value where the "
                    "derivative is infinite, as with a lower bound of 1e-9 under sqrt or ln."
                )
    return NotFiniteError("the gradient is not finite: it overflows. Shorten time.horizon.")


@dataclass(frozen=True)
class Overshoot:
    message: str
    unstable: bool


def find_overshoot(
    sweeps: Sweeps, trajectory: Trajectory, steps: int | None = None
) -> Overshoot | None:
    """Whether the step is too long for the rates, along the trajectory or its first `steps`.

    With μ an eigenvalue of their Jacobian, a step multiplies a change by the scheme's amplification
    of Δt μ, where the equations do by e^(Δt μ). A mode that decays or rotates is lost if
    Δt |μ| > 1: at order 1 it overshoots, and at order 2 a faster decay removes less. The ratio of
    the two factors, over all such steps, says how far an error grows.
    """
    space, scheme = sweeps.space, sweeps.scheme
    stiffness, excess = np.zeros(len(space.points)), np.zeros((scheme.steps, 1))
    outputs = {stability.STIFFNESS: stiffness, stability.EXCESS: excess}
    measure = sweeps.loops.stiffness.bind(sweeps.along(trajectory) | outputs)
    march([measure], range(scheme.steps)[:steps])

    growth, fastest, subject = 0.0, 1 + 1e-9, None
    for step in np.flatnonzero(space.sum(excess)).tolist():
        measure(step)
        jacobian, where = _stiffest_jacobian(sweeps, trajectory, step, stiffness)
        eigenvalues, modes = np.linalg.eig(scheme.dt * jacobian)
        sizes = np.where(eigenvalues.real < np.abs(eigenvalues.imag), np.abs(eigenvalues), 0)
        z, mode = eigenvalues[sizes.argmax()], modes[:, sizes.argmax()]
        if sizes.max() > 1:
            by_step = np.log(max(abs(scheme.amplification(z)), 1))
            growth += max(by_step - max(z.real, 0), 0)
        if sizes.max() > fastest:
            fastest, state = sizes.max(), list(sweeps.model.forms.states)[np.abs(mode).argmax()]
            lingers = z.imag == 0 and scheme.amplification(z).real > 0
            subject = f"the rate of {state}, which {'lags' if lingers else 'overshoots'} at {where}"
    if subject is None:
        return None
    advice = sweeps.discretisation.step_advice(fastest / scheme.dt)
    message = f"time.step = {scheme.dt:g} is too long for {subject}. {advice}"
    return Overshoot(message, growth > np.log(_MOST_GROWTH))


def _stiffest_jacobian(
    sweeps: Sweeps, trajectory: Trajectory, step: int, stiffness: Floats
) -> tuple[Floats, str]:
    """That of the stiffest node on any rank, and its place."""
    space, probes = sweeps.space, sweeps.model.compiled(_Probes, sweeps.space.comm)
    entries = probes.of_jacobian.at(sweeps.along(trajectory), step)
    rounded, findings = stiffness.astype(np.float32), []  # so that round-off decides no tie
    if len(rounded):
        node = int(rounded.argmax())
        where = f"{place(space.points[node])}, t = {sweeps.scheme.times[step]:g}"
        findings.append((-rounded[node], space.ids[node], entries[:, node].copy(), where))
    _, _, values, where = min(space.comm.allreduce(findings))
    jacobian = np.zeros((len(sweeps.costate),) * 2)
    for entry, value in zip(probes.jacobian, values, strict=True):
        if np.isfinite(value):
            jacobian[entry] = value
    return jacobian, where


def require_stable(sweeps: Sweeps, trajectory: Trajectory) -> Overshoot | None:
    """Refuse a step that makes the trajectory meaningless. Returns a lesser overshoot."""
    overshoot = find_overshoot(sweeps, trajectory)
    if overshoot and overshoot.unstable:
        raise StepTooLongError(overshoot.message)
    return overshoot


def met_infinite_derivative(sweeps: Sweeps) -> bool:
    """After t = 0, on this rank, in the last sweep backward."""
    return bool(sweeps.arrays[INFINITE][1:].any())


def remarks(sweeps: Sweeps, trajectory: Trajectory, symptoms: list[str]) -> list[str]:
    """Notes on the trajectory, whose costates must have been found last. If the step is too long,
    those on its `symptoms` join that note."""
    notes = []
    times = sweeps.scheme.times[sweeps.space.sum(sweeps.arrays[INFINITE].flatten()) > 0]
    if len(times) and times[-1] == sweeps.scheme.start:
        when = f"at t = {times[0]:g} alone"
        notes.append(f"{_SINGULAR}, {when}. Only the costates of that time leave it out")
    elif len(times):
        notes.append(f"from t = {times[0]:g} to {times[-1]:g}, {INFINITE_DERIVATIVE}")
    if overshoot := find_overshoot(sweeps, trajectory):
        effect = " With this step the results mean nothing." if overshoot.unstable else ""
        joined = "".join(f" Also, {symptom}." for symptom in symptoms)
        return [*notes, overshoot.message + effect + joined]
    return notes + symptoms
