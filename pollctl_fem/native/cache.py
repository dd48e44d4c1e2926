"""The folder of compiled code.

Each entry is built in a private folder and then renamed into place. So no entry is ever seen
half-made, a killed build leaves no lock, and jobs that start together cannot disturb each other.
"""

import atexit
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path


def entry(kind: str, identity: str, build: Callable[[Path], object]) -> Path:
    """The folder that `build` filled for this identity, now or in an earlier run."""
    name = f"{kind}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"
    home = _home()
    if not (home / name).is_dir() and not _writable(home):
        home = _temporary_home()
    if not (home / name).is_dir():
        with tempfile.TemporaryDirectory(prefix="building-", dir=home) as scratch:
            draft = Path(scratch) / name
            draft.mkdir()
            build(draft)
            try:
                draft.rename(home / name)
            except OSError:
                if not (home / name).is_dir():  # else another job was faster
                    raise
    return home / name


def _home() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    return Path(os.environ.get("POLLCTL_CACHE") or base / "pollctl_fem").absolute()


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@functools.cache
def _temporary_home() -> Path:
    """For a read-only cache, as in an Apptainer image."""
    folder = Path(tempfile.mkdtemp(prefix="pollctl-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
