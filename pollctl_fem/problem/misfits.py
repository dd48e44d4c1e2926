"""Warnings on values that are nonsense at the size of the domain."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from pollctl_fem.errors import InputError, PollctlError
from pollctl_fem.fem.space import Space
from pollctl_fem.scenario import paper
from pollctl_fem.scenario.scenario import Scenario


def warnings(scenario: Scenario, space: Space, has_own_kernel: bool, notes: list[str]) -> list[str]:
    """Collective. Lesser doubts go to `notes`. A declared model has no defaults with a length."""
    if scenario.states is not None:
        return []
    reach, area = space.largest(np.abs(space.points)), space.integral(np.ones_like(space.weights))
    grave, lesser = paper.misfits(scenario, reach, space.diameter, area, has_own_kernel)
    notes += lesser
    return grave


def blame(error: PollctlError, warnings: Sequence[str]) -> None:
    """Add the warnings to the message of a failure, which they may explain."""
    for text in warnings:
        error.args = (f"{error}\nWARNING: {text}.",)


@contextlib.contextmanager
def blamed(warnings: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        blame(error, [text for text in warnings if str(error).partition(" ")[0] in text])
        raise
