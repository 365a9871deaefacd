"""The examples in the package's docstrings.

Only the modules that have one are imported, and only by the process that runs it.
"""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

import sbi_sabc

PACKAGE = Path(sbi_sabc.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    results = doctest.testmod(import_module(name), verbose=False, optionflags=flags)
    assert results.attempted and not results.failed
