"""Open a raster. GDAL reads GeoTIFF, through rasterio."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem import libraries
from pollctl_fem.arrays import Floats
from pollctl_fem.data import filters, netcdf
from pollctl_fem.data.grids import Grid
from pollctl_fem.data.times import Moment, require_moment
from pollctl_fem.errors import InputError, PollctlError, listing, reason
from pollctl_fem.scenario.files import Raster
from pollctl_fem.scenario.text import read_start

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF = (b"CDF", b"\x89HDF")


@contextlib.contextmanager
def open_grid(field: Raster) -> Iterator[Grid]:
    """The format goes by the content, so that GDAL opens none that could point elsewhere."""
    path, start = field.raster, read_start(field.raster)
    if not start.startswith(_TIFF + _NETCDF):
        remedy = "Unpack it" if start.startswith((b"PK", b"\x1f\x8b")) else "Convert it to one"
        raise InputError(f"{path} is neither a GeoTIFF nor a NetCDF file. {remedy}.")
    opened = _geotiff if start.startswith(_TIFF) else netcdf.open_grid
    try:
        with warnings.catch_warnings(action="ignore"), opened(field) as grid:  # we say our own
            yield grid
    except PollctlError:
        raise
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read{reason(error)}. If it is damaged or cut short, copy it again."
        ) from None


@contextlib.contextmanager
def _geotiff(field: Raster) -> Iterator[Grid]:
    path = field.raster
    rasterio = libraries.geo("rasterio", f"reading {path.name}")
    with rasterio.Env(GDAL_CACHEMAX=128 * 2**20), rasterio.open(path, driver="GTiff") as file:
        if file.transform.is_identity or file.transform.is_degenerate:
            raise InputError(
                f"{path} is a plain picture, which does not say where its cells lie. Give it a "
                "georeference in a GIS program, or keep its .tfw file beside it."
            )
        moments = _moments(path, file, field)
        first = 1 if moments else _band(path, file, field)

        def read(rows: slice, columns: slice, time: int) -> Iterator[Floats]:
            band = first + time
            scale, offset = file.scales[band - 1], file.offsets[band - 1]
            window = ((rows.start, rows.stop), (columns.start, columns.stop))
            packed = file.read(band, window=window, masked=True)
            values = np.ma.filled(packed.astype(float), np.nan) * scale + offset
            if file.colorinterp[-1].name == "alpha" and band < file.count:  # GDAL heeds only bytes
                values[file.read(file.count, window=window) == 0] = np.nan
            yield values

        tags = {name.lower(): text for name, text in (file.tags() | file.tags(first)).items()}
        yield Grid(
            path=path,
            to_grid=np.reshape(tuple(~file.transform)[:6], (2, 3)),
            columns=np.arange(file.width + 1.0),
            rows=np.arange(file.height + 1.0),
            read=read,
            crs=file.crs.to_wkt() if file.crs else None,
            units=file.units[first - 1] or tags.get("units") or tags.get("unit"),
            packing=(file.scales[first - 1], file.offsets[first - 1]),
            moments=moments,
        )


def _moments(path: Path, file: Any, field: Raster) -> list[Moment]:
    if field.time is None:
        return []
    if field.time != "band" or field.select or field.variable:
        raise InputError(
            f'{path} is a GeoTIFF, whose bands may be named by times. Then write time = "band", '
            "with no `select` or `variable`."
        )
    names = enumerate(file.descriptions, 1)
    return [require_moment(name, f"{path}, the name of band {band}") for band, name in names]


def _band(path: Path, file: Any, field: Raster) -> int:
    select, names = dict(field.select or {}), [name or "" for name in file.descriptions]
    band = select.pop("band", None)
    if select:
        raise InputError(f"{path} is a GeoTIFF, and has no {listing(select)}. Select its `band`.")
    if field.variable is not None:
        named = list(filter(None, names))
        return names.index(filters.require(field.variable, named, path, "among its bands")) + 1
    kinds = [kind.name for kind in file.colorinterp]
    if band is None and file.count - kinds.count("alpha") == 1:
        return 1
    if type(band) is not int or not 1 <= band <= file.count:
        described = f" ({listing(names)})" if all(names) else ""
        raise InputError(
            f"{path} has {file.count} band(s){described}. Pick one by its number, as in "
            "select = { band = 1 }."
        )
    return band
