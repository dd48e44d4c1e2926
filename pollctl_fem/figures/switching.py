"""When the controls switch."""

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.runs.run import Run

EVENTS = {"c": "consumption peaks", "tau": "tax ends", "xi": "abatement ends"}
IN_USE = 0.01  # of the control's largest value


def switching_times(run: Run) -> dict[str, Floats]:
    """At each node, when c first reaches its peak, and when τ and ξ end; NaN where never."""
    times = {}
    for name in EVENTS:
        values = getattr(run, name)
        used = values > max(IN_USE * values.max(), 1e-9)
        if name == "c":
            index = (values >= (1 - IN_USE) * values.max(axis=0)).argmax(axis=0)
        else:
            index = len(used) - used[::-1].argmax(axis=0)
        times[name] = np.where(used.any(axis=0), run.times[index], np.nan)
    return times
