"""The look of every figure: fonts, colours and files."""

import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.figure import Figure

from pollctl_fem.errors import InputError, PollctlError
from pollctl_fem.figures.record import Record, layout_of
from pollctl_fem.scenario.layout import Layout

P = ParamSpec("P")
T = TypeVar("T")

_STATE_COLOURS = ("viridis", "magma_r", "cividis", "YlGnBu")
_CONTROL_COLOURS = ("Blues", "Oranges", "Greens", "Purples")
DASHES = ("-", "--", "-.", ":")
OUTLINE = "#e6007e"
PAGE = 7.2  # inches: the width of a journal's page
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "axes.labelpad": 2,
    "axes.titley": 1,  # or each title would be measured against all else
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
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


def literal(text: object, longest: int = 45) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    whole = f"{text:.4g}" if isinstance(text, float) else str(text)
    return (whole if len(whole) < longest else whole[: longest - 1] + "…").replace("$", r"\$")


def titled(layout: Layout, name: str) -> str:
    """A quantity's label with its unit."""
    return literal(layout.title(name), 80)


def time_label(run: Record) -> str:
    return titled(layout_of(run), "t")


def colours(layout: Layout, name: str) -> str:
    """The colour map of a state, a spillover or a control."""
    is_state = name not in layout.controls
    index = ([*layout.states, *layout.spillovers] if is_state else layout.controls).index(name)
    maps = _STATE_COLOURS if is_state else _CONTROL_COLOURS
    return maps[index % len(maps)]


class Picture(Figure):
    """A figure that keeps our style when it is saved, and shows in a notebook without pyplot."""

    @styled
    def savefig(self, *arguments: Any, **options: Any) -> None:
        super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return render(self, dpi=110)


def render(figure: Figure, kind: str = "png", dpi: int = 300, creator: str = "") -> bytes:
    options: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    if creator:
        options["metadata"] = {"Software" if kind == "png" else "Creator": creator}
    figure.savefig(data := io.BytesIO(), format=kind, dpi=dpi, **options)
    return data.getvalue()


def both_formats(name: str, figure: Figure, creator: str = "") -> dict[str, bytes]:
    return {f"{name}.{kind}": render(figure, kind, creator=creator) for kind in ("png", "pdf")}


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot save a picture as {path}. End its name with .png, .pdf or .svg.")
    data = render(figure, path.suffix[1:].lower(), dpi=300)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    except OSError as error:
        raise PollctlError(
            f"cannot write {path}: {error.strerror}. Choose another place."
        ) from None
