"""CF NetCDF: each field over (time, y, x)."""

from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem import libraries
from pollctl_fem.figures.record import attributes, frame, layout_of
from pollctl_fem.runs.gis.atlas import Atlas, unique_names


def write(atlas: Atlas, path: Path) -> str:
    netcdf, pixels = libraries.geo("netCDF4", "writing NetCDF"), atlas.pixels
    space, nouns = tuple("xy"[: len(pixels.axes)])[::-1], layout_of(atlas.run).nouns
    with netcdf.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8"} | atlas.facts)
        _axis(
            file,
            "time",
            atlas.times,
            {"long_name": "time of the model"} | attributes(atlas.run, "t"),
        )
        for name, centres in zip("xy", pixels.axes, strict=False):
            facts = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
            if atlas.crs:
                unit = atlas.crs.axis_info[0].unit_name
                facts["units"] = {"metre": "m", "kilometre": "km"}.get(unit, unit.replace(" ", "_"))
            _axis(file, name, centres, facts)
        mapping = {"grid_mapping": "crs"} if atlas.crs else {}
        if atlas.crs:
            file.createVariable("crs", "i4").setncatts(atlas.crs.to_cf())

        names = unique_names(atlas.fields, [*file.variables, *atlas.labels])
        for field, name in names.items():
            variable = file.createVariable(
                name, "f8", ("time", *space), zlib=True, complevel=1, fill_value=np.nan
            )
            variable.setncatts(
                {"long_name": nouns.get(field, field)} | attributes(atlas.run, field) | mapping
            )
            for row, index in enumerate(atlas.indices):
                variable[row] = pixels(frame(atlas.run, field, index))
        for name, values in atlas.labels.items():
            variable = file.createVariable(name, "f4", space, zlib=True, fill_value=np.nan)
            variable.setncatts(mapping)
            variable[:] = pixels(values, is_label=True)
    return str(pixels)


def _axis(file: Any, name: str, values: Any, facts: dict[str, str]) -> None:
    file.createDimension(name, len(values))
    variable = file.createVariable(name, "f8", (name,))
    variable.setncatts(facts)
    variable[:] = values
