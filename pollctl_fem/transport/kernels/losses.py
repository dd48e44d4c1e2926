"""How much of what a kernel spreads lands outside the domain."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.parallel import from_root
from pollctl_fem.transport.kernels.operators import Kernel
from pollctl_fem.transport.kernels.sampled import Values

_SOURCES, _RECEIVERS = 12, 20_000
_NEAREST, _FARTHEST = 1e-5, 1e3  # of the receivers from a source, over the domain's diameter


def lost_share(kernel: Kernel, sent: Floats) -> float:
    """Of what the nodes have `sent`, weights included. NaN if it has no meaning. Collective."""
    space, values = kernel.space, kernel.values
    kernel.apply(sent, received := np.empty_like(sent))
    landed, whole = space.integral(received), space.gather(sent)

    def share() -> float:
        if values is None or not whole.sum() > 0:
            return np.nan
        spread = _over_the_plane(values, space.mesh.points, whole, space.diameter)
        return 1 - landed / (spread * whole.sum())

    return from_root(space.comm, share)


def _over_the_plane(values: Values, points: Floats, sent: Floats, diameter: float) -> float:
    """∫ φ(source, ·) over the whole plane or line, in the mean over what the points have `sent`.

    It is NaN for a kernel that does not die away, or is not defined beyond the domain.
    """
    shares = (np.arange(_SOURCES) + 0.5) / _SOURCES
    sources = points[np.searchsorted(np.cumsum(sent), shares * sent.sum())]
    offsets, sizes = _spiral(points.shape[1], diameter)
    try:
        with np.errstate(all="ignore"):
            parts = np.mean([values(s[None], s + offsets) * sizes for s in sources], axis=0)
    except Exception:  # a user's function may fail in any way where it was never meant to be used
        return np.nan
    outermost = parts[-_RECEIVERS // 20 :].sum()
    return float(parts.sum()) if outermost < 1e-3 * parts.sum() else np.nan


def _spiral(dim: int, diameter: float) -> tuple[Floats, Floats]:
    """Points that are evenly spread in the logarithm of their distance, and the area of each."""
    step = np.log(_FARTHEST / _NEAREST) / _RECEIVERS
    index = np.arange(_RECEIVERS)
    radii = _NEAREST * diameter * np.exp(step * (index + 0.5))
    if dim == 1:
        return (radii * (-1) ** index)[:, None], 2 * radii * step
    angles = np.pi * (3 - np.sqrt(5)) * index
    offsets = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return offsets, 2 * np.pi * radii**2 * step
