"""When the controls switch."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.figures.record import Record
from pollctl_fem.scenario.layout import Layout

IN_USE = 0.01  # of the control's largest size


def switching_times(run: Record, layout: Layout) -> dict[str, Floats]:
    """At each node, when each control first peaks or when it ends; NaN where it is never used."""
    times = {}
    for name, event in layout.events.items():
        values = run.fields[name]
        sizes = np.abs(values)
        used = sizes > max(IN_USE * sizes.max(), 1e-9)
        if event == "peaks":
            peak = values.max(axis=0)
            index = (values >= peak - IN_USE * np.abs(peak)).argmax(axis=0)
        else:
            index = len(used) - used[::-1].argmax(axis=0)
        times[name] = np.where(used.any(axis=0), run.times[index], np.nan)
    return times
