"""The layering, the public names, and the manual."""

import ast
import re
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, finish, start

import pollctl_fem as pc
from pollctl_fem.scenario import values

PACKAGE = ROOT / "pollctl_fem"
LAYERS = [
    "scenario",
    "data",
    "geometry",
    "model",
    "optimize",
    "fem",
    "runs",
    "driver",
    "studies",
    "cli",
]
PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").glob("*.md")])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_follow_the_flow_of_data(layer):
    forbidden = [f"pollctl_fem.{later}." for later in LAYERS[LAYERS.index(layer) + 1 :]]
    if layer in ("scenario", "geometry", "optimize"):
        forbidden += [
            "mpi4py",
            "petsc4py",
            "dolfinx",
            "ufl",
            "pollctl_fem.parallel",
            "pollctl_fem.model",
        ]
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    assert not [
        (f.name, name)
        for f in files
        for name in imports(f)
        if f"{name}.".startswith(tuple(forbidden))
    ]


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/python.md").read_text()
    for name in pc.__all__:
        assert getattr(pc, name).__name__ == name
        assert f"`pc.{name}" in manual


def test_every_key_is_documented():
    manual = (ROOT / "docs/scenario.md").read_text()
    for table, field in pc.Scenario.model_fields.items():
        assert not [
            key for key in field.annotation.model_fields if f"`{table}.{key}`" not in manual
        ]
    assert not [
        key
        for table in values.TABLES.values()
        for key in table.model_fields
        if f"`{key}`" not in manual
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def examples(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_of_the_manual_run(page):
    """In order, in one folder. A block whose first line is `# a.toml` is saved under that name."""
    Path("run").write_text('#!/bin/sh\nexec "$@"\n')  # we are inside the environment already
    Path("run").chmod(0o755)
    shutil.copytree(ROOT / "demos", "demos")
    shutil.copytree(ROOT / "docs/example", "docs/example")
    for language, code in examples(page):
        name = re.match(r"# (\S+\.\w+)\n", code)
        path = Path(name[1] if name else f"example.{language}")
        path.write_text(code)
        if language == "toml":
            pc.Scenario.load(path)
        elif not name:
            finish(start(*(["python"] if language == "python" else ["bash", "-e"]), path))


def test_run_keeps_the_folder_and_reports_on_standard_error(tmp_path):
    done = finish(
        start(
            ROOT / "run", "pwd", env={"POLLCTL_VENV": str(tmp_path / "venv"), "CC": "no-such-cc"}
        ),
        1,
    )
    assert done.stdout == "" and "no C compiler" in done.stderr
