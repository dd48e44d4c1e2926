"""The data of the report's maps: each field as grey images, which the page colours."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from pollctl_fem.arrays import Flags, Floats
from pollctl_fem.figures import style
from pollctl_fem.figures.animation import frame_indices
from pollctl_fem.figures.maps import region_outline, zone_borders
from pollctl_fem.figures.record import Record, frame
from pollctl_fem.geometry.mesh import Mesh
from pollctl_fem.geometry.sampling import sampler

PIXELS = 200  # along the longer side
FRAMES = 51


def viewer_data(runs: Mapping[str, Record]) -> dict[str, Any]:
    every = list(runs.values())
    count = min(FRAMES, max(len(run.times) for run in every))
    indices = [frame_indices(run, count) for run in every]
    fields = {}
    for name in style.shown(every[0]):
        by_time = [
            style.limits(
                every, name, [frame(run, name, i) for run, i in zip(every, step, strict=True)]
            )
            for step in zip(*indices, strict=True)
        ]
        fields[name] = {
            "label": style.label(every[0], name),
            "palette": colormaps[style.colours(every[0], name)](np.arange(256), bytes=True)[
                :, :3
            ].tolist(),
            "overall": style.limits(every, name, [run.fields[name] for run in every]),
            "byTime": by_time,
        }
    shown = [_images(name, run, i) for (name, run), i in zip(runs.items(), indices, strict=True)]
    return {"count": count, "fields": fields, "runs": shown, "order": list(fields)}


def _images(label: str, run: Record, indices: Any) -> dict[str, Any]:
    mesh = Mesh(run.points, run.cells)
    low, extent = run.points.min(axis=0), np.ptp(run.points, axis=0)
    size = np.maximum(np.round(PIXELS * extent / extent.max()), 8).astype(int)
    x, y = (low[i] + extent[i] * (np.arange(size[i]) + 0.5) / size[i] for i in range(2))
    sample = sampler(mesh, np.stack(np.meshgrid(x, y[::-1]), axis=-1).reshape(-1, 2))

    def path(segments: Floats) -> str:
        pixels = (segments - low) / extent * size * [1, -1] + [0, size[1]]
        return "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*s.ravel()) for s in pixels)

    return {
        "label": label,
        "size": size.tolist(),
        "times": run.times[indices].tolist(),
        "border": path(run.points[mesh.boundary()]) + path(zone_borders(run)),
        "region": path(region_outline(run)),
        "frames": {
            name: [_grey(sample(frame(run, name, i)), sample.inside, size) for i in indices]
            for name in style.shown(run)
        },
    }


def _grey(values: Floats, inside: Flags, size: Any) -> dict[str, Any]:
    """Levels 1 to 255 span the frame's own range; 0 is outside the domain."""
    low, high = style.span([values])
    levels = np.where(inside, 1 + np.round(254 * ((values - low) / (high - low)).clip(0, 1)), 0)
    Image.fromarray(levels.astype(np.uint8).reshape(size[::-1])).save(data := io.BytesIO(), "PNG")
    return {"low": low, "high": high, "png": base64.b64encode(data.getvalue()).decode()}
