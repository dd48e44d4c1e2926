"""Compile C for this processor, and load it."""

import ctypes
import functools
import os
import platform
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Any

from pollctl_fem.errors import PollctlError
from pollctl_fem.native import cache

# No -ffast-math: infinities and NaNs must survive, to be reported.
_FLAGS = [
    "-O3",
    "-fPIC",
    "-shared",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-Wno-psabi",
]
# The first set that the compiler accepts is used. libmvec is glibc's vectorised exp, log and pow.
_TUNINGS = [
    ["-march=native", "-mprefer-vector-width=512", "-DVECTOR_MATH", "-lmvec"],
    ["-march=native"],
    ["-mcpu=native"],
    [],
]


def command() -> list[str]:
    words = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(words[0]):
        raise PollctlError(
            f"no C compiler ({words[0]!r}) was found, and the equations are compiled. Install "
            "one (Debian: sudo apt-get install gcc), or set CC."
        )
    return words


def _flags() -> list[str]:
    return _FLAGS + shlex.split(os.environ.get("POLLCTL_CFLAGS", ""))


@functools.cache
def load(name: str, source: str) -> ctypes.CDLL:
    """The library of this source. The cache keeps one for each kind of processor."""
    source = _hand_written("vectors.h") + source
    identity = repr([source, _flags(), _TUNINGS, os.environ.get("CC"), processor()])
    folder = cache.entry(name, identity, lambda folder: _build(folder, source))
    try:
        return ctypes.CDLL(str(folder / "code.so"))
    except OSError as error:
        raise PollctlError(
            f"cannot load compiled code: {error}. Delete {folder}, or set POLLCTL_CACHE to a "
            "folder where programs may run."
        ) from None


def _hand_written(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


@functools.cache
def load_file(name: str) -> ctypes.CDLL:
    return load(Path(name).stem, _hand_written(name))


def address(array: Any, dtype: type, least: int = 0) -> ctypes.c_void_p:
    """An array as a pointer to so many numbers or more. The caller keeps the array alive."""
    if array.dtype != dtype or not array.flags.c_contiguous or array.size < least:
        raise TypeError(f"the C needs {least} contiguous {dtype}, not {array.shape} {array.dtype}")
    return ctypes.c_void_p(array.ctypes.data)


@functools.cache
def processor() -> str:
    """What decides whether compiled code runs here: the instruction set and the C library."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            first = lines.read(8192).partition("\n\n")[0]
    except OSError:
        first = ""
    features = re.findall(r"^(?:flags|Features|CPU part|cpu|isa)\s*:.*", first, re.MULTILINE)
    return repr([platform.machine(), platform.libc_ver(), features or platform.node()])


def _build(folder: Path, source: str) -> None:
    (folder / "code.c").write_text(source, encoding="utf-8")
    for tuning in _TUNINGS:
        words = [*command(), *_flags(), "code.c", "-o", "code.so", *tuning, "-lm"]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode == 0:
            return
    raise PollctlError(f"the C compiler failed: {shlex.join(words)}\n{done.stderr[-1000:]}")
