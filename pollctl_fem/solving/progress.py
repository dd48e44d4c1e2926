"""How far a search has come: all that a checkpoint keeps beside its fields."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from pollctl_fem.analysis.maxima import Rival
from pollctl_fem.optimize.status import Status
from pollctl_fem.search.coarse import Keeper
from pollctl_fem.search.multistart import Attempt


@dataclass(kw_only=True)
class Progress:
    # What a checkpoint must share with the problem that resumes it.
    identity: dict[str, Any] = field(default_factory=dict)
    written_by: list[str] = field(default_factory=list)  # the versions of this package and of UFL
    controls: list[str] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)  # the rows of history.csv
    starts: list[Attempt] = field(default_factory=list)
    sweeps: int = 0
    explore: bool = False  # whether other basins are still to be sought
    rivals: list[Rival] = field(default_factory=list)
    start: str | None = None  # where it began, if not at the scenario's own start
    further: dict[str, Any] = field(default_factory=dict)  # see `Solver.save`
    # These three are not saved.
    is_resumed: bool = False
    is_prepared: bool = False  # whether the start, with its multipliers, is all but a maximum
    keeper: Keeper | None = None

    def to_json(self) -> dict[str, Any]:
        document = {key: value for key, value in vars(self).items() if value is not None}
        document.pop("keeper", None)
        del document["is_resumed"], document["is_prepared"]
        document["starts"] = [asdict(one) | {"status": one.status.value} for one in self.starts]
        document["rivals"] = [asdict(rival) for rival in self.rivals]
        return document.pop("further") | document

    def carried_on_from(self, saved: dict[str, Any]) -> "Progress":
        """With the past of a saved one, which lacks some keys if an early release wrote it."""
        return replace(
            self,
            history=saved["history"],
            starts=[Attempt(Status(one["status"]), one["objective"]) for one in saved["starts"]],
            sweeps=saved["sweeps"],
            explore=saved.get("explore", False),
            rivals=[Rival(**rival) for rival in saved.get("rivals", ())],
            start=saved.get("start"),
            is_resumed=True,
        )
