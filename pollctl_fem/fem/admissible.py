"""The admissible policies: each control within its bounds, 0 outside its region, and the sums of
some under a joint bound."""

from collections.abc import Mapping, Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.native import compiler
from pollctl_fem.fem.native.loops import WEIGHTS, Loop, named
from pollctl_fem.fem.space import Space
from pollctl_fem.geometry.regions import region_nodes
from pollctl_fem.parallel import root_first
from pollctl_fem.scenario.declaration import Declaration

_OF_BLOCK = ("size", WEIGHTS, "scale", "length", "cap", "sums")  # in the order of admissible.c
_OF_CONTROL = ("lower", "upper", "inside", "u", "g", "h", "out")


class AdmissibleSet:
    """`inside` has a row for each control: 1 at this rank's nodes in its region, and else 0.

    It may be changed in place. Policies are arrays (steps, controls, own nodes).
    """

    def __init__(self, space: Space, times: Floats, declaration: Declaration) -> None:
        self.space, self._declaration = space, declaration
        self._times, self._dt = times[:-1], times[1]
        self.blocks = declaration.blocks
        controls = declaration.controls
        self.lower = np.array([[control.lower.value] for control in controls], dtype=float)
        self.upper = np.array([[control.upper.value] for control in controls], dtype=float)
        caps = [block.at_most.value if block.at_most else np.inf for block in self.blocks]
        self._caps = np.array(caps, dtype=float)[:, None]
        # How far each control can rise above its lower bound, under the joint bounds too.
        self.spans = np.diff([declaration.layout.bounds[u] for u in declaration.control_names])
        self.inside = self._regions()
        self._code = root_first(space.comm, lambda: compiler.load_file("admissible.c"))
        self._ones, self._flat = np.ones(len(space.points)), np.zeros(len(space.points))
        self._loops: dict[int, Loop] = {}

    def _regions(self) -> Floats:
        inside = np.ones((len(self.lower), len(self.space.points)))
        found: dict[str, Floats] = {}
        for row, control in zip(inside, self._declaration.controls, strict=True):
            key, region = control.region.key, control.region.value
            if region not in (None, "all") and key not in found:
                found[key] = self.space.scatter(lambda: region_nodes(region, self.space.mesh, key))  # noqa: B023
            row[:] = found.get(key, 1)
        return inside

    @property
    def region(self) -> Floats:
        """1 where any of the controls that have a region may act."""
        return self.inside[self._declaration.regional].max(axis=0)

    def arrays(self) -> dict[str, Floats]:
        """What the compiled loops know of this set."""
        names = self._declaration.control_names
        return {
            **named("lower", names, self.lower),
            **named("upper", names, self.upper),
            **named("inside", names, self.inside),
            **named("at most", range(len(self.blocks)), self._caps),
        }

    def zeros(self) -> Floats:
        return np.zeros((len(self._times), *self.inside.shape))

    def least(self) -> Floats:
        """Each control's lower bound at each node."""
        return np.where(self.inside > 0, self.lower, 0.0)

    def most(self) -> Floats:
        """Each control's upper bound at each node, or less where a joint bound allows no more."""
        most, least = np.where(self.inside > 0, self.upper, 0.0), self.least()
        for block, cap in zip(self.blocks, self._caps, strict=True):
            rows = list(block.rows)
            most[rows] = np.minimum(most[rows], least[rows] + cap - least[rows].sum(axis=0))
        return most

    def centre(self) -> Floats:
        """A policy well away from every bound. n controls take n/(n + 1) of a joint bound."""
        rises = self.spans / 2
        for block, cap in zip(self.blocks, self._caps, strict=True):
            rows = list(block.rows)
            allowed = (cap - self.lower[rows].sum()) * len(rows) / (len(rows) + 1)
            if rises[rows].sum() > allowed:
                rises[rows] *= allowed / rises[rows].sum()
        policy = self.zeros()
        policy[:] = self.lower + rises
        return self.project(policy)

    def random(self, seed: Sequence[int]) -> Floats:
        """A policy of a few random waves in space and time, the same on any number of ranks."""
        generator, points, comm = np.random.default_rng(seed), self.space.points, self.space.comm
        extent = comm.bcast(self.space.mesh.diameter if comm.rank == 0 else 0)
        policy = self.zeros()
        for row, (lower, span) in enumerate(zip(self.lower, self.spans, strict=True)):
            wave_vector = generator.normal(0, 6 / extent, points.shape[1])
            phase = points @ wave_vector + generator.uniform(0, 7)
            level, swing, pace = generator.uniform(size=3)
            for n, step in enumerate(policy):
                step[row] = lower + span * (
                    level + swing * np.sin(phase + 9 * pace * n / len(policy))
                )
        return self.project(policy)

    def inner(self, a: Floats, b: Floats) -> float:
        """⟨a, b⟩ = Δt Σ_n m·(a b)."""
        return self._dt * self.space.integral(np.einsum("nci,nci->i", a, b))

    def project(self, policy: Floats, firm: Sequence[int] = ()) -> Floats:
        """Move the policy, in place, to the nearest admissible one. `firm` rows give way last."""
        no_gradient = np.broadcast_to(self._flat, self.inside.shape)
        resistance = {row: np.full_like(self._flat, 1e30) for row in firm}
        count = len(self.blocks)
        self.ascend(policy, no_gradient, [None] * count, resistance, np.ones(count), policy)
        self.release()
        return policy

    def ascend(
        self,
        policy: Floats,
        gradient: Floats,
        scales: Sequence[Floats | None],
        curvatures: Mapping[int, Floats],
        lengths: Floats,
        out: Floats,
    ) -> Floats:
        """See admissible.c. Returns rows of the step's slope, squared size and curvature.

        `scales`, `lengths` and those rows have an entry for each block.
        """
        sums = np.zeros((len(self.blocks), 3))
        for index, (block, scale) in enumerate(zip(self.blocks, scales, strict=True)):
            arrays = {
                "scale": self._ones if scale is None else scale,
                "length": lengths[index : index + 1],
                "sums": sums[index],
            }
            for row in block.rows:
                arrays[f"u {row}"], arrays[f"out {row}"] = policy[:, row], out[:, row]
                arrays[f"g {row}"] = gradient[..., row, :]
                arrays[f"h {row}"] = curvatures.get(row, self._flat)
            self._loop(index).bind(arrays)(len(policy))
        return self._dt * self.space.sum(sums).T

    def _loop(self, index: int) -> Loop:
        if index not in self._loops:
            rows, every = self.blocks[index].rows, range(len(self.inside))
            arguments = list(_OF_BLOCK)
            for row in rows:
                arguments += [f"{name} {row}" for name in _OF_CONTROL]
            fixed = {
                WEIGHTS: self.space.weights,
                "cap": self._caps[index],
                "size": np.array([float(len(rows))]),
                **named("lower", every, self.lower),
                **named("upper", every, self.upper),
                **named("inside", every, self.inside),
            }
            self._loops[index] = Loop(self._code, "ascend", arguments, fixed)
        return self._loops[index]

    def release(self) -> None:
        self._loops.clear()
