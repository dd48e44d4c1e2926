"""The KSP that solves the implicit half of a time step, for all the states at once."""

import contextlib
import ctypes
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pollctl_fem.arrays import Floats
from pollctl_fem.errors import InputError, PollctlError
from pollctl_fem.fem.compat import PETSc
from pollctl_fem.fem.cosine import CosineSolver
from pollctl_fem.fem.native import march
from pollctl_fem.fem.native.loops import WEIGHTS, Loop, Step
from pollctl_fem.fem.space import Space
from pollctl_fem.parallel import root_first
from pollctl_fem.scenario.schema import Solver

PREFIX = "pollctl_"
_IN_C = ("VecPlaceArray", "KSPSolve", "VecResetArray", "KSPGetConvergedReason")
_DIRECT = ("shell", "lu", "cholesky", "redundant")


def choose_method(wanted: str, rectangle: bool, nodes: int, ranks: int) -> str:
    """docs/performance.md gives the reasons."""
    if wanted != "auto":
        return wanted
    if rectangle:
        return "cosine"
    if nodes > 2_000_000:
        return "multigrid"
    if ranks > 1 and nodes * ranks > 1_000_000 and PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    return "cholesky"


def block_matrix(space: Space, mass: float, kappas: Sequence[float]) -> Any:
    """diag(mass M + κ S), one block for each κ. A rank's rows hold each state in turn."""
    rows, counts, blocks = space.stiffness, space.counts, np.arange(len(kappas))[:, None]
    ends = np.cumsum(counts)
    owners = np.searchsorted(ends, rows.columns, side="right")
    in_first_block = rows.columns + (len(kappas) - 1) * (ends - counts)[owners]
    columns = (in_first_block + blocks * counts[owners]).ravel().astype(PETSc.IntType)
    starts = np.append(0, rows.starts[1:] + blocks * rows.starts[-1]).astype(PETSc.IntType)
    values = np.outer(kappas, rows.values)
    first, own = (ends - counts)[space.comm.rank], len(space.weights)
    diagonal = rows.columns == np.repeat(first + np.arange(own), np.diff(rows.starts))
    values[:, diagonal] += mass * space.weights
    size = (len(kappas) * own, len(kappas) * space.nodes)
    return PETSc.Mat().createAIJ(
        (size, size), csr=(starts, columns, values.ravel()), comm=space.comm
    )


