"""Which files in a folder pollctl wrote, and so may replace.

That goes by their content. A list of names would outlive the files, and then claim a user's own.
"""

import re
from pathlib import Path

# How each of our files starts.
_SIGNS = {
    "summary.json": rb'\{\n  "format_version": \d+,\n  "status": "\w+",\n  "objective": ',
    "results.h5": rb"\x89HDF.*format_version",
    "checkpoint.h5": rb"\x89HDF.*format_version",
    "results.xdmf": rb'<\?xml.*<Grid Name="results".*results\.h5:/',
    "history.csv": rb"iteration,objective,gap,sweeps,start",
    "totals.csv": rb"t,",
    "zones.csv": rb"zone,t_start,t_end,",
    "social_cost.csv": rb"state,emitted_in,borne_by,",
    "region.csv": rb"x,(y,)?inside,worth\n",
    "report.html": rb"<!doctype html>.*: pollctl report</title>",
    "game.json": rb'\{\n  "nash": \{\n    "status"',
    "cost.json": rb'\{\n  "ruled": \{\n    "status"',
    "refine.json": rb'\{\n  "runs": \[\n    \{\n      "space_halvings"',
    "refine.csv": rb"space_halvings,time_halvings,",
    "areas.csv": rb"budget,share,status,objective,",
    "sweep.csv": rb"[^\n]*,status,objective,[^\n]*,gap,sweeps,",
}
# Where a file's start says too little, one of these must be there too.
_RUN = ("summary.json", "results.h5")
_WITNESSES = {
    "scenario.toml": _RUN,
    "totals.csv": _RUN,
    "sweep.png": ("sweep.csv",),
    "sweep.pdf": ("sweep.csv",),
    "areas.png": ("areas.csv",),
    "areas.pdf": ("areas.csv",),
}
# Our folders, by the names that some of their entries have.
_FOLDERS = {
    "inputs": [r"[0-9a-f]{12}"],
    "points": [r"[0-9a-f]{16}(\.json)?"],
    "figures": [r"convergence\.pdf", r"switching\.pdf", r"totals\.pdf"],
}


def is_ours(path: Path) -> bool:
    if path.is_dir() and path.name in _FOLDERS:
        entries = "\n".join(entry.name for entry in path.iterdir())
        return not entries or all(re.search(f"^{n}$", entries, re.M) for n in _FOLDERS[path.name])
    if not path.is_file() or path.name not in _SIGNS | _WITNESSES:
        return False
    with path.open("rb") as file:
        if not re.match(_SIGNS.get(path.name, b""), file.read(100_000), re.DOTALL):
            return False
    witnesses = _WITNESSES.get(path.name)
    return witnesses is None or any(is_ours(path.with_name(name)) for name in witnesses)
