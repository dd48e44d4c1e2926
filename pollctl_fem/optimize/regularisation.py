"""How boldly optimize/ddp.py steps, as its gains and losses decide.

The damping is a Levenberg–Marquardt regularisation (Marquardt 1963; for DDP, Tassa, Erez and
Todorov 2012). A gain eases it. A loss raises it, and makes it ease more slowly from then on.

The momentum is Nesterov's (1983), (n − 1)/(n + 2) after n gains. It is above 1 while the gains
grow, which crosses the long flat valleys of a moving front in few steps.

A damping that has grown large holds back every node for the sake of a few, where the model lacks
curvature. Then full caution takes its place, and wears off while the damping stays small. Near the
edge of the model's domain the dynamics are unstable, so there it stays, and the states' damping
has no limit.
"""

from dataclasses import dataclass

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 0.1, 1e-9, 1e12
GENTLE_DAMPING = 1.0  # a first one that stays near the start for a while
SMALL_DAMPING, CAUTIOUS_DAMPING, LARGE_DAMPING = 1e-3, 1e-2, 3
FASTEST_EASING, SLOWEST_EASING = 0.4, 0.99
EDGE_EASING = 0.7  # the fastest near an edge
STATE_DAMPING, MOST_STATE_DAMPING = 100, 3  # over that of the controls, and its limit
RUSH = 1.1  # the momentum while the gains grow
TRIAL = 30  # the steps that a run takes before it turns to caution, or does so again
WEAR = 0.005  # of the caution, per step


@dataclass
class Regularisation:
    """reduced/expansion.py says how the damping and the caution enter a step."""

    damping: float = FIRST_DAMPING
    is_bold: bool = False  # whether the next step tries to do without damping
    momentum: float = 0.0
    caution: float = 0.0
    easing: float = FASTEST_EASING
    streak: int = 0  # Nesterov's count of steps
    steps: int = 0  # since the start, or the last turn to caution
    gains: tuple[float, float] = (0.0, 0.0)  # the last two
    is_near_edge: bool = False  # whether a step has left the model's domain

    @property
    def dampings(self) -> tuple[float, float]:
        """Of the controls, and of the states."""
        damping = LEAST_DAMPING if self.is_bold else self.damping
        most = MOST_STATE_DAMPING * (max(damping, 1) if self.is_near_edge else 1)
        return damping, min(STATE_DAMPING * damping, most)

    def gained(self, gain: float, noise: float) -> None:
        self.damping = max(self.damping * self.easing, LEAST_DAMPING)
        self.easing = max(self.easing**1.02, FASTEST_EASING)
        self.streak += 1
        self.steps += 1
        before, last = self.gains
        if self.streak > 5 and gain > last > before > 100 * noise:
            self.momentum = RUSH
        else:
            self.momentum = (self.streak - 1) / (self.streak + 2)
        self.gains = (last, gain if gain > noise else 0.0)
        if self.damping < SMALL_DAMPING and not self.is_near_edge:
            self.caution = max(self.caution - WEAR, 0)

    def begin_round(self) -> None:
        """The barrier has changed, and what held the last steps back may be gone."""
        if self.is_near_edge:
            self.damping = min(self.damping, GENTLE_DAMPING)

    def meet_edge(self) -> None:
        self.is_near_edge, self.caution = True, 1.0

    def is_gaining(self, tolerated: float) -> bool:
        """Whether the last gain still counts, as it does on the way off a plateau."""
        return self.gains[-1] > 0.01 * tolerated

    def lost(self, is_undefined: bool = False) -> None:
        """The more momentum there was, the less the damping is to blame."""
        if not self.momentum:
            self.damping *= 4
        elif self.momentum < 1:
            self.damping *= 2
        if is_undefined:
            self.meet_edge()
        self.easing = min(self.easing**0.5, EDGE_EASING if self.is_near_edge else SLOWEST_EASING)
        self.streak //= 2
        self.momentum, self.gains = 0.0, (0.0, 0.0)
        if self.damping > LARGE_DAMPING and self.steps > TRIAL:
            self.caution, self.damping, self.easing = 1.0, CAUTIOUS_DAMPING, FASTEST_EASING
            self.streak = self.steps = 0
