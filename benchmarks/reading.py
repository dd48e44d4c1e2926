"""Large input files, each in a whole `pollctl run` of one step, in a process of its own."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import tomli_w

from benchmarks.measuring import Row, command

_OUTLINE = '{"type": "Polygon", "coordinates": [[[20, 43], [30, 43], [30, 49], [20, 49]]]}'
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _run(folder: Path, field: Any) -> tuple[float, float]:
    """The seconds, and the peak memory in GB."""
    scenario = {
        "domain": {"outline": "map.json"},
        "time": {"horizon": 0.05},
        "capital": {"initial": field},
        "pollution": {"initial": 1, "kernel": "local"},
        "optimizer": {"method": "none"},
    }
    (folder / "a.toml").write_text(tomli_w.dumps(scenario))
    words = ("pollctl", "run", str(folder / "a.toml"), "-o", str(folder / "run"))
    began = time.perf_counter()
    peak = int(command(sys.executable, "-c", _PEAK, *words).splitlines()[-1])
    return time.perf_counter() - began, peak / 1e6


def _write_globe(path: Path) -> None:
    """Cells of 30 seconds, or about 1 km, in strips that go round the globe."""
    form = {"width": 43_200, "height": 21_600, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    form["transform"] = rasterio.Affine(1 / 120, 0, -180, 0, -1 / 120, 90)
    strip = np.random.default_rng(0).random((1, 600, 43_200), dtype="float32")
    with rasterio.open(path, "w", **form) as file:
        for top in range(0, 21_600, 600):
            file.write(strip, window=((top, top + 600), (0, 43_200)))


def reading() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "map.json").write_text(_OUTLINE)
        rows = np.random.default_rng(0).uniform([20, 43, 0], [30, 49, 1], (1_000_000, 3))
        np.savetxt(folder / "a.csv", rows, "%.6f", ",", header="lon,lat,v", comments="")
        _write_globe(folder / "a.tif")
        plain = min(_run(folder, 1)[0] for _ in range(2))
        fields = {
            "a million samples": {"samples": "a.csv", "value": "v"},
            "a million points": {"points": "a.csv", "value": "v"},
            "a million points, with a radius of one cell": {
                "points": "a.csv",
                "value": "v",
                "radius": 14,
            },
            "a global raster of 1 km cells, 3.7 GB": {"raster": "a.tif", "amounts": True},
        }
        for measure, field in fields.items():
            seconds, peak = _run(folder, field)
            figures = (
                f"{seconds / plain:.1f}× ({seconds:.1f} s against {plain:.1f} s), {peak:.2f} GB"
            )
            met = seconds <= 5 * plain and peak < 1
            yield Row(f"{measure}, over a constant", "at most 5×, under 1 GB", figures, met)
