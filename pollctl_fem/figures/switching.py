"""When the controls switch."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.figures.record import Record, layout_of
from pollctl_fem.figures.scales import denoised

IN_USE = 0.01  # of the control's largest size


def switching_times(run: Record, control: str) -> Floats:
    """At each node, when the control first peaks or when it ends; NaN where it is never used."""
    values = denoised(run, control)
    sizes = np.abs(values)
    used = sizes > IN_USE * sizes.max()
    if layout_of(run).events[control] == "peaks":
        peak, (low, high) = values.max(axis=0), layout_of(run).bounds[control]
        swing = np.maximum(np.ptp(values, axis=0), 0.1 * np.minimum(np.abs(peak), high - low))
        index = (values >= peak - IN_USE * swing).argmax(axis=0)
    else:
        index = len(used) - used[::-1].argmax(axis=0)
    return np.where(used.any(axis=0), run.times[index], np.nan)
