"""What a run holds, and how to show it. summary.json keeps it, so a reader needs no model."""

from dataclasses import dataclass, field

FINAL = "salvage"  # the name of the final payoff among the terms


@dataclass(frozen=True, kw_only=True)
class Layout:
    states: list[str]
    controls: list[str]
    terms: dict[str, int]  # the sign of each in the objective
    bounds: dict[str, list[float]]  # the least and the most that each control can be
    totals: dict[str, str]  # each column of totals.csv, and its integrand as figures show it
    compared: list[str]  # the totals that a sweep lists; it plots the second against the first
    events: dict[str, str]  # the moment of note for each control: it "peaks" or it "ends"
    nouns: dict[str, str] = field(default_factory=dict)  # such as "tax"
    letters: dict[str, str] = field(default_factory=dict)  # such as "τ"
    prices: list[str] = field(default_factory=list)  # the fields of the limits at each point

    @property
    def costates(self) -> list[str]:
        return [costate_name(state) for state in self.states]

    @property
    def fields(self) -> list[str]:
        """Every saved field."""
        return [*self.states, *self.costates, *self.controls, *self.prices]

    def label(self, name: str) -> str:
        """Of a state or a control, as in "tax τ"."""
        return f"{self.nouns.get(name, '')} {self.letters.get(name, name)}".strip()

    def total_label(self, name: str, integral: str = "∫") -> str:
        """As in "tax ∫ τ k"."""
        integrand = self.totals[name]
        return f"{'' if name == integrand else name} {integral} {integrand}".strip()

    def event_label(self, control: str) -> str:
        """As in "tax ends"."""
        return f"{self.nouns.get(control, control)} {self.events[control]}"


def costate_name(state: str) -> str:
    return f"lambda_{state}"


def price_name(limit: str) -> str:
    return f"price_{limit}"
