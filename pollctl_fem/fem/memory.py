"""Estimate the memory of a solve, and refuse one that cannot fit."""

import contextlib
import functools
import resource
from pathlib import Path

import psutil

from pollctl_fem.errors import InputError
from pollctl_fem.parallel import MPI, Comm
from pollctl_fem.scenario.scenario import Scenario

_PROCESS = 0.2e9  # bytes for Python and the libraries, on each rank
_PER_NODE = 900  # bytes for the mesh and the matrix
_FACTOR_PER_NODE = 2500
_MOST_NODES = 100_000_000  # the matrix has 18 entries per node, and PETSc counts them in 32 bits


def estimate(scenario: Scenario, nodes: int, ranks: int) -> float:
    """Bytes on all ranks together, without a compressed kernel."""
    settings = scenario.optimizer
    # Two states, one curvature, and three controls for each policy or gradient that is held.
    fields = 3 + 3 * (2 if settings.method == "none" else 3 + (settings.starts > 1))
    fields += isinstance(scenario.capital.technology, str)
    factored = scenario.domain.kind != "rectangle" or scenario.solver.method not in (
        "auto",
        "cosine",
    )
    per_node = 8 * fields * (scenario.time.steps + 1) + _PER_NODE + factored * _FACTOR_PER_NODE
    return min(nodes, 10**30) * per_node + ranks * _PROCESS


def capacity(comm: Comm) -> float:
    """Bytes on all the hosts of `comm` together."""
    hosts = dict(comm.allgather((MPI.Get_processor_name(), _host_capacity())))
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    total = sum(hosts.values())
    return total if limit == resource.RLIM_INFINITY else min(total, limit * comm.size)


def admit(scenario: Scenario, nodes: int, ranks: int, available: float) -> None:
    needed = estimate(scenario, nodes, ranks)
    if needed > available or nodes > _MOST_NODES:
        raise InputError(
            f"{min(nodes, 10**30):,} nodes × {scenario.time.steps:,} steps need about "
            f"{needed / 1e9:,.1f} GB of memory; there are {available / 1e9:,.1f} GB, and the limit "
            f"is {_MOST_NODES:,} nodes. Coarsen domain.cells or domain.cell_size, lengthen "
            "time.step, or run on more hosts."
        )


@functools.cache
def _host_capacity() -> int:
    """The host's memory, or less where a container or a scheduler limits it."""
    limits = [psutil.virtual_memory().total]
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        files += [root / folder / "memory.max" for folder in (group, *group.parents)]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)
