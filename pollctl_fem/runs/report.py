"""report.html, with the figures and the animation beside it."""

import os
from os import PathLike
from pathlib import Path

from pollctl_fem.errors import InputError
from pollctl_fem.figures import page
from pollctl_fem.runs.folder import Folder
from pollctl_fem.runs.run import Run, load


def report(*folders: str | PathLike[str], output: str | PathLike[str] | None = None) -> Path:
    """Report on one run folder, or compare several. Serial: call it on one rank.

    Args:
        folders: runs with the same states and controls.
        output: where to write report.html and figures/; by default the first folder.

    Returns:
        The path of the page.
    """
    if not folders:
        raise InputError("report needs a run folder.")
    runs = _named([Path(folder).expanduser() for folder in folders])
    page.require_comparable(runs)
    with Folder(folders[0] if output is None else output, ("report.html", "figures")) as folder:
        folder.write(page.files(runs))
        return folder.path / "report.html"


def _named(paths: list[Path]) -> dict[str, Run]:
    """The runs, by as little of their paths as tells them apart."""
    unique = list(dict.fromkeys(path.resolve() for path in paths))
    names = [path.name for path in unique]
    if len(set(names)) < len(names):
        names = [os.path.relpath(path, os.path.commonpath(unique)) for path in unique]
    return {name: load(path) for name, path in zip(names, unique, strict=True)}
