"""The names that only the pickles of format version 2 still use."""

import os
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import sbi_sabc
from sbi_sabc.storage.old_names import REMOVED_MODULES

TESTS = Path(__file__).parent


def run_fresh(code):
    """Run the code in a new interpreter, which has imported nothing yet."""
    path = os.pathsep.join([str(TESTS), str(Path(sbi_sabc.__file__).parents[1])])
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"PYTHONPATH": path})


@pytest.mark.parametrize("module", REMOVED_MODULES)
def test_a_removed_module_has_the_classes_that_were_pickled_and_no_others(module):
    found = import_module(f"sbi_sabc.{module}")
    for name in REMOVED_MODULES[module].split():
        assert getattr(found, name).__name__ == name
    assert not hasattr(found, "Anything")


def test_a_pickled_class_that_has_moved_is_todays():
    assert pickle.loads(b"csbi_sabc.simulation.pyro_model\nPyroModel\n.") is sbi_sabc.PyroModel


def test_a_real_module_wins_over_a_removed_one_of_its_name():
    Path("state.py").write_text("IS_REAL = True")
    run_fresh(
        "import os, sbi_sabc.runs; sbi_sabc.runs.__path__.append(os.getcwd());"
        "from sbi_sabc.runs.state import IS_REAL"
    )


@pytest.mark.long
def test_an_old_pickle_opens_before_the_package_has_been_imported():
    path = TESTS / "data" / "version_2" / "result.pkl"
    run_fresh(
        f"import pickle; found = pickle.load(open({str(path)!r}, 'rb'));"
        "assert found.sample((3,)).shape == (3, 2)"
    )
