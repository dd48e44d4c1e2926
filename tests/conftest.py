import pytest
from hypothesis import settings

import pollctl_fem  # noqa: F401  (limits BLAS threads before NumPy loads)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
