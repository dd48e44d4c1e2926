import compileall
import os

import pytest
from hypothesis import settings

import pollctl_fem  # which limits BLAS threads before NumPy loads

# Many tests start Python anew, and where it keeps no bytecode each would compile the package.
compileall.compile_dir(pollctl_fem.__path__[0], quiet=2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The default tests compile two hundred small models, each of which then runs for a moment."""
    if config.option.markexpr == "not slow":
        os.environ.setdefault("POLLCTL_CFLAGS", "-Og")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
