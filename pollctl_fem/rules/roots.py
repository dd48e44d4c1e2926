"""Many equations in one unknown each, by Chandrupatla's method: bisection that interpolates
wherever the function looks smooth enough."""

from collections.abc import Callable

import numpy as np

from pollctl_fem.arrays import Floats

_ACCURACY = 1e-13  # relative to the interval


def where_it_falls_to_zero(
    function: Callable[[Floats], Floats], low: float, high: float, guess: Floats
) -> Floats:
    """Each entry of the function falls as its own unknown rises, and may jump. One that keeps its
    sign within the interval has its answer at an end."""
    inset = _ACCURACY * (high - low)
    a, b = np.full_like(guess, low + inset), np.full_like(guess, high - inset)
    fa, fb = function(a), function(b)
    answer, is_open = np.where(fa > 0, high, low), (fa > 0) & (fb < 0)
    with np.errstate(all="ignore"):
        share = np.clip((guess - a) / (b - a), 1e-3, 1 - 1e-3)
        while is_open.any():
            x = np.where(is_open, a + share * (b - a), answer)
            fx = function(x)
            is_beside_a = np.sign(fx) == np.sign(fa)
            c, fc = np.where(is_beside_a, (a, fa), (b, fb))
            b, fb = np.where(is_beside_a, (b, fb), (a, fa))
            a, fa = x, fx

            answer = np.where(is_open, np.where(np.abs(fa) <= np.abs(fb), a, b), answer)
            least = inset / np.abs(b - a)
            is_open &= (np.abs(fa) > 0) & (least < 0.5)
            place, level = (a - b) / (c - b), (fa - fb) / (fc - fb)
            is_smooth = (level**2 < place) & ((1 - level) ** 2 < 1 - place)
            parabola = fa / (fb - fa) * fc / (fb - fc)
            parabola += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            share = np.clip(np.where(is_smooth, parabola, 0.5), least, 1 - least)
    return answer
