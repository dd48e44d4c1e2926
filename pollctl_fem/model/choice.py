"""Which model a solve has: the paper's, the scenario's own, or one from Python."""

from dataclasses import dataclass

from pollctl_fem.errors import InputError
from pollctl_fem.model import mistakes
from pollctl_fem.model.formulas import Formulas
from pollctl_fem.model.paper import Model, Paper
from pollctl_fem.model.symbols import Numbers
from pollctl_fem.model.system import System, tables_of
from pollctl_fem.scenario import documents, paper, writing
from pollctl_fem.scenario.scenario import Scenario, as_given, build

PythonModel = Model | System | type[Model] | type[System]


@dataclass(frozen=True)
class Choice:
    scenario: Scenario  # with all that a `System` declares
    model: Model | System | None  # None where the scenario says it all

    @property
    def name(self) -> str | None:
        return None if self.model is None else type(self.model).__qualname__

    def system(self, numbers: Numbers) -> System:
        if isinstance(self.model, System):
            return self.model
        if self.scenario.states is None:
            return Paper(self.model or Model())
        return Formulas(self.scenario, numbers)


def choose(scenario: Scenario, given: PythonModel | None, has_kernel: bool = False) -> Choice:
    """Refuse to go on without a model or a kernel that the scenario says it needs."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario. Write Scenario.load({scenario!r}).")
    needs = scenario.needs
    if given is None and needs.model:
        given = needs.model.value
    if needs.model and given is None:
        raise _missing(f"the model {needs.model.name}", "model=", "needs.model")
    if needs.kernel and not has_kernel:
        raise _missing(f"the kernel {needs.kernel.name}", "kernel=", "needs.kernel")
    if needs.model_or_kernel and given is None and not has_kernel:
        raise _missing("a model or a kernel", "model= or kernel=", "the file's first line")
    if given is None:
        return Choice(scenario, None)

    is_class = isinstance(given, type) and issubclass(given, Model | System)
    model = given() if is_class else given  # type: ignore[operator]
    if isinstance(model, System):
        mistakes.require_no_stray_tables(model)
        return Choice(_with_tables(scenario, model), model)
    if not isinstance(model, Model):
        raise InputError(
            "model= takes a subclass of pollctl_fem.Model or of pollctl_fem.System, or an "
            "instance of one."
        )
    if scenario.states is not None:
        raise InputError(
            "a pollctl_fem.Model changes the paper's functions, but this scenario declares its "
            "own [states]. Change its formulas, or subclass pollctl_fem.System."
        )
    if type(model) is Model and not vars(model):
        return Choice(scenario, None)
    mistakes.require_sound(model)
    return Choice(scenario, model)


def _missing(what: str, argument: str, place: str) -> InputError:
    return InputError(
        f"this scenario comes from a run with {what} from Python. Repeat it from Python with "
        f"{argument}, or remove {place} to solve what the file alone says."
    )


def _with_tables(scenario: Scenario, system: System) -> Scenario:
    """The scenario's values over the system's defaults, and the system's equations alone."""
    if scenario.needs.model and scenario.needs.model.value is system:
        return scenario
    document = as_given(scenario)
    if scenario.states is None:
        _drop_the_papers_tables(document, type(system).__name__)
    else:
        del document["definitions"]
        document["payoff"] = {key: document["payoff"].get(key) for key in ("label", "unit")}
        for table in (*document["states"].values(), *document["spillovers"].values()):
            table.pop("rate", None)
            table.pop("source", None)
    document["needs"].pop("model", None)
    return build(Scenario, documents.overlaid(tables_of(system), document))


def _drop_the_papers_tables(document: documents.Document, name: str) -> None:
    discount = document["objective"].pop("discount")
    defaults = dict(documents.flatten(writing.document(Scenario())))
    tables = {table: document.pop(table) for table in (*paper.TABLES, "objective")}
    for key, value in documents.flatten(tables):
        if value != defaults.get(key):
            raise InputError(
                f"{key} belongs to the paper's model, and {name} would ignore it. Start from "
                f"{name}().scenario(), which has its own keys."
            )
    document["objective"] = {"discount": discount}
