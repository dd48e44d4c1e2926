"""Tell the user of a step that takes long, such as reading a large file."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

PATIENCE = 2.0  # seconds before the first word
PAUSE = 5.0  # and between later ones

_is_shown = ContextVar("is_shown", default=True)


@dataclass
class Step:
    done: float | None = None  # the share of the work, if the step can tell


@contextlib.contextmanager
def shown(progress: bool) -> Iterator[None]:
    """Within this block, steps speak only if `progress` is true."""
    token = _is_shown.set(progress)
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextlib.contextmanager
def step(label: str) -> Iterator[Step]:
    """Print the label on standard error while the block runs. A short block prints nothing."""
    state, ended, began = Step(), threading.Event(), time.monotonic()

    def tell() -> None:
        wait = PATIENCE
        while not ended.wait(wait):
            share = "" if state.done is None else f", {state.done:.0%}"
            with contextlib.suppress(OSError):
                print(f"{label} … {time.monotonic() - began:.0f} s{share}", file=sys.stderr)
            wait = PAUSE

    if _is_shown.get():
        threading.Thread(target=tell, daemon=True).start()
    try:
        yield state
    finally:
        ended.set()
