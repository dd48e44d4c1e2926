"""./run, on a project of no packages, so that building its environment takes seconds."""

import shutil
import sys
from pathlib import Path

import pytest
from helpers import ROOT, finish, start

# Stands in for the installation, which puts a newer `typer` into the environment.
PIP = """
import pathlib, sysconfig
pathlib.Path(sysconfig.get_path("purelib"), "typer.py").write_text("age = 'new'")
"""


def module(name):
    """What a cluster's module puts on PYTHONPATH."""
    files = {"dolfinx/__init__.py": f"name = {name!r}", "typer.py": "age = 'old'"}
    files |= {"numpy.py": "__version__ = '1'"}
    for file, text in files.items():
        Path(name, file).parent.mkdir(parents=True, exist_ok=True)
        Path(name, file).write_text(text)
    return str(Path(name).resolve())


@pytest.mark.slow
def test_a_modules_packages_come_second_and_another_module_rebuilds():
    shutil.copy(ROOT / "run", "run")
    Path("pip.py").write_text(PIP)
    for name in ("pyproject.toml", "constraints.txt"):
        Path(name).touch()

    def run(path):
        settings = {
            "POLLCTL_ROUTE": "auto",
            "POLLCTL_VENV": "env",
            "POLLCTL_PYTHON": sys._base_executable,
        }
        code = "import dolfinx, typer; print(dolfinx.name, typer.age)"
        done = finish(start("./run", "python", "-c", code, env=settings | {"PYTHONPATH": path}))
        return done.stdout.strip(), "building" in done.stderr

    first = module("first")
    assert run(first) == ("first new", True)
    assert run(f"{first}:{Path('my own code').resolve()}") == ("first new", False)
    assert run(module("second")) == ("second new", True)


def test_run_keeps_the_folder_and_reports_on_standard_error(tmp_path):
    settings = {"POLLCTL_VENV": str(tmp_path / "venv"), "CC": "no-such-cc"}
    done = finish(start(ROOT / "run", "pwd", env=settings), 1)
    assert done.stdout == "" and "no C compiler" in done.stderr
