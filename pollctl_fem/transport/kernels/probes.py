"""Exact rows and columns of a kernel, against which an approximation is measured."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.transport.kernels.sampled import Values

PAIRS = 2e7  # about how many pairs one check evaluates; a small mesh is checked in full


@dataclass(frozen=True)
class Line:
    """φ from every source to one node, or (`outgoing`) from that node to every receiver."""

    node: int
    outgoing: bool
    values: Floats


@dataclass(frozen=True)
class Samples:
    """A kernel on the whole mesh."""

    values: Values
    points: Floats
    weights: Floats
    suspects: set[int] = field(default_factory=set)  # nodes whose lines every check includes

    @property
    def exhaustive(self) -> bool:
        return 2 * len(self.points) ** 2 <= PAIRS

    def blocks(self, shape: tuple[int, int], seed: int) -> Iterator[tuple[Integers, Integers]]:
        """Random rows by random columns. They find a narrow spike that whole lines would miss."""
        if self.exhaustive:
            return
        generator, side = np.random.default_rng(seed), int(PAIRS**0.5) // 6
        for _ in range(40):
            rows = generator.integers(shape[0], size=(side, 1))
            yield rows, generator.integers(shape[1], size=side)

    def line(self, node: int, outgoing: bool) -> Floats:
        pair = (self.points[node], self.points)
        return self.values(*pair) if outgoing else self.values(*reversed(pair))

    def lines(self, seed: int) -> Iterator[Line]:
        for node in {*self.nodes(seed).tolist(), *self.suspects}:
            for outgoing in (False, True):
                yield Line(int(node), outgoing, self.line(node, outgoing))

    def nodes(self, seed: int) -> Integers:
        """Random nodes, and the outermost ones, where kernels tend to be extreme."""
        count = len(self.points)
        directions = np.array([[1, 1, 1, 0], [0, 1, -1, 1]])[: self.points.shape[1]]
        reach = self.points @ directions
        drawn = np.random.default_rng(seed).permutation(count)[: max(24, int(PAIRS / 2 / count))]
        return np.unique(np.concatenate([drawn, reach.argmin(axis=0), reach.argmax(axis=0)]))

    def error(self, approximate: Callable[[Line], Floats], seed: int) -> tuple[float, list[Line]]:
        """The largest ∫|error| along a line over the largest ∫φ, and the worst lines."""
        worst: list[tuple[float, Line]] = []
        scale = 1e-300
        for line in self.lines(seed):
            scale = max(scale, float(line.values @ self.weights))
            miss = float(np.abs(line.values - approximate(line)) @ self.weights)
            worst = sorted([*worst, (miss, line)], key=lambda item: -item[0])[:24]
        return float(worst[0][0] / scale), [line for _, line in worst]