class Stepper:
    """Fill `rhs`, and `solve` writes (M + κS)⁻¹ rhs. Call `close`: PETSc objects are collective."""

    def __init__(self, space: Space, kappas: Sequence[float], settings: Solver) -> None:
        comm = space.comm
        self.method = choose_method(settings.method, len(space.axes) == 2, space.nodes, comm.size)
        self.rhs = np.zeros((len(kappas), len(space.weights)))
        self._weights = space.weights
        self._immobile = [state for state, kappa in enumerate(kappas) if kappa == 0]
        self.matrix = block_matrix(space, 1.0, kappas)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._b = PETSc.Vec().createWithArray(self.rhs, self.matrix.getSizes()[0], comm=comm)
        self._x = self._b.duplicate()
        self.ksp = PETSc.KSP().create(comm)
        self._cosine: CosineSolver | None = None
        self._stopped = np.zeros(1)
        root_first(comm, march.library)
        petsc = ctypes.CDLL(PETSc.__file__)
        pointers = [item.handle for item in (self.ksp, self._b, self._x)]
        pointers += [ctypes.cast(petsc[name], ctypes.c_void_p).value for name in _IN_C]
        self._for_c = np.array(pointers, dtype=np.int64).view(np.float64)  # `Solver` in march.c
        try:
            self._configure(space, kappas, settings.options)
            self._verify(space)
        except BaseException:
            self.close()
            raise

    def solving(self, out: Floats) -> list[Step]:
        """The stages of a solve into the step's row of `out`.

        An `out` with the axes (states, nodes) alone is overwritten at every step.
        """
        rows = out.reshape(len(out) if out.ndim == 3 else 1, self.rhs.size)
        arrays = {
            "solver": self._for_c,
            "out": rows if out.ndim == 3 else rows[0],
            "stopped": self._stopped,
        }
        stages: list[Step] = [
            Loop(march.library(), "solve", list(arrays), arrays | {WEIGHTS: self._weights})
        ]
        for state in self._immobile:  # exactly, so that no round-off appears where a state is 0
            stages.append(
                march.elementwise("divide", self.rhs[state], self._weights, out[..., state, :])
            )
        return stages

    def march(self, stages: Sequence[Step], steps: range) -> None:
        """Run the stages at each of the steps. A solve among them that fails raises an error."""
        if march.march(stages, steps, self.rhs.size, self._stopped):
            return
        reason = self.ksp.getConvergedReason()
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        raise PollctlError(
            f"the linear solver ({self._name()}) failed with "
            f"{names.get(reason, reason) if reason < 0 else 'an error'}. Check solver.options and "
            'PETSC_OPTIONS, or try solver.method = "cholesky".'
        )

    def solve(self, out: Floats) -> None:
        self.march(self.solving(out), range(1))

    def close(self) -> None:
        for item in (self.ksp, self._x, self._b, self.matrix):
            item.destroy()
        if self._cosine:
            self._cosine.close()

    def _name(self) -> str:
        return f"KSP {self.ksp.getType()}, PC {self.ksp.getPC().getType()}"

    def _configure(self, space: Space, kappas: Sequence[float], chosen: Mapping[str, Any]) -> None:
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        factor = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": ordering}
        if space.comm.size > 1:  # every rank factors and solves the whole of one time level
            factor = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factor.items()}
        defaults: dict[str, Any] = {
            "cosine": {"pc_type": "shell"},
            "cholesky": factor,
            "mumps": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
            "multigrid": {"pc_type": "gamg"},
        }[self.method]
        chosen = {name.lstrip("-").removeprefix(PREFIX): value for name, value in chosen.items()}
        database = PETSc.Options(PREFIX)
        pc_type = database.getString("pc_type", chosen.get("pc_type", defaults["pc_type"]))
        if pc_type != defaults["pc_type"]:
            self.method, defaults = pc_type, {}
        defaults |= {"ksp_type": "preonly" if pc_type in _DIRECT else "cg", "ksp_rtol": 1e-12}

        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(self.matrix)
        try:
            with _options(database, defaults | chosen):
                self.ksp.setFromOptions()
                if self.method == "cosine":
                    self._cosine = CosineSolver(space.comm, space.axes, kappas)
                    self._cosine.attach(self.ksp.getPC())
                self.ksp.setUp()
                unused = [n for n in chosen if hasattr(database, "used") and not database.used(n)]
        except PETSc.Error as error:
            reason = " ".join(str(error).rpartition("\n")[2].split()[1:])
            raise InputError(
                f"PETSc cannot set up this solver ({reason}). Check solver.method, solver.options "
                "and PETSC_OPTIONS."
            ) from None
        self.unused_options = unused

    def _verify(self, space: Space) -> None:
        """A direct solve reports no residual, so hold it once against the assembled matrix."""
        if self.ksp.getType() != "preonly":
            return
        known = 2 + np.cos(np.tile(space.ids, (len(self.rhs), 1)))
        self._x.array_w[:] = known.ravel()
        self.matrix.mult(self._x, self._b)
        self.solve(found := np.empty_like(known))
        if not space.comm.allreduce(float(np.abs(found - known).sum())) < 1e-5 * space.nodes:
            raise PollctlError(
                f"the linear solver ({self._name()}) does not solve the step. Check "
                "solver.options and PETSC_OPTIONS, and that the diffusions are of sensible size."
            )


@contextlib.contextmanager
def _options(database: Any, values: Mapping[str, Any]) -> Iterator[None]:
    """Lend options to PETSc's global database. Those already there take precedence."""
    lent = [name for name in values if not database.hasName(name)]
    for name in lent:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in lent:
            database.delValue(name)
