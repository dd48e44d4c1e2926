"""Warnings on values that are nonsense at the size of the domain."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from pollctl_fem.errors import Grave, InputError, PollctlError
from pollctl_fem.fem.space import Space
from pollctl_fem.scenario import paper
from pollctl_fem.scenario.scenario import Scenario, has_own_domain


def warnings(scenario: Scenario, space: Space, has_own_kernel: bool, notes: list[str]) -> list[str]:
    """Collective. Lesser doubts go to `notes`. A declared model has no defaults with a length."""
    time = scenario.time
    if 1000 <= time.first < time.horizon < 2 * time.first:
        ends = f"time.horizon is a length, so t runs from {time.first:g} to {time.last:g}"
        notes.append(
            Grave(f"{ends}. To end in {time.horizon:g}, write {time.horizon - time.first:g}")
        )
    if scenario.states is not None:
        if not has_own_domain(scenario):
            notes.append(
                "the scenario has no [domain], so it is solved on the paper's square, whose area "
                "of 4 multiplies every total. For a model with no space, set domain.point = true"
            )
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
