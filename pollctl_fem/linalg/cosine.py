"""A direct solver of M + κS on a uniform rectangle, as a PETSc preconditioner.

Row by row the matrix is block tridiagonal, with D on the diagonal (D/2 in the first and last
rows) and E beside it. Both are tridiagonal, and cosine modes diagonalise both.

Transforming every row would cost an FFT, and much more where the cell count suits none. So only
every 16th row or so, a separator, is transformed. Across the band between two separators, at
most 16 sine modes decouple the rows into tridiagonal systems, which are solved side by side in
vector registers. Eliminating the bands leaves one tridiagonal system across the separators for
each cosine mode. Ranks exchange only those.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem.compat import PETSc, petsc_function
from pollctl_fem.fem.partition import BAND, Strips
from pollctl_fem.native import compiler
from pollctl_fem.native.compiler import address
from pollctl_fem.parallel import Comm, root_first

DENSE_UP_TO = 600  # nodes in a row; beyond that an FFT beats a product with the cosines
_PETSC_FUNCTIONS = (
    "PCShellGetContext",
    "VecGetArrayRead",
    "VecRestoreArrayRead",
    "VecGetArray",
    "VecRestoreArray",
    "VecScatterBegin",
    "VecScatterEnd",
)


class CosineSolver:
    """Solves for all the states at once; `kappas` holds Δt d for each."""

    def __init__(self, comm: Comm, axes: tuple[Floats, ...], kappas: Sequence[float]) -> None:
        self._code = root_first(comm, lambda: compiler.load_file("cosine.c"))
        strips = Strips(axes, comm.size)
        length = len(strips.along)
        hx, hy = (np.ptp(axis) / (len(axis) - 1) for axis in (strips.along, strips.across))
        blocks = [_blocks(hx, hy, kappa) for kappa in kappas]
        separators = [strips.separators(rank) for rank in range(comm.size)]
        own = separators[comm.rank]
        widths = np.diff(own) - 1
        narrowest = int(widths.min()) if len(widths) else 0

        self._lines = np.zeros((len(kappas) * len(own), length))
        self._dense = length <= DENSE_UP_TO
        self._exchange = _Exchange(comm, self._lines, len(kappas), sum(map(len, separators)))
        gaps = np.diff(np.concatenate(separators)).astype(np.int64) - 1
        off, pivots = _separator_systems(blocks, gaps, length, self._exchange.share)
        self._tables = [  # in the order of `Plan` in cosine.c
            widths,
            *_band_tables(blocks, narrowest, length),
            np.array([e for _, e in blocks]),
            _cosine_table(length if self._dense else 2),
            off,
            pivots,
            self._exchange.columns,
            self._lines,
            _aligned_zeros(len(kappas), len(widths), length, BAND),
            _aligned_zeros(4, length + 8),
        ]
        nodes = len(strips.rows(comm.rank)) * length
        self._unknowns = len(kappas) * nodes
        sizes = [len(kappas), nodes, length, len(own), narrowest, *pivots.shape]
        sizes += strips.strides(comm.rank)
        handles = [item.handle for item in self._exchange.objects] or [0, 0, 0]
        self._plan = np.array([*sizes, *(t.ctypes.data for t in self._tables), *handles], np.int64)
        self._plan_address = address(self._plan, np.int64)

    def attach(self, pc: Any) -> None:
        """Become the preconditioner. The caller keeps this object alive while that is in use.

        Short rows need no Python between the passes, whose cost would dominate on a small mesh.
        """
        petsc = ctypes.CDLL(PETSc.__file__)
        if not self._dense:
            pc.setType("python")
            pc.setPythonContext(self)
            return
        for name in _PETSC_FUNCTIONS:
            ctypes.c_void_p.in_dll(self._code, f"{name}_").value = petsc_function(name)
        pc.setType("shell")
        petsc.PCShellSetContext(ctypes.c_void_p(pc.handle), self._plan_address)
        petsc.PCShellSetApply(ctypes.c_void_p(pc.handle), self._code.apply)

    def apply(self, pc: Any, rhs: Any, solution: Any) -> None:
        code, plan = self._code, self._plan_address
        code.eliminate(plan, address(rhs.array_r, float, self._unknowns))
        self._transform()
        self._exchange.to_columns()
        code.tridiagonal(plan)
        self._exchange.to_lines()
        self._transform()
        code.substitute(plan, address(solution.array_w, float, self._unknowns))

    def close(self) -> None:
        for item in self._exchange.objects:
            item.destroy()

    def _transform(self) -> None:
        """lines[:, q] = Σ_i lines[:, i] cos(π i q / (length − 1))."""
        if self._dense:
            self._code.transform(self._plan_address)
        else:
            from scipy.fft import dct

            self._lines[:, 1:-1] /= 2
            self._lines[:] = dct(self._lines, type=1, overwrite_x=True)


class _Exchange:
    """Between all the modes of a rank's separators, and its share of the modes of all of them."""

    def __init__(self, comm: Comm, lines: Floats, states: int, separators: int) -> None:
        modes = states * lines.shape[1]
        self.share = np.array_split(np.arange(modes), comm.size)[comm.rank]
        self.columns, self.objects = lines, []
        if comm.size > 1:
            wanted = (np.arange(separators)[:, None] * modes + self.share).astype(PETSc.IntType)
            self.columns = np.zeros(wanted.size)
            source = PETSc.Vec().createWithArray(lines, (lines.size, separators * modes), comm=comm)
            target = PETSc.Vec().createWithArray(self.columns, comm=PETSc.COMM_SELF)
            indices = PETSc.IS().createGeneral(wanted.ravel(), PETSc.COMM_SELF)
            self.objects = [PETSc.Scatter().create(source, indices, target, None), source, target]
            indices.destroy()

    def to_columns(self) -> None:
        if self.objects:
            scatter, lines, columns = self.objects
            scatter.scatter(lines, columns)

    def to_lines(self) -> None:
        if self.objects:
            scatter, lines, columns = self.objects
            scatter.scatter(columns, lines, mode=PETSc.ScatterMode.REVERSE)


