"""The admissible policies: each control within its bounds, 0 outside its region, and the sums of
some under a joint bound. rules/blocks.py has the blocks of controls that also obey a rule."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.native import compiler
from pollctl_fem.native.loops import WEIGHTS, Arrays, Loop, named
from pollctl_fem.parallel import root_first
from pollctl_fem.rules.blocks import OF_CONTROL, Bounds, Rows, RuledBlock
from pollctl_fem.scenario.declaration import FREE, Declaration
from pollctl_fem.zones.grouping import Zones

_OF_BLOCK = ("size", WEIGHTS, "scale", "length", "cap", "sums")  # in the order of admissible.c


class AdmissibleSet:
    """`inside` has a row for each control: 1 at this rank's nodes in its region, and else 0.

    It may be changed in place. `data` has the values of each control that is fixed. Policies are
    arrays (steps, controls, own nodes).
    """

    def __init__(
        self,
        space: Space,
        times: Floats,
        declaration: Declaration,
        inside: Floats,
        zones: Zones | None,
        data: Arrays,
    ) -> None:
        self.space, self._declaration = space, declaration
        self._times, self._dt = times[:-1], times[1]
        self.blocks = declaration.blocks
        controls = declaration.controls
        self.lower = np.array([[control.lower.value] for control in controls], dtype=float)
        self.upper = np.array([[control.upper.value] for control in controls], dtype=float)
        caps = [block.at_most.value if block.at_most else np.inf for block in self.blocks]
        self.caps = np.array(caps, dtype=float)[:, None]
        # How far each control can rise above its lower bound, under the joint bounds too.
        self.spans = np.diff([declaration.layout.bounds[u] for u in declaration.control_names])
        self.inside = inside
        self._code = root_first(space.comm, lambda: compiler.load_file("admissible.c"))
        self._ones, self._flat = np.ones(len(space.points)), np.zeros(len(space.points))
        self._loops: dict[int, Loop] = {}
        self.fixed, self.ruled = {}, {}  # by the row of a control, and by the index of a block
        for index, block in enumerate(self.blocks):
            rules = {row: declaration.rule(controls[row].name) for row in block.rows}
            if set(rules.values()) != {FREE}:
                cap = self.caps[index]
                bounds = Bounds(lower=self.lower, upper=self.upper, inside=inside, cap=cap)
                self.ruled[index] = RuledBlock(space, zones, rules, bounds, self._code)
                for row in self.ruled[index].fixed:
                    self.fixed[row] = data[f"fixed {controls[row].name}"]

    @property
    def region(self) -> Floats:
        """1 where any of the controls that have a region may act."""
        return self.inside[self._declaration.regional].max(axis=0)

    def own_regions(self) -> dict[str, Floats]:
        """Those of the controls that have less than the whole `region`. Collective."""
        found = {}
        for row in self._declaration.regional:
            if self.space.largest(self.region - self.inside[row]) > 0:
                found[self._declaration.control_names[row]] = self.inside[row]
        return found

    def arrays(self) -> dict[str, Floats]:
        """What the compiled loops know of this set."""
        names = self._declaration.control_names
        return {
            **named("lower", names, self.lower),
            **named("upper", names, self.upper),
            **named("inside", names, self.inside),
            **named("at most", range(len(self.blocks)), self.caps),
        }

    def zeros(self) -> Floats:
        return np.zeros((len(self._times), *self.inside.shape))

    def least(self) -> Floats:
        """Each control's lower bound at each node."""
        return np.where(self.inside > 0, self.lower, 0.0)

    def most(self) -> Floats:
        """Each control's upper bound at each node, or less where a joint bound allows no more."""
        most, least = np.where(self.inside > 0, self.upper, 0.0), self.least()
        for block, cap in zip(self.blocks, self.caps, strict=True):
            rows = list(block.rows)
            most[rows] = np.minimum(most[rows], least[rows] + cap - least[rows].sum(axis=0))
        return most

    def centre(self) -> Floats:
        """A policy well away from every bound."""
        policy = self.zeros()
        policy[:] = self.lower + self._central_rises()
        return self.project(policy)

    def _central_rises(self) -> Floats:
        """Above the lower bounds. n controls take n/(n + 1) of a joint bound."""
        rises = self.spans / 2
        for block, cap in zip(self.blocks, self.caps, strict=True):
            rows = list(block.rows)
            allowed = (cap - self.lower[rows].sum()) * len(rows) / (len(rows) + 1)
            if rises[rows].sum() > allowed:
                rises[rows] *= allowed / rises[rows].sum()
        return rises

    def steady(self, unlike: Floats) -> Iterator[Floats]:
        """Policies that are the same everywhere and always: the centre, and the corners.

        Of more than eight corners, those are taken in which all but one control are alike. Each
        policy is the farthest from those before it, the first from the mean of `unlike`.
        """
        count, spans = len(self.spans), np.where(self.spans > 0, self.spans, 1)
        if count <= 3:
            shares = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
        else:
            shares = np.vstack([np.zeros(count), np.eye(count), 1 - np.eye(count), np.ones(count)])
        rises = np.vstack([shares * self.spans.T, self._central_rises().T])
        for block, cap in zip(self.blocks, self.caps, strict=True):
            rows = list(block.rows)
            room = cap - self.lower[rows].sum()
            rises = rises[rises[:, rows].sum(axis=1) <= room + 1e-12 * abs(room)]
        left = list(np.unique(rises / spans.T, axis=0))
        sums = self.space.sum(np.stack([unlike.mean(axis=0), self.inside]) @ self.space.weights)
        taken = [((sums[0] / np.maximum(sums[1], 1e-300) - self.lower.T) / spans.T).round(6)]
        while left:
            distances = []
            for share in left:
                distances.append(min(np.linalg.norm(share - other) for other in taken))
            taken.append(left.pop(int(np.argmax(np.round(distances, 9)))))
            policy = self.zeros()
            policy[:] = self.lower + taken[-1][:, None] * spans
            yield self.project(policy)

    def random(self, seed: Sequence[int]) -> Floats:
        """A policy of a few random waves in space and time, the same on any number of ranks."""
        generator, policy = np.random.default_rng(seed), self.zeros()
        for row, (lower, span) in enumerate(zip(self.lower, self.spans, strict=True)):
            phase = self.phase(generator)
            level, swing, pace = generator.uniform(size=3)
            wave = policy[:, row]  # worked on in place, to spare the memory of a field
            np.add(phase, 9 * pace * np.arange(len(policy))[:, None] / len(policy), out=wave)
            np.sin(wave, out=wave)
            wave *= span * swing
            wave += lower + span * level
        return self.project(policy)

    def phase(self, generator: np.random.Generator) -> Floats:
        """Of a random plane wave, about as long as the domain is wide."""
        points = self.space.points
        wave_vector = generator.normal(0, 6 / self.space.diameter, points.shape[1])
        return points @ wave_vector + generator.uniform(0, 7)

    def inner(self, a: Floats, b: Floats) -> float:
        """⟨a, b⟩ = Δt Σ_n m·(a b)."""
        return self._dt * self.space.integral(np.einsum("nci,nci->i", a, b))

    def project(self, policy: Floats, firm: Sequence[int] = ()) -> Floats:
        """Move the policy, in place, to the nearest admissible one. `firm` rows give way last."""
        for row, values in self.fixed.items():
            policy[:, row] = np.where(self.inside[row] > 0, values, 0)
        no_gradient = np.broadcast_to(self._flat, self.inside.shape)
        resistance = {row: np.full_like(self._flat, 1e30) for row in firm}
        count = len(self.blocks)
        self._move(policy, no_gradient, [None] * count, resistance, np.ones(count), policy)
        self.release()
        return policy

    def ascend(
        self,
        policy: Floats,
        gradient: Floats,
        scales: Sequence[Floats | None],
        curvatures: Mapping[int, Floats],
        lengths: Floats,
    ) -> Floats:
        """Overwrite the gradient with the policy that a step along it reaches: see admissible.c.

        Returns rows of the step's slope, squared size and curvature. `scales`, `lengths` and those
        rows have an entry for each block.
        """
        return self._move(policy, gradient, scales, curvatures, lengths, out=gradient)

    def _move(
        self,
        policy: Floats,
        gradient: Floats,
        scales: Sequence[Floats | None],
        curvatures: Mapping[int, Floats],
        lengths: Floats,
        out: Floats,
    ) -> Floats:
        sums = np.zeros((len(self.blocks), 3))
        for index, (block, scale) in enumerate(zip(self.blocks, scales, strict=True)):
            scale = self._ones if scale is None else scale
            if index in self.ruled:
                metric = np.maximum(
                    np.abs(scale[: len(policy)] if scale.ndim > 1 else scale), 1e-100
                )
                sums[index] = self._ascend_under_rules(
                    index, policy, gradient, metric, curvatures, lengths[index], out
                )
                continue
            arrays = {
                "scale": scale,
                "length": lengths[index : index + 1],
                "sums": sums[index],
            }
            for row in block.rows:
                arrays[f"u {row}"], arrays[f"out {row}"] = policy[:, row], out[:, row]
                arrays[f"g {row}"] = gradient[..., row, :]
                arrays[f"h {row}"] = curvatures.get(row, self._flat)
            self._loop(index).bind(arrays)(len(policy))
        return self._dt * self.space.sum(sums).T

    def ruled_gaps(self, policy: Floats, gradient: Rows) -> float:
        """The gap of the ruled blocks, whose gradients these are."""
        slopes = [block.solve(policy, gradient, {}).slope for block in self.ruled.values()]
        return self._dt * sum(slopes)

    def _ascend_under_rules(
        self,
        index: int,
        policy: Floats,
        gradient: Floats,
        metric: Floats,
        curvatures: Rows,
        length: float,
        out: Floats,
    ) -> Floats:
        """As admissible.c does without them. Returns this rank's share of the sums."""
        block, slopes, bends, resistances = self.ruled[index], {}, {}, {}
        for row in block.moving:
            curvature = curvatures.get(row, self._flat)
            bends[row] = np.where((curvature > 0) & (curvature < 1e100), curvature, 0)
            slopes[row], resistances[row] = gradient[..., row, :], metric / length + bends[row]
        slope = block.solve(policy, slopes, resistances, out).slope
        out[:, block.fixed] = policy[:, block.fixed]
        sums = np.array([slope * (self.space.comm.rank == 0), 0, 0])
        for row in block.moving if out is not policy else ():
            squares = (out[:, row] - policy[:, row]) ** 2 * self.space.weights
            sums[1:] += (squares * metric).sum(), (squares * bends[row]).sum()
        return sums

    def _loop(self, index: int) -> Loop:
        if index not in self._loops:
            rows, every = self.blocks[index].rows, range(len(self.inside))
            arguments = list(_OF_BLOCK)
            for row in rows:
                arguments += [f"{name} {row}" for name in OF_CONTROL]
            fixed = {
                WEIGHTS: self.space.weights,
                "cap": self.caps[index],
                "size": np.array([float(len(rows))]),
                **named("lower", every, self.lower),
                **named("upper", every, self.upper),
                **named("inside", every, self.inside),
            }
            self._loops[index] = Loop(self._code, "ascend", arguments, fixed)
        return self._loops[index]

    def release(self) -> None:
        self._loops.clear()
