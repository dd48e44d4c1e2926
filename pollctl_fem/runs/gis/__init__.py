"""A run as a file for GIS programs and xarray: NetCDF, GeoTIFF or GeoPackage."""

import mmap
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pollctl_fem import waiting
from pollctl_fem.errors import InputError, PollctlError, listing, reason
from pollctl_fem.figures.record import Record, as_times, chosen_fields, chosen_times
from pollctl_fem.runs.gis import geopackage, geotiff, netcdf
from pollctl_fem.runs.gis.atlas import Atlas, signature

_WRITERS = {
    ".nc": netcdf.write,
    ".tif": geotiff.write,
    ".tiff": geotiff.write,
    ".gpkg": geopackage.write,
}
_USUAL_TIMES = 11  # in the formats that have no axis of time


def export(
    run: Record,
    path: Path,
    fields: Sequence[str] | None,
    times: Sequence[float] | None,
    cell_size: float | None,
) -> str:
    """Returns a sentence on what was written."""
    ending = path.suffix.lower()
    if ending not in _WRITERS:
        raise InputError(f"{path} must end in .nc, .tif or .gpkg, which says its format.")
    if run.points.shape[1] == 1 and ending != ".nc":
        raise InputError(
            f"a run on an interval or at a point is no map. Export it to {path.stem}.nc."
        )
    if cell_size is not None and (ending == ".gpkg" or run.points.shape[1] == 1):
        raise InputError(
            f"{path} gets the values at the nodes, and has no cell size. Leave it out."
        )
    count = len(run.times) if ending == ".nc" else _USUAL_TIMES
    usual = np.unique(np.linspace(0, len(run.times) - 1, count).round().astype(int)).tolist()
    indices = usual if times is None else chosen_times(run, times)
    atlas = Atlas(run, path, chosen_fields(run, fields, list(run.fields)), indices, cell_size)
    try:
        _require_replaceable(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(prefix=".pollctl-", dir=path.parent) as folder,
            waiting.step(f"writing {path.name}"),
        ):
            draft = Path(folder) / f"draft{ending}"
            form = _WRITERS[ending](atlas, draft)
            draft.replace(path)
        path.with_name(f"{path.name}.aux.xml").unlink(missing_ok=True)  # GDAL's stale statistics
    except (OSError, RuntimeError) as error:
        raise PollctlError(
            f"cannot write {path}{reason(error)}. Free some space, or choose another place."
        ) from None
    when = f"all {len(indices)} saved times"
    if len(indices) < len(run.times):
        when = (
            f"t = {listing(f'{time:g}' for time in atlas.times)}, of {len(run.times)} saved times"
        )
    asked = atlas.times if times is None else as_times(run.times, times)
    if not np.isin(asked.round(9), atlas.times.round(9)).all():
        when += " (the nearest to those that were asked for)"
    return f"{listing(atlas.fields)} at {when}, {form}"


def _require_replaceable(path: Path) -> None:
    if not path.exists() or not path.stat().st_size:
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        is_ours = data.find(signature(path).encode()) >= 0
    if not is_ours or (path.suffix.lower() == ".gpkg" and geopackage.has_other_layers(path)):
        raise InputError(
            f"{path}, or a layer in it, was not written by pollctl, and would be replaced. Choose "
            "another name, or move that file."
        )
