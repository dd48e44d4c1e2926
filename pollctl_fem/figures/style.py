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
from pollctl_fem.runs.run import Run, settings

P = ParamSpec("P")
T = TypeVar("T")

LABELS = {
    "k": "capital k",
    "p": "pollution p",
    "c": "consumption c",
    "tau": "tax τ",
    "xi": "abatement ξ",
}
COLOURS = {"k": "viridis", "p": "magma_r", "c": "Blues", "tau": "Oranges", "xi": "Greens"}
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
    shown = f"{text:.4g}" if isinstance(text, float) else str(text)
    return (shown if len(shown) < 45 else shown[:44] + "…").replace("$", r"\$")


def is_uniform(values: Floats) -> bool:
    """Whether the values agree to the three digits that a figure shows."""
    return bool(np.ptp(values) <= 1e-3 * np.abs(values).max())


def span(values: Sequence[Floats]) -> tuple[float, float]:
    """The colour range of some fields. A constant gets a wide one, which hides its round-off."""
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    size = max(abs(low), abs(high))
    if not is_uniform(np.array([low, high])):
        return (0.0 if abs(low) < 1e-6 * size else low), high
    return (0.95 * low, 1.05 * high) if low > 0 else (low, low + (size or 1.0))


def limits(runs: Sequence[Run], name: str, values: Sequence[Floats]) -> tuple[float, float]:
    """States span their values, and controls their admissible range."""
    if name in ("k", "p"):
        return span(values)
    policies = [settings(run).get("policy", {}) for run in runs]
    bounds = (
        p.get("max_abatement", 0) if name == "xi" else 1 - p.get("saving", 1) for p in policies
    )
    return 0.0, max(*bounds, *(float(np.max(v)) for v in values)) or 1.0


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
