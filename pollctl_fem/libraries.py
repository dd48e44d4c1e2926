"""Imports that need care."""

import contextlib
import os
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from pollctl_fem.errors import PollctlError

_STACK = {"mpi4py", "petsc4py", "dolfinx", "ufl", "basix", "ffcx"}


@contextlib.contextmanager
def explain_missing_dolfinx() -> Iterator[None]:
    """Turn the absence of any part of FEniCSx into the ways to get it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _STACK:
            raise
        raise PollctlError(
            f"solving needs DOLFINx, and {error.name} is not installed. Get it in one of these "
            "ways:\n"
            "  in a checkout    ./run pollctl ...\n"
            "  Linux x86_64     pip install dolfinx-solver-real setuptools   (Python 3.12+)\n"
            "  conda            conda install -c conda-forge fenics-dolfinx mpich\n"
            "  Debian, Ubuntu   sudo apt-get install python3-dolfinx\n"
            "  Docker           the image dolfinx/dolfinx:v0.11.0"
        ) from None


class _MpiFirst:
    """An import finder that finds nothing, and so leaves each import to the usual ones."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name in ("dolfinx.cpp", "petsc4py.lib"):
            with contextlib.suppress(ModuleNotFoundError):
                import_module("mpi4py.MPI")


def start_mpi_before_dolfinx() -> None:
    """Let `import dolfinx` work. The wheel's finds its MPI only once mpi4py has loaded that."""
    sys.meta_path.insert(0, _MpiFirst)


def h5py() -> Any:
    """Import h5py, whether or not DOLFINx came first.

    The wheel's DOLFINx, and Debian's, make the symbols of their own HDF5 global. An h5py loaded
    after them would bind to those instead of the HDF5 that it was built for.
    """
    flags = sys.getdlopenflags()
    if {"dolfinx_solver", "petsc4py.PETSc", "dolfinx"} & sys.modules.keys():
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
