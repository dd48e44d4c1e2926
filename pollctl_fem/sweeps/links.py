"""What a node cannot compute alone within a step, before the step's last solve.

A link takes a pointwise source through a linear operator: a spillover's kernel, or the implicit
half of the step. Its source may use what earlier links have received. Links that do not wait for
one another make an exchange, and a step is a chain of exchanges.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from pollctl_fem.model.forms import Forms
from pollctl_fem.model.symbols import Expr, Symbol, substitute, symbol


@dataclass(frozen=True)
class Link:
    received: Symbol
    source: Expr
    label: str  # of the source, for messages
    kernel: str | None = None  # the spillover that has it; None for the implicit half


# By the name of what is received. Either all have kernels, or each state has one, in order.
Exchange = dict[str, Link]


def is_solve(exchange: Exchange) -> bool:
    return any(link.kernel is None for link in exchange.values())


def received_of_one(received: Symbol) -> Symbol:
    """What each place receives through that link, if every place sends 1."""
    return symbol(f"unit of {received.name}", received.kind)


def spillover_symbols(forms: Forms, role: str) -> dict[Symbol, Symbol]:
    """What stands for each in that role. Without one, that is its own symbol."""
    return {
        own: symbol(f"{role} {name}".strip(), own.kind) for name, own in forms.spillovers.items()
    }


def spillovers_at(forms: Forms, values: Mapping[Symbol, Expr], role: str = "") -> list[Exchange]:
    """With these values in their sources: an exchange for each generation."""
    symbols, exchanges = spillover_symbols(forms, role), []
    for generation in forms.generations:
        exchange = {}
        for name in generation:
            received = symbols[forms.spillovers[name]]
            source = substitute(forms.sources[name], {**values, **symbols} if role else values)
            exchange[received.name] = Link(received, source, f"the source of {name}", kernel=name)
        exchanges.append(exchange)
    return exchanges
