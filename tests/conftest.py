import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

# The tests run in two processes, and start workers of their own.
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def isolated(tmp_path, tmp_path_factory, monkeypatch):
    """Keep every file that a test writes out of the repository and the user's cache folder."""
    monkeypatch.chdir(tmp_path)
    cache = tmp_path_factory.getbasetemp() / "cache" / tmp_path.name
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))  # for processes that the test starts
    monkeypatch.setattr("sbi_sabc.storage.rescue.rescue_folder", lambda: cache / "sbi_sabc/rescue")
    torch.manual_seed(0)


@pytest.fixture
def data():
    folder = os.environ.get("SBI_SABC_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SBI_SABC_DATA does not name the folder of outside data")
    return Path(folder)
