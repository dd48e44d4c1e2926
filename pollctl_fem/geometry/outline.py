"""From a GeoJSON outline to a mesh."""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from pollctl_fem import process
from pollctl_fem.arrays import Floats, Integers, place
from pollctl_fem.data.geojson import merged, read_shape
from pollctl_fem.errors import InputError, PollctlError, listing
from pollctl_fem.geometry.mesh import Mesh, oriented, turns
from pollctl_fem.geometry.projection import PLANE, project
from pollctl_fem.scenario.schema import Domain

DEFAULT_CELLS = 2500
AREA_ERROR = 0.002  # the most that simplifying may change the area by


def mesh_outline(domain: Domain, admit: Callable[[int], object]) -> Mesh:
    path = domain.outline
    assert path is not None
    shape, declared = read_shape(path, domain.where or {})
    crs, projection = domain.crs or declared, None
    if crs != PLANE:
        shape, projection = project(shape, path, crs)
    size = domain.cell_size or math.sqrt(shape.area / DEFAULT_CELLS)
    admit(round(min(shape.area / size / size, 1e18)))

    polygons, notes = _without_specks(shape, size)
    if not polygons:
        raise InputError(
            f"domain.cell_size = {size:g} is too large for {path}, whose area is "
            f"{shape.area:.4g}. Try {math.sqrt(shape.area / DEFAULT_CELLS):.2g}."
        )
    simple = _simplified(shapely.MultiPolygon(polygons), size)
    # Paired triangles make the best quadrilaterals. Cut ones are poorer, but always convex.
    for method in ("triangles",) if domain.cell_type == "triangle" else ("paired", "cut"):
        points, cells, complaint = _run_gmsh(simple, size, method)
        corners = turns(points, cells)
        area = corners.sum() / (6 if method == "triangles" else 4)
        if (corners > 0).all() and math.isclose(area, simple.area, rel_tol=1e-6):
            notes = [f"{path.name}: {note}" for note in notes]
            return Mesh(points, cells, projection=projection, notes=tuple(notes))
    raise InputError(f"gmsh could not mesh {path} ({complaint}). Try another domain.cell_size.")


def _without_specks(shape: Any, size: float) -> tuple[list[Any], list[str]]:
    """The parts and holes that are at least half a cell, and a note on the others."""
    hair = 1e-4 * size  # closes the cracks between features that were digitised separately
    closed = merged(shape.buffer(hair, join_style="mitre").buffer(-hair, join_style="mitre"))
    least = size**2 / 2
    parts = [part for part in closed.geoms if part.area >= least]
    holes = [shapely.Polygon(ring) for part in parts for ring in part.interiors]
    notes = []
    for items, fate in ((closed.geoms, "islands too small to keep"), (holes, "holes filled")):
        small = sorted((item for item in items if item.area < least), key=lambda item: -item.area)
        if small:
            spots = (
                f"area {i.area:.3g} at ({place(np.array(i.centroid.coords[0]))})" for i in small
            )
            notes.append(f"{fate} at cell_size = {size:.3g}: {listing(spots)}")
    kept = [
        shapely.Polygon(p.exterior, [r for r in p.interiors if shapely.Polygon(r).area >= least])
        for p in parts
    ]
    return kept, notes


def _simplified(shape: Any, size: float) -> Any:
    """The coarsest version that keeps the area."""
    for halving in range(2, 12):
        simple = shape.simplify(size / 2**halving)
        if simple.is_valid and abs(simple.area - shape.area) <= AREA_ERROR * shape.area:
            return simple
    return shape


def _run_gmsh(shape: Any, size: float, method: str) -> tuple[Floats, Integers, str]:
    """The points, the cells and gmsh's last word.

    Gmsh gets a process of its own: it carries its own PETSc, and keeps global state that a
    user's script may be using.
    """
    polygons = [
        [ring.coords[:-1] for ring in (part.exterior, *part.interiors)]
        for part in shapely.get_parts(shape)
    ]
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "mesh.npz"
        done = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("gmsh_job.py")), str(target)],
            input=json.dumps({"polygons": polygons, "size": size, "method": method}),
            env=process.environment_without_launcher(),
            capture_output=True,
            text=True,
        )
        complaint = done.stderr.strip().rpartition("\n")[2] or "invalid cells"
        if complaint.startswith(("OSError", "ModuleNotFoundError")):
            raise PollctlError(
                f"gmsh does not load ({complaint}). On Debian, run: sudo apt-get install "
                "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1; where gmsh has "
                "no wheel, install python3-gmsh."
            )
        if done.returncode:
            return np.empty((0, 2)), np.empty((0, 3), dtype=np.int64), complaint
        with np.load(target) as saved:
            return saved["points"], oriented(saved["points"], saved["cells"]), complaint
