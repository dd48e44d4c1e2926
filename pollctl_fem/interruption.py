"""Turn Ctrl-C and a scheduler's SIGTERM into a request to stop at the next safe point."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pollctl_fem.parallel import MPI, Comm

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[float] = []


def _note(number: int, _frame: object) -> None:
    # A launcher may deliver one Ctrl-C twice. A later one means "stop now".
    if number == signal.SIGINT and _received and time.monotonic() - _received[0] > 2:
        raise KeyboardInterrupt
    _received.append(time.monotonic())


@contextmanager
def deferred() -> Iterator[None]:
    """Within the block, signals only set `requested`. Blocks may nest."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(_SIGNALS[0]) is _note
    ):
        yield
        return
    former = [signal.signal(number, _note) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, former, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


def requested(comm: Comm) -> bool:
    """Whether any rank got a signal."""
    return comm.allreduce(bool(_received), MPI.LOR)
