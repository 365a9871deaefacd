"""The cache of compiled kernels, and runs for which Numba cannot compile."""

import errno
import gc
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
import torch
from helpers import X_O, noisy, sabc

from sbi_sabc import compiling
from sbi_sabc.compiling import cache
from sbi_sabc.compiling.vectors import inner
from sbi_sabc.notices import SABCWarning
from sbi_sabc.tasks import get_task

FILES = {
    "constants": "SHIFT = 1\nSCALE = 10\nOFFSET = 0\n",
    "settings": "POWER = 1\n",
    "helpers": (
        "from sbi_sabc.compiling.cache import jit\n"
        "from toy.constants import SCALE\n"
        "scaled = jit()(lambda x: SCALE * x)\n"
    ),
    "kernel": (
        "from sbi_sabc.compiling.cache import jit\n"
        "from toy import settings\n"
        "from toy.constants import SHIFT\n"
        "from toy.helpers import scaled\n"
        "@jit(cached=True)\n"
        "def kernel(x):\n"
        "    return scaled(x) ** settings.POWER + SHIFT\n"
    ),
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A package with one kernel, and an empty cache in the folder `cache`."""
    Path("toy").mkdir()
    for name, text in FILES.items():
        Path("toy", f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))  # Numba reads it at each compile
    numba.config.reload_config()
    yield
    monkeypatch.undo()
    numba.config.reload_config()


def call_anew(x=2):
    """Import the package as a new process would. Return kernel(x), and whether it was cached."""
    importlib.invalidate_caches()
    kernel = importlib.import_module("toy.kernel").kernel
    try:
        return kernel(x), bool(kernel.stats.cache_hits)
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
            cache._SOURCES.pop(name, None)


def edit(name, old, new):
    Path("toy", f"{name}.py").write_text(FILES[name].replace(old, new))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (("kernel", "+ SHIFT", "- SHIFT"), (19, False)),
        (("helpers", "SCALE * x", "SCALE + x"), (13, False)),
        (("constants", "SHIFT = 1", "SHIFT = 2"), (22, False)),
        (("constants", "SCALE = 10", "SCALE = 20"), (41, False)),
        (("settings", "POWER = 1", "POWER = 2"), (401, False)),
        (("constants", "OFFSET = 0", "OFFSET = 5"), (21, True)),
    ],
)
def test_a_kernel_is_compiled_again_just_when_its_inputs_change(toy, change, expected):
    assert [call_anew(), call_anew()] == [(21, False), (21, True)]
    edit(*change)
    assert call_anew() == expected


def test_each_type_of_argument_has_its_own_code(toy):
    assert [call_anew(x) for x in (2, 0.25, 2, 0.25)] == [
        (21, False),
        (3.5, False),
        (21, True),
        (3.5, True),
    ]


def test_a_copy_of_the_package_shares_the_cache(toy, monkeypatch):
    call_anew()
    shutil.move("toy", "elsewhere/toy")
    monkeypatch.syspath_prepend(Path("elsewhere").absolute())
    assert call_anew() == (21, True)


def test_code_is_stored_under_the_source_that_was_imported(toy):
    importlib.import_module("toy.kernel")
    edit("helpers", "SCALE * x", "SCALE + x")
    assert [call_anew(), call_anew()] == [(21, False), (13, False)]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:400] + bytes(400) + b[800:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_replaced(toy, damage):
    call_anew()
    (path,) = Path("cache").rglob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert [call_anew(), call_anew()] == [(21, False), (21, True)]


def test_a_full_disk_costs_only_time(toy, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    assert [call_anew(), call_anew()] == [(21, False), (21, False)]
    assert not [path for path in Path("cache").rglob("*") if path.is_file()]


def test_a_folder_that_cannot_be_made_is_passed_over(toy, monkeypatch):
    Path("cache").write_text("a file, where the folder should be")
    assert [call_anew(), call_anew()] == [(21, False), (21, False)]
    monkeypatch.setattr(cache, "_folders", lambda: [Path("cache/first"), Path("second")])
    assert [call_anew(), call_anew()] == [(21, False), (21, True)]


def test_a_numba_that_does_not_import_is_told_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    compiling.can_compile.cache_clear()
    try:
        with pytest.warns(SABCWarning, match="Numba cannot be imported") as caught:
            task = get_task("jansen_rit", substeps=1)
            assert task.simulator(torch.tensor([[135.0, 220, 2000, 0]])).isfinite().all()
        assert len(caught) == 1
        with pytest.raises(ImportError, match="backend='auto'"):
            get_task("jansen_rit", backend="numba")
    finally:
        compiling.can_compile.cache_clear()


@pytest.mark.long
def test_a_run_with_the_compiler_switched_off():
    script = """
import torch
from sbi_sabc import SABC
from sbi_sabc.tasks import get_task

dynamo = get_task("solar_dynamo", scheme="euler")
assert dynamo.simulator(dynamo.observation(1)[0][None]).isfinite().all()
task = get_task("two_moons")
inference = SABC(task.prior, simulator=task.simulator, num_simulations=500, seed=0)
assert inference.sample((100,), task.observation(1)[1]).isfinite().all()
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_the_progress_bar_says_when_a_kernel_is_compiled(toy, capsys):
    def simulator(theta):
        if len(theta) > 100:  # not in the probe, which comes before the bar
            call_anew()
        return noisy(theta)

    for is_first in (True, False):
        sabc(simulator, refine=False, show_progress_bars=True).sample((1,), X_O)
        labels = re.findall(r"SABC, (\w+)", capsys.readouterr().err)
        assert labels.count("compiling") == is_first and labels[-1] == "done"
    assert not compiling.listeners and gc.isenabled()


def test_a_part_is_compiled_once_for_all_constants():
    part = inner(lambda x: 2 * x)
    assert numba.njit(lambda x: part(1) + part(2) + part(x))(3) == 12
    assert len(part.signatures) == 1
