"""Names for the kinds of array that the package passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def place(point: Floats) -> str:
    """A point, as messages show it."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip("xy", point, strict=False))
