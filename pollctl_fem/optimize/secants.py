"""The BFGS matrix of the last steps, and the best admissible step by it.

With the steps S and the falls Y of the gradient as columns, and the metric D, its compact form is
(Byrd, Nocedal and Schnabel 1994)

    B = θD − W K⁻¹ Wᵀ        W = [θDS  Y]        K = [[θ SᵀDS, L], [Lᵀ, −E]]

where E is the diagonal of SᵀY, and L the part below it. Newton's step for the unknowns that no
bound holds follows from the Woodbury identity. Such steps take turns with projected gradient steps
(Moré and Toraldo 1991). None of this costs a sweep.
"""

from collections.abc import Callable

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.optimize.unknowns import Unknowns

FIRST_STEP = 0.1  # relative to the spans
LEAST_CURVATURE = 0.1  # of a new step, relative to what B expected: Powell's damping
MOST_ROUNDS = 5  # of those two kinds of step

Projection = Callable[[Floats], Floats]  # of a step, to the nearest admissible one


class Secants:
    """`_pairs` has the rows of DS and Y in turn, from the oldest on. θ is applied to them later."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._pairs = unknowns, np.zeros((0, 0))
        self.forget()

    def forget(self) -> bool:
        """Returns whether there was anything to forget."""
        had_some = bool(len(self._pairs))
        self._pairs = np.zeros((0, 0))
        self._with_steps = np.zeros((0, 0))  # Sᵀ times the pairs
        self._factor = 0.0  # θ
        return had_some

    def add(self, step: Floats, fall: Floats) -> None:
        """After a `step`, which changed the gradient by −`fall`."""
        unknowns = self._unknowns
        size, foreseen = unknowns.inner(step, unknowns.metric * step), self._times(step)
        expected, found = unknowns.inner(step, foreseen), unknowns.inner(step, fall)
        if not (size > 0 and expected > 0):
            return
        if found < LEAST_CURVATURE * expected:
            share = (1 - LEAST_CURVATURE) * expected / (expected - found)
            fall, found = share * fall + (1 - share) * foreseen, LEAST_CURVATURE * expected
        self._factor = found / size
        dropped = int(len(self._with_steps) == unknowns.pairs)
        new = np.array([unknowns.metric * step, fall]) / size**0.5
        self._pairs = np.vstack([self._pairs[2 * dropped :], new])
        self._with_steps = np.pad(self._with_steps[dropped:, 2 * dropped :], ((0, 1), (0, 2)))
        self._with_steps[-1] = unknowns.products(self._pairs, step[None] / size**0.5)[:, 0]

    def step(self, point: Floats, gradient: Floats, fraction_to_boundary: float) -> Floats:
        """It goes at most that fraction of the way to any bound."""
        unknowns = self._unknowns

        def projection(step: Floats) -> Floats:
            reached = unknowns.projected(point + step / fraction_to_boundary)
            return fraction_to_boundary * (reached - point)

        step, residual, total = np.zeros_like(point), gradient, 0.0
        if not self._factor:
            self._begin(gradient * self._is_free(projection, step, gradient))
        self._prepare()
        for _ in range(MOST_ROUNDS):
            before = total
            for is_newton in (False, True):
                direction = residual / self._diagonal
                if is_newton:
                    direction = self._newton(residual, self._is_free(projection, step, residual))
                move, change, gain = self._best_move(projection, step, direction, residual)
                step, residual, total = step + move, residual - change, total + gain
            if total - before <= 0.1 * total or unknowns.are_alike(move, direction):
                break
        return step

    def _begin(self, gradient: Floats) -> None:
        unknowns = self._unknowns
        pull, spans = gradient / unknowns.metric, unknowns.spans + np.zeros_like(gradient)
        ratio = unknowns.inner(pull, pull) / unknowns.inner(spans, spans)
        self._factor = max(ratio**0.5 / FIRST_STEP, 1e-100)
        self._pairs = np.zeros((0, len(gradient)))

    def _is_free(self, projection: Projection, step: Floats, residual: Floats) -> Floats:
        """1 for each unknown that could move a little along the residual, and else 0."""
        nudge = np.copysign(1e-9 * self._unknowns.spans, residual)
        return (np.abs(projection(step + nudge) - step - nudge) < 0.1 * np.abs(nudge)) * 1.0

    def _best_move(
        self, projection: Projection, step: Floats, direction: Floats, residual: Floats
    ) -> tuple[Floats, Floats, float]:
        """Along the projected direction: the move, B times it, and the model's gain."""
        unknowns = self._unknowns
        for length in (1, 0.2, 0.02, 1e-3):
            move = projection(step + length * direction) - step
            change = self._times(move)
            slope, curvature = unknowns.inner(residual, move), unknowns.inner(move, change)
            is_fair = slope > curvature / 2 or length < 0.01
            if slope > 0 and (is_fair or unknowns.are_alike(move, length * direction)):
                share = slope / curvature if slope < curvature else 1.0
                return share * move, share * change, share * (slope - share * curvature / 2)
        return 0 * step, 0 * step, 0.0

    def _prepare(self) -> None:
        """K, for the pairs as they are stored."""
        self._diagonal = self._factor * self._unknowns.metric
        count = len(self._with_steps)
        of_steps, crossed = self._with_steps[:, ::2], self._with_steps[:, 1::2]
        below = np.tril(crossed, -1) / self._factor
        self._k = np.zeros((2 * count, 2 * count))
        self._k[::2, ::2] = (np.tril(of_steps) + np.tril(of_steps, -1).T) / self._factor
        self._k[::2, 1::2], self._k[1::2, ::2] = below, below.T
        self._k[1::2, 1::2] = -np.diag(np.diag(crossed))
        self._k_inverse = np.linalg.inv(self._k)

    def _times(self, vector: Floats) -> Floats:
        """B times it."""
        along = self._unknowns.products(self._pairs, vector[None])[:, 0]
        return self._diagonal * vector - (self._k_inverse @ along) @ self._pairs

    def _newton(self, residual: Floats, is_free: Floats) -> Floats:
        ease = is_free / self._diagonal
        along = self._unknowns.products(self._pairs, (ease * residual)[None])[:, 0]
        inner = self._k - self._unknowns.gram(self._pairs, ease)
        return ease * (residual + np.linalg.solve(inner, along) @ self._pairs)
