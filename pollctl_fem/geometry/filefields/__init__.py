"""Fields from files, as values at the nodes of the whole mesh."""

from pollctl_fem.arrays import Floats
from pollctl_fem.geometry.filefields.found import Found
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.scenario.files import Areas, FileField, Points, Raster, Samples


def read_field(field: FileField, mesh: Mesh, weights: Floats, signed: bool) -> Found:
    """Only a `signed` field may be negative. Each kind loads its own libraries."""
    if isinstance(field, Raster):
        from pollctl_fem.geometry.filefields.rasters import from_raster

        return from_raster(field, mesh, weights, signed)
    if isinstance(field, Areas):
        from pollctl_fem.geometry.filefields.areas import from_areas

        return from_areas(field, mesh, weights, signed)
    from pollctl_fem.geometry.filefields.pointdata import from_points, from_samples

    if isinstance(field, Points):
        return from_points(field, mesh, weights, signed)
    assert isinstance(field, Samples)
    return from_samples(field, mesh, signed)
