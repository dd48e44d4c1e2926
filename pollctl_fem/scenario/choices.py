"""The numerical methods that a scenario can choose. A new one needs its file, and a line here.

Each is named as "module:Class", and is imported only when it is used.
"""

from importlib import import_module
from typing import Any

# By time.order: subclasses of sweeps.scheme.Scheme.
SCHEMES = {
    1: "pollctl_fem.sweeps.euler:Euler",
    2: "pollctl_fem.sweeps.ralston:Ralston",
}

# By optimizer.method: subclasses of optimize.method.Method.
METHODS = {
    "auto": "pollctl_fem.optimize.ddp:DDP",
    "quasi-newton": "pollctl_fem.optimize.quasi_newton:QuasiNewton",
    "paper": "pollctl_fem.optimize.paper:PapersAlgorithm",
}


def load(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)
