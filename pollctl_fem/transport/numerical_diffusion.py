"""Notes on the numerical diffusion that the scheme adds, and on forms that it leaves alone."""

import math
from collections.abc import Sequence

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.fem.space import Space
from pollctl_fem.fem.sparse import Rows
from pollctl_fem.scenario.declaration import Transport
from pollctl_fem.transport import monotone

_ROUND_OFF = 1e-9


def notes(
    key: str,
    space: Space,
    pattern: Rows,
    conductances: Floats,
    flows: Floats,
    diffusion: Floats,
    *velocity: Floats,
) -> list[str]:
    """On the conductances that transport/monotone.py raises: for the wind, and for obtuse cells."""
    rows = pattern.rows
    with space.reader(pattern.columns) as read:
        edges = [read(coordinate) - coordinate[rows] for coordinate in space.points.T]
        along = sum((read(v) + v[rows]) * edge for v, edge in zip(velocity, edges, strict=False))
        spreading = read(diffusion) + diffusion[rows]
    outruns = np.abs(along) > 2 * spreading * (1 + _ROUND_OFF)  # the pair's Péclet number is over 1
    added = monotone.upwinded(conductances, flows) - conductances
    added[added <= _ROUND_OFF * pattern.sums(np.abs(conductances) + np.abs(flows))[rows]] = 0
    # A conductance g between nodes that lie e apart is a diffusion of g e² / 2m along that line.
    spread = added * sum(edge**2 for edge in edges) / (2 * space.weights[rows])

    found = []
    if amount := _amount(space, pattern.sums(spread * outruns), diffusion):
        with np.errstate(divide="ignore"):
            peclet = space.largest(np.abs(along * outruns)[outruns] / (2 * spreading[outruns]))
        found.append(
            f"{key}: the wind is too strong for the cells, so to keep the state non-negative the "
            f"scheme adds diffusion: {amount}. {_remedy(space, peclet)}"
        )
    if amount := _amount(space, pattern.sums(spread * ~outruns), diffusion):
        found.append(
            f"{key}: some cells are obtuse, so to keep the state non-negative the scheme adds "
            f"diffusion: {amount}. No cell size avoids that; it needs cells of a better shape"
        )
    return found


def on_weather(notes: list[str], rows: Sequence[Transport]) -> list[str]:
    """Those notes, but with the first of them in place of all that the rows of a weather have."""
    own = [note for note in notes if note.startswith(tuple(f"{row.key}: " for row in rows))]
    if len(rows) < 2 or len(own) < 2:
        return notes
    return [*(note for note in notes if note not in own), f"{own[0]}. Other rows are like that too"]


def _amount(space: Space, added: Floats, own: Floats) -> str | None:
    if not space.largest(added) > 0:
        return None
    area = space.integral(np.ones_like(added))
    share = space.integral((added > 0).astype(float)) / area
    mean, own_mean = space.integral(added) / area, space.integral(own) / area
    return (
        f"on {100 * share:.3g}% of the area, up to {space.largest(added):.3g}, and in the mean "
        f"{mean:.3g} beside the state's own {own_mean:.3g}"
    )


def _remedy(space: Space, peclet: float) -> str:
    if peclet == np.inf:
        return "No cell size avoids that where its own is 0, but halving the cells halves it"
    if not space.axes:  # the worst cell decides, and a new cell_size would give other cells
        halvings = math.ceil(math.log2(peclet))
        return (
            f"Cells {peclet:.3g} times smaller would avoid that: raise domain.refine by {halvings}"
        )
    area = space.integral(np.ones_like(space.weights))
    size = (area / math.prod(len(axis) - 1 for axis in space.axes)) ** (1 / len(space.axes))
    return f"Cells {peclet:.3g} times smaller, of size {size / peclet:.3g}, would avoid that"


def step_notes(
    key: str, space: Space, dt: float, diffusion: Floats, *velocity: Floats
) -> list[str]:
    """An implicit step spreads a state along the wind, as a diffusion of |v|² Δt / 2 would."""
    area, own = space.integral(np.ones_like(diffusion)), space.integral(diffusion)
    added = dt / 2 * sum(space.integral(v**2) for v in velocity)
    if added <= own:
        return []
    remedy = f"A step under {dt * own / added:.3g} would keep it below that"
    return [
        f"{key}: time.step adds a numerical diffusion along the wind, on average "
        f"{added / area:.3g} beside the state's own {own / area:.3g}. "
        + (remedy if own else "Halving the step halves that")
    ]


def keeps_signs(space: Space, rows: Rows) -> bool:
    """Whether no entry of K beside its diagonal is above 0."""
    beside = np.where(rows.is_diagonal, 0, rows.values)
    return space.largest(beside - _ROUND_OFF * rows.sums(np.abs(rows.values))[rows.rows]) <= 0


def own_form_notes(name: str, space: Space, rows: Rows) -> list[str]:
    if keeps_signs(space, rows):
        return []
    return [
        f"{name} is used as it stands, and on this mesh it can take a non-negative state below 0. "
        "The keys diffusion and velocity cannot"
    ]
