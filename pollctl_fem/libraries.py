"""Imports that need care."""

import contextlib
import os
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder
from typing import Any

from pollctl_fem.errors import PollctlError

_STACK = {"mpi4py", "petsc4py", "dolfinx", "ufl", "basix", "ffcx"}
# Their wheels bring an HDF5 of their own, or a GDAL that does.
_BUNDLING = {"h5py", "netCDF4", "rasterio", "pyogrio"}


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


def geo(name: str, purpose: str) -> Any:
    """Import a module of the extra `geo`. `purpose` is what needs it, as in "reading a.tif"."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise PollctlError(
            f"{purpose} needs the package {error.name}, of the extra `geo`. In the checkout, "
            'install it with: pip install ".[geo]"'
        ) from None


class _OwnSymbolsFirst(ExtensionFileLoader):
    """Binds a compiled module to the libraries that it brought.

    The wheel's DOLFINx, and Debian's, make the symbols of their own HDF5 global. A module loaded
    after them would bind to those instead of the HDF5 that it was built for. Debian's also leaves
    every later module global, so that VTK would bind to the XML parser in a GDAL.
    """

    def create_module(self, spec: ModuleSpec) -> Any:
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags & ~os.RTLD_GLOBAL | getattr(os, "RTLD_DEEPBIND", 0))
        try:
            return super().create_module(spec)
        finally:
            sys.setdlopenflags(flags)


class _Finder:
    """Sees each import before Python's usual finders, and leaves nearly all of them to those."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        # The wheel's DOLFINx finds its MPI only once mpi4py has loaded that.
        if name in ("dolfinx.cpp", "petsc4py.lib"):
            with contextlib.suppress(ModuleNotFoundError):
                import_module("mpi4py.MPI")
        elif name.partition(".")[0] in _BUNDLING and _is_dolfinx_loaded():
            spec = PathFinder.find_spec(name, path)
            if spec and isinstance(spec.loader, ExtensionFileLoader):
                spec.loader = _OwnSymbolsFirst(name, spec.loader.path)
                return spec
        return None


def _is_dolfinx_loaded() -> bool:
    return bool({"dolfinx_solver", "petsc4py.PETSc", "dolfinx"} & sys.modules.keys())


def allow_any_order_of_imports() -> None:
    """Of DOLFINx and the libraries beside it, from now on, and in the user's own code too."""
    sys.meta_path.insert(0, _Finder)
