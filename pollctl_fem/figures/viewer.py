"""The data of the report's slider: each field as grey images, which the page colours."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from pollctl_fem.arrays import Floats
from pollctl_fem.figures import scales
from pollctl_fem.figures.animation import frame_indices
from pollctl_fem.figures.courses import course
from pollctl_fem.figures.maps import Map, maps_of
from pollctl_fem.figures.pixels import Pixels
from pollctl_fem.figures.record import Record, layout_of, shown

PIXELS = 40_000
FRAMES = 51


def viewer_data(runs: Mapping[str, Record]) -> dict[str, Any] | None:
    """Of the fields that have a pattern in space at some time, if any do."""
    every = list(runs.values())
    count = min(FRAMES, max(len(run.times) for run in every))
    indices = [frame_indices(run, count) for run in every]
    fields, frames = {}, {}
    for name in shown(every[0]):
        courses = [course(run, name) for run in every]
        if not any(len(one.patterned) for one in courses):
            continue
        frames[name] = [one.at(own) for one, own in zip(courses, indices, strict=True)]
        overall, size = scales.of_field(every, name), max(one.size for one in courses)
        by_time = [scales.span(rows, size / 100) for rows in zip(*frames[name], strict=True)]
        fields[name] = {
            "label": layout_of(every[0]).title(name),
            "palette": colormaps[courses[0].colours](np.arange(256), bytes=True)[:, :3].tolist(),
            "overall": overall,
            "byTime": [overall] * count if courses[0].control else by_time,
        }
    if not fields:
        return None
    described = []
    for index, (label, chart) in enumerate(zip(runs, maps_of(*every), strict=True)):
        own = {name: rows[index] for name, rows in frames.items()}
        described.append(
            _images(chart, own)
            | {"label": label, "times": chart.run.times[indices[index]].tolist()}
        )
    return {"count": count, "fields": fields, "runs": described, "order": list(fields)}


def _images(chart: Map, frames: Mapping[str, Floats]) -> dict[str, Any]:
    pixels = chart.in_pixels(PIXELS)

    def path(segments: Floats) -> str:
        return "".join(
            "M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*s.ravel()) for s in pixels.place(segments)
        )

    known: dict[bytes, str] = {}  # many frames are alike, but for their scale
    greys = {}
    for name, rows in frames.items():
        greys[name] = [_grey(row, pixels, known) for row in rows]
    return {
        "size": pixels.size.tolist(),
        "width": round(min(320 / chart.aspect**0.5, 480 / chart.aspect)),  # on the page
        "border": path(chart.run.points[chart.mesh.boundary()]) + path(chart.between_zones),
        "region": path(chart.outline),
        "frames": greys,
    }


def _grey(values: Floats, pixels: Pixels, known: dict[bytes, str]) -> dict[str, Any]:
    """Levels 1 to 255 span the frame's own range; 0 is outside the domain."""
    low, high = scales.span([values])
    levels = 1 + np.round(254 * ((values - low) / (high - low)).clip(0, 1))
    if (key := levels.astype(np.uint8).tobytes()) not in known:
        image = np.nan_to_num(pixels(levels) + 0.5).astype(np.uint8)
        Image.fromarray(image).save(data := io.BytesIO(), "PNG", compress_level=2)
        known[key] = base64.b64encode(data.getvalue()).decode()
    return {"low": low, "high": high, "png": known[key]}
