"""GeoTIFF: a band for each field and time, called such as "p t=2.5"."""

from pathlib import Path

import numpy as np

from pollctl_fem import libraries
from pollctl_fem.errors import InputError
from pollctl_fem.figures.record import attributes, frame
from pollctl_fem.runs.gis.atlas import Atlas

_MOST_BANDS = 65_535


def write(atlas: Atlas, path: Path) -> str:
    rasterio, pixels = libraries.geo("rasterio", "writing GeoTIFF"), atlas.pixels
    bands = {}
    for name in atlas.fields:
        for index, time in zip(atlas.indices, atlas.times, strict=True):
            bands[f"{name} t={time:.12g}"] = frame(atlas.run, name, index)
    bands |= atlas.labels
    if len(bands) > _MOST_BANDS:
        raise InputError(f"a GeoTIFF holds {_MOST_BANDS:,} bands at most. Export fewer times.")
    x, y = pixels.axes
    width, height = x[1] - x[0], y[1] - y[0]
    form = {
        "width": len(x),
        "height": len(y),
        "count": len(bands),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": atlas.crs.to_wkt() if atlas.crs else None,
        "transform": rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[-1] + height / 2),
    }
    packing = {"compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with rasterio.open(path, "w", driver="GTiff", **form, **packing) as file:
        file.update_tags(**atlas.facts)
        for band, (name, values) in enumerate(bands.items(), 1):
            file.write(pixels(values, is_label=name in atlas.labels)[::-1], band)
            file.set_band_description(band, name)
            if words := attributes(atlas.run, name.partition(" ")[0]):
                file.update_tags(band, **words)
                file.set_band_unit(band, words.get("units", ""))
    return str(pixels)
