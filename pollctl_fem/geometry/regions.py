"""Which nodes lie in a region."""

import numpy as np

from pollctl_fem.arrays import Flags
from pollctl_fem.errors import InputError, suggest
from pollctl_fem.geometry.functions import Cells, at_nodes
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.scenario.expressions import Expression
from pollctl_fem.scenario.objects import FromPython
from pollctl_fem.scenario.values import SPACE, CsvField, Group, Nodes, RegionValue, Shape


def region_nodes(region: RegionValue, mesh: Mesh, key: str) -> Flags:
    """The flag of each node. Only "none" may be empty."""
    if region in ("all", "none"):
        return np.full(len(mesh.points), region == "all")
    if isinstance(region, Group):
        inside = _group(str(region.group), mesh, key)
    elif isinstance(region, Shape):
        inside = _shape(region, mesh)
    elif isinstance(region, FromPython):
        inside = _marked(region, mesh, key)
    elif isinstance(region, Nodes):
        inside = _listed(region, mesh)
    else:
        inside = Expression(region, SPACE).at(mesh.points) != 0
    if not inside.any():
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        spans = " and ".join(
            f"{a:.4g} ≤ {x} ≤ {b:.4g}" for x, a, b in zip("xy", low, high, strict=False)
        )
        raise InputError(
            f"{key} holds no node of the mesh, which spans {spans}. Enlarge the region, refine "
            'the mesh, or write "none".'
        )
    return inside


def _marked(region: FromPython, mesh: Mesh, key: str) -> Flags:
    try:
        values = at_nodes(region, mesh)[0]
    except InputError as error:
        raise InputError(f"{key}: {error}") from error.__cause__
    if not isinstance(region.value, Cells) and not np.isin(values, (0, 1)).all():
        raise InputError(f"{key}: {region.name} must return a condition, such as x[0] < 0.")
    return values >= 0.5


def _group(name: str, mesh: Mesh, key: str) -> Flags:
    if name not in mesh.groups:
        raise InputError(
            f"{key}: the mesh has no physical surface {name!r}. {suggest(name, mesh.groups)}"
        )
    return np.isin(np.arange(len(mesh.points)), mesh.groups[name])


def _shape(region: Shape, mesh: Mesh) -> Flags:
    import shapely

    from pollctl_fem.data.geojson import read_shape
    from pollctl_fem.geometry.projection import PLANE, project

    if mesh.dim == 1:
        raise InputError(f"{region.shape} needs a 2D domain. Use a condition on x.")
    shape, declared = read_shape(region.shape, region.where)
    crs = region.crs or declared
    if mesh.projection and crs != PLANE:
        shape = project(shape, region.shape, crs, mesh.projection)[0]
    inside = shapely.intersects_xy(shape.buffer(1e-9 * mesh.diameter), *mesh.points.T)
    if mesh.projection:
        # The mesh's border is simplified, and strays a little from a shape that shares it.
        edges = mesh.boundary()
        lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=1), axis=-1)
        border = np.unique(edges)
        near = shape.buffer(float(lengths.max()) / 4)
        inside[border] |= shapely.intersects_xy(near, *mesh.points[border].T)
    return inside


def _listed(region: Nodes, mesh: Mesh) -> Flags:
    from scipy.spatial import KDTree

    from pollctl_fem.geometry.pointdata import located

    table = located(region.nodes, CsvField(value="inside"), mesh)
    return table.values[KDTree(table.coordinates).query(mesh.points)[1]] > 0
