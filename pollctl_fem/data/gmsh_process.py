"""Run Gmsh in a process of its own.

It carries its own PETSc, and keeps global state that a user's script may be using.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pollctl_fem import process
from pollctl_fem.errors import PollctlError


def run(
    task: str, arguments: dict[str, Any], seconds: float | None = None
) -> tuple[dict[str, Any], str]:
    """Do a task of gmsh_job.py. Returns its arrays, or none if it failed, and Gmsh's last word.

    On some shapes Gmsh never ends, so it gets only so many `seconds`.
    """
    with tempfile.TemporaryDirectory() as folder:
        job, target = Path(__file__).with_name("gmsh_job.py"), Path(folder) / "arrays.npz"
        try:
            done = subprocess.run(
                [sys.executable, "-P", str(job), task, str(target)],
                input=json.dumps(arguments),
                env=process.environment_without_launcher(),
                capture_output=True,
                text=True,
                errors="replace",
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            return {}, f"it did not end within {seconds:.0f} s"
        complaint = done.stderr.strip().rpartition("\n")[2]
        if complaint.startswith(("OSError", "ModuleNotFoundError")):
            raise PollctlError(
                f"gmsh does not load ({complaint.partition(': ')[2]}). On Debian, run: sudo "
                "apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1; "
                "where gmsh has no wheel, install python3-gmsh."
            )
        if done.returncode:
            return {}, complaint.removeprefix("Exception: ") or "it crashed"
        with np.load(target) as saved:
            return dict(saved), complaint
