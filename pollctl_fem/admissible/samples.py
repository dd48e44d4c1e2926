"""Admissible policies to start from. They are the same on any number of ranks."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from pollctl_fem.admissible.policies import AdmissibleSet
from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space


def steady_policies(admissible: AdmissibleSet, unlike: Floats) -> Iterator[Floats]:
    """Policies that are the same everywhere and always: the centre, and the corners.

    Each is the farthest from those before it, the first from the mean of `unlike`.
    """
    space, lower = admissible.space, admissible.lower
    spans = np.where(admissible.spans > 0, admissible.spans, 1)
    left = list(np.unique(_rises(admissible) / spans.T, axis=0))  # as shares of the spans
    totals, areas = space.sum(np.stack([unlike.mean(axis=0), admissible.inside]) @ space.weights)
    means = totals / np.maximum(areas, 1e-300)
    taken = [((means - lower.T) / spans.T).round(6)]
    while left:
        distances = []
        for shares in left:
            distances.append(min(np.linalg.norm(shares - other) for other in taken))
        taken.append(left.pop(int(np.argmax(np.round(distances, 9)))))
        policy = admissible.zeros()
        policy[:] = lower + taken[-1][:, None] * spans
        yield admissible.project(policy)


def _rises(admissible: AdmissibleSet) -> Floats:
    """Of the corners and the centre, above the lower bounds.

    Of more than eight corners, those are taken in which all but one control are alike.
    """
    count = len(admissible.spans)
    if count <= 3:
        shares = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
    else:
        shares = np.vstack([np.zeros(count), np.eye(count), 1 - np.eye(count), np.ones(count)])
    rises = np.vstack([shares * admissible.spans.T, admissible.central_rises().T])
    for block, cap in zip(admissible.blocks, admissible.caps, strict=True):
        rows = list(block.rows)
        room = cap - admissible.lower[rows].sum()
        rises = rises[rises[:, rows].sum(axis=1) <= room + 1e-12 * abs(room)]
    return rises


def random_policy(admissible: AdmissibleSet, seed: Sequence[int]) -> Floats:
    """A random wave in space and time for each control."""
    generator, policy = np.random.default_rng(seed), admissible.zeros()
    steps = np.arange(len(policy))[:, None]
    for row, (lower, span) in enumerate(zip(admissible.lower, admissible.spans, strict=True)):
        phase = random_phase(admissible.space, generator)
        level, swing, frequency = generator.uniform(size=3)
        wave = policy[:, row]  # worked on in place, to spare the memory of a field
        np.add(phase, 9 * frequency * steps / len(policy), out=wave)
        np.sin(wave, out=wave)
        wave *= span * swing
        wave += lower + span * level
    return admissible.project(policy)


def random_phase(space: Space, generator: np.random.Generator) -> Floats:
    """Of a plane wave, about as long as the domain is wide."""
    wave_vector = generator.normal(0, 6 / space.diameter, space.points.shape[1])
    return space.points @ wave_vector + generator.uniform(0, 7)
