"""The mesh that a user made in DOLFINx."""

from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.data.meshes import Content
from pollctl_fem.errors import InputError
from pollctl_fem.geometry.functions import Cells
from pollctl_fem.geometry.mesh import Mesh, as_grid
from pollctl_fem.geometry.meshfile import sound_mesh

_KEY = "domain.mesh"


def given_mesh(given: Cells, crs: str | None) -> Mesh:
    """It gets the checks of a mesh file. A uniform rectangle is recognised, for its fast solver."""
    points, cells = given.numbered()
    cells = cells[np.lexsort(np.sort(cells).T[::-1])]
    if cells.shape[1] == 2:
        mesh = _line(points, cells)
    else:
        block = meshio.CellBlock("triangle" if cells.shape[1] == 3 else "quad", cells)
        mesh = as_grid(sound_mesh(Path(_KEY), Content(points, [block], {}), crs))
    notes = list(mesh.notes)
    if given.curved:
        notes.append(f"{_KEY}: higher-order cells were reduced to their corners")
    if merged := given.vertices - len(points):
        notes.append(f"{_KEY}: {merged} nodes that coincide with others were merged")
    return replace(mesh, notes=tuple(notes))


def _line(points: Floats, cells: Integers) -> Mesh:
    if np.ptp(points[:, 1:], axis=0).any():
        raise InputError(f"{_KEY} is a curve. A mesh of intervals must lie along the x axis.")
    return Mesh(points[:, :1].copy(), np.sort(cells))