def _aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(np.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)


def _blocks(hx: float, hy: float, kappa: float) -> tuple[Floats, Floats]:
    """The diagonal and off-diagonal entries of D and of E."""
    mass, stiffness = np.array([2 / 3, 1 / 6]), np.array([2.0, -1.0])
    d, e = kappa * (hx / hy * np.outer(stiffness, mass) + hy / hx * np.outer(mass, stiffness))
    return d + np.array([hx * hy, 0]), e


def _sine_modes(width: int) -> tuple[Floats, Floats]:
    """The orthonormal eigenvectors and the eigenvalues of tridiag(1, 0, 1)."""
    index = np.arange(1, width + 1)
    angles = np.pi * index / (width + 1)
    return np.sqrt(2 / (width + 1)) * np.sin(np.outer(index, angles)), 2 * np.cos(angles)


def _inverse_pivots(diagonal: Floats, off: Floats) -> Floats:
    """Of the symmetric tridiagonal systems down the first axis."""
    pivots = 1 / diagonal
    for i in range(1, len(pivots)):
        pivots[i] = 1 / (diagonal[i] - off[i - 1] ** 2 * pivots[i - 1])
    return pivots


def _halved_ends(count: int) -> Floats:
    return np.concatenate([[0.5], np.ones(count - 2), [0.5]])


def _band_tables(blocks: list[tuple[Floats, Floats]], narrowest: int, length: int) -> list[Floats]:
    """The tables from `sines` to `pivots` of `Plan` in cosine.c."""
    half = BAND // 2
    sines, shapes = _aligned_zeros(2, half, BAND), _aligned_zeros(2, half, BAND)
    off, pivots = _aligned_zeros(len(blocks), 2, BAND), _aligned_zeros(len(blocks), 2, length, BAND)
    for kind, width in enumerate(range(narrowest, min(narrowest + 1, BAND) + 1)):
        vectors, values = _sine_modes(width)
        lanes = np.arange(width) // 2 + half * (np.arange(width) % 2)  # every other is symmetric
        rows = (width + 1) // 2
        sines[kind][:rows, lanes] = vectors[:rows]
        shapes[kind] = np.hstack([sines[kind, :, :half].T, sines[kind, :, half:].T])
        for state, (d, e) in enumerate(blocks):
            off[state, kind, lanes] = beside = d[1] + values * e[1]
            diagonal = np.outer(_halved_ends(length), d[0] + values * e[0])
            pivots[state, kind][:, lanes] = _inverse_pivots(diagonal, np.tile(beside, (length, 1)))
    return [sines, shapes, off, pivots]


def _separator_systems(
    blocks: list[tuple[Floats, Floats]], widths: Integers, length: int, share: Integers
) -> tuple[Floats, Floats]:
    """The Schur complement of the bands, for some of the (state, cosine mode) pairs."""
    cosines = np.cos(np.linspace(0, np.pi, length))
    norms = (length - 1) / 2 / _halved_ends(length)
    d = np.concatenate([norms * (own[0] + 2 * own[1] * cosines) for own, _ in blocks])[share]
    e = np.concatenate([norms * (near[0] + 2 * near[1] * cosines) for _, near in blocks])[share]
    diagonal, off = np.outer(_halved_ends(len(widths) + 1), d), np.tile(e, (len(widths), 1))
    for width in np.unique(widths[widths > 0]):
        sines, values = _sine_modes(width)
        response = e**2 / (d + values[:, None] * e)
        bands = np.flatnonzero(widths == width)
        for side in (bands, bands + 1):
            diagonal[side] -= sines[0] ** 2 @ response
        off[bands] = -(sines[0] * sines[-1]) @ response
    return off, _inverse_pivots(diagonal, off)


def _cosine_table(length: int) -> Floats:
    """For `transform` in cosine.c, whose folding counts a middle column twice."""
    columns = np.arange((length + 1) // 2)[:, None]
    modes = np.arange(0, length, BAND)[:, None, None] + np.r_[0:BAND:2, 1:BAND:2]
    table = _aligned_zeros(len(modes), len(columns), BAND)
    table[:] = np.cos(np.pi * (columns * modes % (2 * length - 2)) / (length - 1))
    table[:, length // 2 :] /= 2
    return table
