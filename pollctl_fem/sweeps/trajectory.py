"""What a sweep forward returns, and what it is worth."""

import math
from dataclasses import dataclass

from pollctl_fem.arrays import Floats
from pollctl_fem.native.loops import Arrays
from pollctl_fem.optimize.objective import Value
from pollctl_fem.scenario.layout import FINAL
from pollctl_fem.sweeps.discrete import DiscreteModel


@dataclass
class Storage:
    """The memory that all the trajectories of a problem take turns in. Fresh memory is slow to
    touch, and a large problem has none to spare."""

    states: Floats
    sums: Floats
    turn: int = 0


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A policy with its states. It holds until the next one is made, and refuses its states then.

    It shares the policy's array, which must not change while the trajectory is in use.
    """

    policy: Floats
    first: int  # the steps before this one were left as they were
    sums: Floats  # (steps + 1, columns): each term's integral, in each step and at the horizon
    value: Value  # of the steps from `first` on; −∞ if anything is not finite
    _storage: Storage
    _turn: int

    @property
    def is_finite(self) -> bool:
        return self.value.objective > -math.inf

    @property
    def is_current(self) -> bool:
        return self._turn == self._storage.turn

    @property
    def states(self) -> Floats:
        """(steps + 1, states, own nodes)."""
        self.require_current()
        return self._storage.states

    def require_current(self) -> None:
        if not self.is_current:
            raise RuntimeError(
                "a later sweep has overwritten this trajectory. Sweep forward again."
            )


class Payoff:
    """The objective as a function of a trajectory's sums. This one adds them up."""

    own_columns = 0  # the last ones of the sums, which no loop writes

    def __init__(self, model: DiscreteModel) -> None:
        self.model = model

    def complete(self, arrays: Arrays) -> Floats:
        """This rank's share of its own columns, from the arrays of a sweep forward."""
        raise NotImplementedError

    def value(self, sums: Floats, first: int = 0, end: int | None = None) -> Value:
        """Of some of the steps, where the horizon counts as the last."""
        signs, terms = self.model.forms.layout.terms, {}
        for name in signs:
            column = sums[first:end, self.model.columns[name]]
            if name == FINAL:
                terms[name] = float(column.sum())
            else:
                terms[name] = self.model.scheme.exact_integral(column)
        penalty = 0.0
        for name in self.model.penalties:
            column = sums[:, self.model.columns[name]].copy()
            column[:-1] *= self.model.scheme.dt
            penalty += float(column[first:end].sum())
        return Value(terms, signs, penalty)

    def linearise(self, sums: Floats) -> None:
        """Set the weights of the terms to the derivatives at these sums, if they vary."""

    def uncertainty(self, first: int = 0) -> float:
        """How exactly the objective from that step on is defined at all. A gap may be as large."""
        return 0.0
