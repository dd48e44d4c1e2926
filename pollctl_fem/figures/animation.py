"""An animated GIF of a run."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from pollctl_fem.arrays import Integers
from pollctl_fem.figures.maps import Map, colour_bar, grid_of
from pollctl_fem.figures.record import Record, frame, layout_of
from pollctl_fem.figures.style import colours, label, limits, styled


def frame_indices(run: Record, count: int) -> Integers:
    """Evenly spaced saved times, repeated if there are too few."""
    return np.abs(run.times[:, None] - np.linspace(0, run.times[-1], count)).argmin(axis=0)


@styled
def animate(run: Record) -> bytes:
    chart = Map(run)
    layout = layout_of(run)
    cells = [*layout.states, "", *layout.controls]  # the clock stands between them
    figure, panels = grid_of(-(-len(cells) // 3), 3, chart.aspect)
    figure.set_dpi(110)
    canvas, corner = FigureCanvasAgg(figure), panels.flat[cells.index("")]
    for axes in (corner, *panels.flat[len(cells) :]):
        axes.axis("off")
    clock = corner.text(0.5, 0.5, "", ha="center", fontsize=16, transform=corner.transAxes)
    updates: dict[str, Any] = {}
    for axes, name in zip(panels.flat, cells, strict=False):
        if not name:
            continue
        low, high = limits([run], name, [run.fields[name]])
        if chart.mesh.dim == 1:
            updates[name] = axes.plot(run.points[:, 0], frame(run, name, 0))[0].set_ydata
            axes.set(xlabel="x", ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
        else:
            picture = chart.draw(axes, frame(run, name, 0), colours(run, name), (low, high))
            for text in axes.texts:  # it describes the first frame only
                text.remove()
            colour_bar(picture, axes)
            updates[name] = picture.set_array
        axes.set_title(label(run, name))

    images = []
    for index in np.unique(frame_indices(run, 26)):
        for name, update in updates.items():
            update(frame(run, name, index))
        clock.set_text(f"t = {run.times[index]:.4g}")
        canvas.draw()
        figure.set_layout_engine("none")
        images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    images[0].save(
        data := io.BytesIO(), "GIF", save_all=True, append_images=images[1:], duration=200, loop=0
    )
    return data.getvalue()
