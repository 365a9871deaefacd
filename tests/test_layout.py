"""The package's structure, as docs/architecture.md gives it."""

import ast
from collections import Counter
from pathlib import Path

import sbi_sabc

PACKAGE = Path(sbi_sabc.__file__).parent
ORDER = (
    "notices modes thresholds atomic memory devices threads compiling annealing simulation "
    "priors statistics densities sampling uncertainty weighting emulation known_noise checks "
    "problem stages amortised storage runs prediction diagnostics arguments posterior estimator "
    "likelihood inference models tasks comparison benchmark cli __main__"
).split()
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported_parts(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sbi_sabc."):
            yield node.module.split(".")[1]
        elif isinstance(node, ast.ImportFrom) and node.module == "sbi_sabc":
            yield from (name.name if name.name in ORDER else "inference" for name in node.names)


def test_imports_go_one_way():
    backwards = [
        (str(path), other)
        for path, tree in TREES.items()
        if (own := Path(path.parts[0]).stem) != "__init__"
        for other in imported_parts(tree)
        if ORDER.index(other) > ORDER.index(own)
    ]
    assert backwards == []


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
