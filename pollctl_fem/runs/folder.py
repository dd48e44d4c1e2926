"""An output folder that has one writer, and never holds half of a result.

New files are written to `.staging`. Renaming that to `.commit` is the moment at which they
replace the old ones; they are then moved into place one by one. If that is cut short, readers
look in `.commit` first, and the next writer finishes the job.
"""

import errno
import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pollctl_fem.errors import InputError, PollctlError

MARKER = ".pollctl"  # the lock, and a list of what we wrote, and so may replace
RUN_FILES = (
    "results.xdmf",
    "results.h5",
    "scenario.toml",
    "summary.json",
    "history.csv",
    "totals.csv",
)
_SCRATCH = (".staging", ".commit")
CHECKPOINT = "checkpoint.h5"
RUN_NAMES = (*RUN_FILES, "inputs", CHECKPOINT)
ZONE_FILES = ("zones.csv", "social_cost.csv")
_SIGNS = [
    ("summary.json", b'"pollctl_fem"', RUN_NAMES),
    ("summary.json", b'"regions_tried"', ("region.csv",)),
    ("summary.json", b'"zones": {', ZONE_FILES),
    ("report.html", b": pollctl report</title>", ("report.html", "figures")),
]


def run_names(scenario: Any) -> tuple[str, ...]:
    """All that a run of the scenario may write."""
    return (*RUN_NAMES, *ZONE_FILES) if scenario.zones else RUN_NAMES


def current(folder: Path, name: str) -> Path:
    """Where the latest committed version of a file is."""
    pending = folder / ".commit" / name
    return pending if pending.exists() else folder / name


class Folder:
    """Holds the lock until closed. The system releases it if the process dies."""

    def __init__(self, path: str | PathLike[str], names: Sequence[str]) -> None:
        self.path = Path(os.path.expanduser(path))  # noqa: PTH111  (Path's raises on ~nobody)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._require_free((*names, *_SCRATCH))
            self._lock()
            shutil.rmtree(self.path / ".staging", ignore_errors=True)
            self._finish_commit()
            self.staging().rmdir()
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}. Choose another output folder."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        shutil.rmtree(self.path / ".staging", ignore_errors=True)
        self._marker.close()

    def staging(self) -> Path:
        (self.path / ".staging").mkdir(exist_ok=True)
        return self.path / ".staging"

    def stage(self, files: Mapping[str, str | bytes]) -> None:
        for name, content in files.items():
            target = self.staging() / name
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content.encode() if isinstance(content, str) else content)

    def commit(self) -> None:
        for path in (*self.staging().rglob("*"), self.staging()):
            _sync(path)
        self.adopt(*(path.name for path in self.staging().iterdir()))
        self.staging().rename(self.path / ".commit")
        self._finish_commit()

    def write(self, files: Mapping[str, str | bytes]) -> None:
        with self.writing():
            self.stage(files)
            self.commit()

    def adopt(self, *names: str) -> None:
        """Record names as ours."""
        listed = self._listed()
        self._marker.writelines(f"{name}\n" for name in dict.fromkeys(names) if name not in listed)
        self._marker.flush()

    def stage_scenario(self, text: str) -> None:
        """Users edit scenario.toml in place. Keep such a version beside the new one."""
        path = self.path / "scenario.toml"
        if path.exists() and (mark := _digest(old := path.read_bytes())) not in self._listed():
            self.stage({f"scenario-edited-{mark}.toml": old})
        self.stage({path.name: text})
        self.adopt(_digest(text.encode()))

    def remove(self, name: str) -> None:
        """Remove a file, if it is one of ours."""
        if name in self._ours():
            (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            shutil.rmtree(self.path / ".staging", ignore_errors=True)
            raise PollctlError(
                f"cannot write to {self.path}: {error.strerror or error}. Earlier results there "
                "are intact. Free some space, choose another folder, or raise output.every."
            ) from None

    def _listed(self) -> list[str]:
        marker = self.path / MARKER
        return marker.read_text(errors="replace").split() if marker.exists() else []

    def _ours(self) -> list[str]:
        """The marker's names, and those that a folder copied without it shows to be ours."""
        ours = self._listed()
        for name, sign, names in _SIGNS:
            if (self.path / name).is_file():
                with (self.path / name).open("rb") as file:
                    ours += names if sign in file.read(100_000) else ()
        return ours

    def _require_free(self, names: Sequence[str]) -> None:
        ours = self._ours()
        for name in names:
            if name not in ours and (self.path / name).exists():
                raise InputError(
                    f"{self.path / name} was not written by pollctl, and would be replaced. Choose "
                    "another output folder, or move that file."
                )

    def _lock(self) -> None:
        self._marker = (self.path / MARKER).open("a+")
        try:
            fcntl.flock(self._marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                self._marker.close()
                raise InputError(
                    f"another job is writing to {self.path}. Wait for it, or choose another folder."
                ) from None
        self.adopt(*_SCRATCH)

    def _finish_commit(self) -> None:
        pending = self.path / ".commit"
        if not pending.is_dir():
            return
        for source in [path for path in pending.rglob("*") if path.is_file()]:
            target = self.path / source.relative_to(pending)
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
        _sync(self.path)
        shutil.rmtree(pending)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)
