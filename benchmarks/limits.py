"""Each compiled kernel against the limit that it approaches, at 512²."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from benchmarks.measuring import Ours, Row, interleaved
from pollctl_fem.native.compiler import address
from pollctl_fem.native.loops import rows


def limits() -> Iterator[Row]:
    with ExitStack() as stack:
        ours = Ours(stack, {"domain.cells": 512})
        problem, policy = ours.problem, ours.policy
        sweeps, loops = problem.sweeps, problem.sweeps.loops
        arrays = (
            sweeps.arrays | sweeps.controls(policy) | rows(problem.model.gradient, ours.gradient)
        )
        send, receive, backward = (
            loop.bind(arrays) for loop in (*loops.send, loops.receive, loops.partials)
        )
        cosine = sweeps.implicit.solver.own
        code, plan = cosine._code, cosine._plan_address
        rhs, out = address(sweeps.implicit.rhs, np.float64), address(sweeps.costate, np.float64)
        stream, square = np.ones((2, 50_000_000)), np.ones((1500, 1500))

        def every_step(call: Callable[[int], object]) -> Callable[[], object]:
            return lambda: [call(n) for n in range(problem.scheme.steps)]

        def solve(_: int) -> None:
            code.eliminate(plan, rhs)
            code.substitute(plan, out)

        def transform(_: int) -> None:
            cosine._lines[:] = 1
            code.transform(plan)

        seconds = interleaved(
            {
                "forward": every_step(lambda n: (send(n), receive(n))),
                "backward": every_step(backward),
                "bands": every_step(solve),
                "transform": every_step(transform),
                "copy": lambda: np.add(stream[0], 1, out=stream[1]),
                "product": lambda: square @ square,
            },
            5,
        )
    nodes = policy[:, 0].size
    bandwidth, arithmetic = stream.nbytes / seconds["copy"], 2 * 1500**3 / seconds["product"]
    # Per node: doubles read and written, or the multiplications and additions of both states.
    work = {
        "forward": ("forward nodal loop", 9 * 8, "GB/s", bandwidth),
        "backward": ("backward nodal loop", 14 * 8, "GB/s", bandwidth),
        "bands": ("band solves", 2 * (2 * 16 + 24), "Gflop/s", arithmetic),
        "transform": ("cosine transform", cosine._lines.size / 513, "Gflop/s", arithmetic),
    }
    for key, (name, amount, unit, limit) in work.items():
        rate = amount * nodes / seconds[key]
        kind = "a streaming copy" if unit == "GB/s" else "a BLAS product"
        figures = f"{rate / 1e9:.0f} {unit}; {1e9 * seconds[key] / nodes:.1f} ns per node"
        yield Row(name, f"limit: {limit / 1e9:.0f} {unit}, of {kind}", figures, None)
