"""Colour scales, on which neither round-off nor the optimiser's tolerance looks like a result."""

from collections.abc import Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.figures.record import Record, layout_of

Scale = tuple[float, float]

NOISE = 1e-3  # of a control's range, or of 1 if that is less
NARROWEST = 0.1  # the least that a scale spans, as a share of its values' size


def is_unused(run: Record, name: str) -> bool:
    """Whether this is a control that never rises above the noise."""
    if name not in (bounds := layout_of(run).bounds):
        return False
    low, high = bounds[name]
    noise = NOISE * min(high - low, 1)
    return low <= noise and high >= -noise and np.abs(run.fields[name]).max() <= noise


def denoised(run: Record, name: str) -> Floats:
    """A field as figures show it."""
    return np.zeros_like(run.fields[name]) if is_unused(run, name) else run.fields[name]


def is_flat(values: Floats, size: float = 0.0) -> bool:
    """Whether the values agree to the digits that a figure shows, of their own size or of that."""
    low, high = np.nanmin(values), np.nanmax(values)
    return bool(high - low <= 5e-3 * max(-low, high, size))


def span(values: Sequence[Floats], size: float = 0.0) -> Scale:
    """The range of some values, widened where they barely differ for their own size or for that."""
    low, high = min(float(np.nanmin(v)) for v in values), max(float(np.nanmax(v)) for v in values)
    size = max(-low, high, size)
    if not size:
        return 0.0, 1.0
    low = 0.0 if abs(low) < 1e-6 * size else low
    lacking = max(NARROWEST * size - (high - low), 0)
    widened = max(low - lacking / 2, 0) if low >= 0 else low - lacking / 2
    return widened, high + lacking - (low - widened)


def padded(scale: Scale) -> Scale:
    """As the limits of an axis, so that a curve keeps clear of the frame."""
    margin = 0.05 * (scale[1] - scale[0])
    return scale[0] - margin, scale[1] + margin


def of_field(runs: Sequence[Record], name: str) -> Scale:
    """Over whole runs. A control spans its bounds, unless it keeps to a small part of them."""
    fields = [denoised(run, name) for run in runs]
    least, most = span(fields)
    if name not in layout_of(runs[0]).controls:
        return least, most
    bounds = np.array([layout_of(run).bounds[name] for run in runs], dtype=float)
    low, high = float(bounds.min()), float(bounds.max())
    spread = max(field.max() for field in fields) - min(field.min() for field in fields)

    def rests_at(end: float) -> bool:
        return all(is_flat(np.append(field, end)) for field in fields)

    if high > low and (spread > 0.6 * (high - low) or any(map(rests_at, (low, high, 0)))):
        return min(low, *(float(field.min()) for field in fields)), high
    return least, most


def signed(values: Floats) -> tuple[str, Scale]:
    """A colour map and its range, in which white is 0, red above it, and blue below."""
    low, high = float(values.min()), float(values.max())
    size = max(-low, high) or 1.0
    if min(-low, high) > NOISE * size:
        return "RdBu_r", (-size, size)
    return ("Reds", (0, size)) if high >= -low else ("Blues_r", (-size, 0))
