"""The admissible policies: c ≥ 0, τ ≥ 0, c + τ ≤ 1 − s, 0 ≤ ξ ≤ L, and τ = ξ = 0 outside ω."""

import functools
from collections.abc import Sequence

import numpy as np

from pollctl_fem.arrays import Floats, place
from pollctl_fem.errors import InputError
from pollctl_fem.fem.native import compiler
from pollctl_fem.fem.native.loops import Loop
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import root_first, together

_ARGUMENTS = ("u", "g", "states", "hc", "ht", "hx", "lengths", "out", "sums")


class AdmissibleSet:
    """`inside` is 1 at this rank's nodes in ω, and else 0. It may be changed in place."""

    def __init__(self, space: Space, times: Floats, inside: Floats, cap: float, top: float) -> None:
        self.space, self.inside, self.cap, self.top = space, inside, cap, top
        self._times, self._dt = times[:-1], times[1]
        code = root_first(space.comm, lambda: compiler.load_file("admissible.c"))
        fixed = {"m": space.weights, "inside": inside, "bounds": np.array([cap, top])}
        self._loop = functools.cache(lambda: Loop(code, "ascend", (*fixed, *_ARGUMENTS), fixed))

    def zeros(self) -> Floats:
        return np.zeros((len(self._times), 3, len(self.inside)))

    def centre(self) -> Floats:
        """A policy well away from every bound."""
        policy = self.zeros()
        policy[:] = (
            self.cap / 3 + 0 * self.inside,
            self.cap / 3 * self.inside,
            self.top / 2 * self.inside,
        )
        return policy

    def random(self, seed: Sequence[int]) -> Floats:
        """A policy of a few random waves in space and time, the same on any number of ranks."""
        generator, points = np.random.default_rng(seed), self.space.points
        extent = self.space.comm.bcast(self.space.mesh.diameter if self.space.comm.rank == 0 else 0)
        policy = self.zeros()
        for control, bound in enumerate((self.cap, self.cap, self.top)):
            phase = points @ generator.normal(0, 6 / extent, points.shape[1]) + generator.uniform(
                0, 7
            )
            level, swing, pace = generator.uniform(size=3)
            for n, step in enumerate(policy):
                step[control] = bound * (level + swing * np.sin(phase + 9 * pace * n / len(policy)))
        return self.project(policy)

    def inner(self, a: Floats, b: Floats) -> float:
        return self._dt * self.space.integral(np.einsum("nci,nci->i", a, b))

    def project(self, policy: Floats) -> Floats:
        """Move the policy, in place, to the nearest admissible one."""
        flat, units = np.zeros_like(policy[0]), np.ones_like(policy[0, :2]).ravel()
        self.ascend(policy, flat.ravel(), units, [flat[0]] * 3, np.ones(2), policy)
        return policy

    def ascend(
        self,
        policy: Floats,
        gradient: Floats,
        states: Floats,
        curvatures: Sequence[Floats],
        lengths: Floats,
        out: Floats,
    ) -> Floats:
        """See admissible.c. Returns the step's slope, squared size and curvature, as rows."""
        sums = np.zeros(6)
        arrays = (policy, gradient, states, *curvatures, lengths, out, sums)
        assert all(array.flags.c_contiguous for array in arrays)
        step = self._loop().bind(dict(zip(_ARGUMENTS, arrays, strict=True)))
        for n in range(len(policy)):
            step(n)
        return self._dt * self.space.sum(sums).reshape(3, 2)

    def release(self) -> None:
        self._loop.cache_clear()

    def require(self, policy: Floats) -> None:
        """Refuse a starting policy that breaks a bound by more than round-off."""
        with together(self.space.comm):
            for time, (c, tau, xi) in zip(self._times, policy, strict=True):
                limits = [
                    ("policy.consumption + policy.tax", c + tau, "1 − policy.saving", self.cap),
                    ("policy.abatement", xi, "policy.max_abatement", self.top),
                ]
                for name, values, bound_name, bound in limits:
                    if (values > bound + 1e-12).any():
                        raise InputError(
                            f"the starting policy is not admissible: {name} is {values.max():.6g} "
                            f"at {place(self.space.points[values.argmax()])}, t = {time:g}. It "
                            f"must lie between 0 and {bound_name} = {bound:.6g}."
                        )
