"""The look of every figure: labels, colours, scales and files."""

import functools
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, PollctlError
from pollctl_fem.figures.record import Record, layout_of

P = ParamSpec("P")
T = TypeVar("T")

_STATE_COLOURS = ("viridis", "magma_r", "cividis", "YlGnBu")
_CONTROL_COLOURS = ("Blues", "Oranges", "Greens", "Purples")
OUTLINE = "#e6007e"
PAGE = 7.2  # inches: the width of a journal's page
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": True,
    "text.usetex": False,
}


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Draw in our style, and leave the user's own Matplotlib settings alone."""

    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
            return draw(*args, **kwargs)

    return wrapped


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    whole = f"{text:.4g}" if isinstance(text, float) else str(text)
    return (whole if len(whole) < 45 else whole[:44] + "…").replace("$", r"\$")


def shown(run: Record) -> list[str]:
    """The fields that figures show."""
    layout = layout_of(run)
    return [*layout.states, *layout.controls]


def label(run: Record, name: str) -> str:
    return layout_of(run).label(name)


def colours(run: Record, name: str) -> str:
    """The name of a field's colour map."""
    layout = layout_of(run)
    is_state = name in layout.states
    index = (layout.states if is_state else layout.controls).index(name)
    maps = _STATE_COLOURS if is_state else _CONTROL_COLOURS
    return maps[index % len(maps)]


def is_uniform(values: Floats) -> bool:
    """Whether the values agree to the three digits that a figure shows."""
    return bool(np.ptp(values) <= 1e-3 * np.abs(values).max())


def span(values: Sequence[Floats]) -> tuple[float, float]:
    """The colour range of some fields. A constant gets a wide one, which hides its round-off."""
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    size = max(abs(low), abs(high))
    if not is_uniform(np.array([low, high])):
        return (0.0 if abs(low) < 1e-6 * size else low), high
    return (low - 0.05 * size, high + 0.05 * size) if size else (0.0, 1.0)


def limits(runs: Sequence[Record], name: str, values: Sequence[Floats]) -> tuple[float, float]:
    """States span their values, and controls their bounds, unless they keep off those."""
    layouts = [layout_of(run) for run in runs]
    if name not in layouts[0].controls:
        return span(values)
    bounds = np.array([layout.bounds[name] for layout in layouts], dtype=float)
    low, high = bounds.min(), bounds.max()
    margin = 1e-3 * (high - low)
    least, most = span([run.fields[name] for run in runs])
    if low + margin < least and most < high - margin:
        return least, most
    low = min(low, *(float(np.min(v)) for v in values))
    high = max(high, *(float(np.max(v)) for v in values))
    return float(low), float(high if high > low else low + 1)


@styled
def render(figure: Figure, kind: str = "png", dpi: int = 300) -> bytes:
    if figure.get_layout_engine():  # lay it out once, and not again for every format
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)
    figure.savefig(data := io.BytesIO(), format=kind, dpi=dpi)
    return data.getvalue()


def both_formats(name: str, figure: Figure) -> dict[str, bytes]:
    return {f"{name}.{kind}": render(figure, kind) for kind in ("png", "pdf")}


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot save a picture as {path}. End its name with .png, .pdf or .svg.")
    data = render(figure, path.suffix[1:].lower(), dpi=200)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    except OSError as error:
        raise PollctlError(
            f"cannot write {path}: {error.strerror}. Choose another place."
        ) from None
