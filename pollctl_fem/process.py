"""Settings of the whole process, which must be made without loading MPI or NumPy."""

import contextlib
import importlib.util
import os
import signal
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any

from pollctl_fem.errors import PollctlError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
_INTERACTIVE_STEP = "4294967290"  # Slurm's number for the shell of salloc


def limit_threads() -> None:
    """Give BLAS one thread per rank, unless the user chose a number."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:  # its BLAS has already read the environment
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


def launched() -> tuple[int, int]:
    """This process's rank and the number of processes, as the launcher announced them."""
    if os.environ.get("POLLCTL_INDEPENDENT"):
        return 0, 1
    for size, rank in _LAUNCHERS.items():
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            announced = int(os.environ[rank]), int(os.environ[size])
            return (0, 1) if announced[0] == 0 and _is_slurm_shell() else announced
    return 0, 1


def _is_slurm_shell() -> bool:
    """Whether the tasks that Slurm announces are those of an interactive shell, and not ours."""
    if any(
        name.startswith(("OMPI_COMM_WORLD_", "HYDI_", "MPI_LOCALNRANKS")) for name in os.environ
    ):
        return False  # mpirun was called from that shell
    is_interactive_step = os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP
    has_terminal = "SLURM_PROCID" in os.environ and os.isatty(0)
    return is_interactive_step or has_terminal or "SLURM_PTY_PORT" in os.environ


def wheel_under_open_mpi() -> bool:
    """The wheel's MPICH aborts obscurely if it starts under Open MPI's launcher."""
    launched_by_open_mpi = "OMPI_COMM_WORLD_SIZE" in os.environ and "PMIX_RANK" in os.environ
    return launched_by_open_mpi and importlib.util.find_spec("dolfinx_solver") is not None


def foreign_launcher(ours: str) -> PollctlError:
    return PollctlError(
        f"the launcher started {launched()[1]} independent copies instead of one job: it belongs "
        f"to another MPI than mpi4py's ({ours}). Use the matching one, as `./run mpirun` does. "
        "For a serial run, or a separate job in each task, set POLLCTL_INDEPENDENT=1."
    )


def environment_without_launcher() -> dict[str, str]:
    """The environment for a child process that must not join our MPI job."""
    prefixes = ("OMPI_", "PMI_", "PMIX_", "HYDI_", "HYDRA_", "ORTE_", "PRTE_", "SLURM_")
    return {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}


def _world() -> Any:
    """MPI's world, if it is running on several ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi.COMM_WORLD if mpi and running and mpi.COMM_WORLD.size > 1 else None


def say_from_first_rank(message: str) -> None:
    """Print a message that every rank is about to exit with."""
    world = _world()
    if (world.rank if world else launched()[0]) == 0:
        print(message, file=sys.stderr, flush=True)
    elif not world:
        time.sleep(1)  # a launcher may end the first rank as soon as another exits


def report_once(report: Callable[[], object], status: int) -> None:
    """Print a fatal error from the lowest rank that met one, and end the other ranks.

    The others may be waiting for us in a collective call, so we cannot ask them. Each failing
    rank waits its turn instead, and the first to speak ends the job.
    """
    if launched()[1] > 1 and "mpi4py.MPI" not in sys.modules and not wheel_under_open_mpi():
        _join_the_others(report)
    world = _world()
    rank = world.rank if world else launched()[0]
    time.sleep(min(rank, 5))
    report()
    if world:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.1)  # lets the launcher forward the message
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add its own
        world.Abort(status)


def _join_the_others(report: Callable[[], object]) -> None:
    """Start MPI, without which a launcher lets the other ranks wait for this one forever.

    That blocks if they never start it, so a child stands by to report and end this process.
    """
    parent, child = os.getpid(), os.fork()
    if child == 0:
        time.sleep(10)
        report()
        sys.stderr.flush()
        if os.getppid() == parent:
            os.kill(parent, signal.SIGKILL)
        os._exit(1)
    with contextlib.suppress(ImportError, RuntimeError):
        importlib.import_module("mpi4py.MPI")
    os.kill(child, signal.SIGKILL)


def end_all_ranks_on_error() -> None:
    """Make an uncaught exception on any rank end the job, in users' scripts too."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if isinstance(error, PollctlError):
            report_once(lambda: print(f"error: {error}", file=sys.stderr), error.exit_status)
        else:
            report_once(lambda: previous(kind, error, trace), 1)

    sys.excepthook = hook
