"""The paper's scheme: forward Euler for the reactions, and backward Euler for the transport.

    Φ = G(x)        I += Δt ∫ ℓ(x)

It is of order 1 (Aniţa, Capasso and Scacchi, arXiv:2510.27393).
"""

from pollctl_fem.model.forms import Forms
from pollctl_fem.sweeps.scheme import Point, Scheme


class Euler(Scheme):
    def points(self, forms: Forms) -> list[Point]:
        return [(1, {})]

    def amplification(self, z: complex) -> complex:
        return 1 + z
