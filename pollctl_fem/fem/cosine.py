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
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats, Integers
from pollctl_fem.fem import compiler
from pollctl_fem.fem.compiler import address
from pollctl_fem.fem.partition import BAND, Strips
from pollctl_fem.parallel import Comm, root_first

DENSE_UP_TO = 400  # nodes in a row; beyond that an FFT beats a product with the cosines


class CosineSolver:
    """Solves for both states at once; `kappas` holds Δt d for each."""

    def __init__(self, comm: Comm, axes: tuple[Floats, ...], kappas: Sequence[float]) -> None:
        self._comm = comm
        self._code = root_first(comm, lambda: compiler.load_file(Path(__file__).with_suffix(".c")))
        strips = Strips(axes, comm.size)
        length = len(strips.along)
        hx, hy = (np.ptp(axis) / (len(axis) - 1) for axis in (strips.along, strips.across))
        blocks = [_blocks(hx, hy, kappa) for kappa in kappas]
        separators = [strips.separators(rank) for rank in range(comm.size)]
        own = separators[comm.rank]

        self._lines, self._modes = np.zeros((2, 2 * len(own), length))
        self._transform = _cosine_transform(length)
        widths = np.diff(own) - 1
        narrowest = int(widths.min()) if len(widths) else 0
        self._tables = [
            widths,
            *_band_tables(blocks, narrowest, length),
            np.array([e for _, e in blocks]),
            self._lines,
            _aligned_zeros(length, BAND),
            np.zeros(2 * length),
        ]
        sizes = [length * (len(own) + widths.sum()), length, len(own), narrowest]
        self._plan = np.array([*sizes, *(table.ctypes.data for table in self._tables)], np.int64)
        self._plan_address = address(self._plan)

        # Each rank solves across all the separators, for its share of the modes.
        shares = np.array_split(np.arange(2 * length), comm.size)
        every = np.concatenate(separators)
        off, pivots = _separator_systems(blocks, np.diff(every) - 1, length, shares[comm.rank])
        self._columns = np.zeros_like(pivots) if comm.size > 1 else self._modes
        self._systems = (off, pivots, self._columns)
        self._tridiagonal = (*map(ctypes.c_int64, pivots.shape), *map(address, self._systems))
        rows = np.arange(len(own))[:, None] * 2 * length
        self._packing = np.concatenate([(rows + share).ravel() for share in shares])
        self._unpacking = np.argsort(self._packing).reshape(self._modes.shape)
        self._packed = np.zeros(self._modes.size)
        self._by_rank = (self._packed, [len(own) * len(share) for share in shares])
        self._by_mode = (self._columns, [len(s) * len(shares[comm.rank]) for s in separators])

    def apply(self, pc: Any, rhs: Any, solution: Any) -> None:
        source = address(rhs.array_r)
        self._code.eliminate(self._plan_address, source)
        self._transform(self._lines, self._modes)
        if self._comm.size > 1:
            self._modes.take(self._packing, out=self._packed, mode="clip")
            self._comm.Alltoallv(self._by_rank, self._by_mode)
        self._code.tridiagonal(*self._tridiagonal)
        if self._comm.size > 1:
            self._comm.Alltoallv(self._by_mode, self._by_rank)
            self._packed.take(self._unpacking, out=self._modes, mode="clip")
        self._transform(self._modes, self._lines)
        self._code.substitute(self._plan_address, source, address(solution.array_w))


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
    sines, off = _aligned_zeros(2, BAND, BAND), _aligned_zeros(2, 2, BAND)
    pivots = _aligned_zeros(2, 2, length, BAND)
    for kind, width in enumerate(range(narrowest, min(narrowest + 1, BAND) + 1)):
        sines[kind, :width, :width], values = _sine_modes(width)
        for state, (d, e) in enumerate(blocks):
            off[state, kind, :width] = beside = d[1] + values * e[1]
            diagonal = np.outer(_halved_ends(length), d[0] + values * e[0])
            pivots[state, kind, :, :width] = _inverse_pivots(diagonal, np.tile(beside, (length, 1)))
    return [sines, off, pivots]


def _separator_systems(
    blocks: list[tuple[Floats, Floats]], widths: Integers, length: int, share: Integers
) -> tuple[Floats, Floats]:
    """The Schur complement of the bands, for some of the (state, cosine mode) pairs."""
    cosines = np.cos(np.linspace(0, np.pi, length))
    norms = (length - 1) / 2 / _halved_ends(length)
    d, e = (
        np.concatenate([norms * (block[0] + 2 * block[1] * cosines) for block in states])[share]
        for states in zip(*blocks, strict=True)
    )
    diagonal, off = np.outer(_halved_ends(len(widths) + 1), d), np.tile(e, (len(widths), 1))
    for width in np.unique(widths[widths > 0]):
        sines, values = _sine_modes(width)
        response = e**2 / (d + values[:, None] * e)
        bands = np.flatnonzero(widths == width)
        for side in (bands, bands + 1):
            diagonal[side] -= sines[0] ** 2 @ response
        off[bands] = -(sines[0] * sines[-1]) @ response
    return off, _inverse_pivots(diagonal, off)


def _cosine_transform(length: int) -> Callable[[Floats, Floats], object]:
    """out[:, q] = Σ_i rows[:, i] cos(π i q / (length − 1))."""
    if length <= DENSE_UP_TO:
        turns = np.outer(*[np.arange(length)] * 2) % (2 * length - 2)
        cosines = np.cos(np.pi * turns / (length - 1))
        return lambda rows, out: np.dot(rows, cosines, out=out)
    from scipy.fft import dct

    weights = 0.5 / _halved_ends(length)
    return lambda rows, out: np.copyto(out, dct(rows * weights, type=1, overwrite_x=True))
