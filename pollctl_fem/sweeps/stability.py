"""How fast the rates act, to be held against the time step.

The step multiplies a small change of the states by 1 + Δt J, where J = ∂G/∂x. A spillover r counts
as if the change were the same everywhere: it adds (∂G/∂r) (∫ φ dx') (∂source/∂x) to J.
"""

from functools import reduce

from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import Expr, is_zero, slope, ufl


def jacobian(forms: Forms) -> dict[tuple[int, int], Expr]:
    """The entries of J that are not zero."""
    reach = forms.new(forms.spillovers, "reach")
    entries = {}
    for i, rate in enumerate(forms.rates.values()):
        for j, state in enumerate(forms.states.values()):
            entry = slope(rate, state)
            for name, received in forms.spillovers.items():
                through = slope(rate, received)
                if not is_zero(through):
                    entry += through * reach[name] * slope(forms.sources[name], state)
            if not is_zero(entry):
                entries[i, j] = entry
    return entries


def pace(entries: dict[tuple[int, int], Expr]) -> Expr:
    """A cheap estimate of J's fastest decay or rotation: max(−J_ii) + Σ_(i<j) √|J_ij J_ji|."""
    decays = [-entry for (i, j), entry in entries.items() if i == j]
    estimate = reduce(ufl.max_value, decays, ufl.zero())
    for (i, j), entry in entries.items():
        if i < j and (j, i) in entries:
            estimate += ufl.sqrt(abs(entry * entries[j, i]))
    return ufl.conditional(estimate < 1e308, estimate, 0)
