"""The modules and classes that pickles of format version 2 name, and that have since moved.

`pickle.loads` looks each of them up before any of our code sees the object, so the names are
registered when the package is imported. `storage.version_2` reads what they hold.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_GONE = {
    "refinement": "approximation candidates choice density empirical kernel misfit mixture pool "
    "warp evidence",
    "runs": "amortised appended cache emulations observation problem settings state",
    "simulation": "factors prior pyro_model space",
}
# These also occur within the user's own objects, where they have to go on working.
_MOVED = {
    "PyroModel": "priors.pyro_model",
    "_Joint": "priors.pyro_model",
    "_Flat": "priors.prior",
    "Block": "priors.space",
    "Misfit": "checks.misfit",
    "Evidence": "weighting.evidence",
}


class Remains:
    """An object of a class that is gone: its attributes, and nothing else."""


def old_class(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    if name in _MOVED:
        return getattr(import_module(f"sbi_sabc.{_MOVED[name]}"), name)
    return type(name, (Remains,), {"__module__": __name__})


def only(*names: str) -> Any:
    """A `__getattr__` for a module that has lost the classes of these names."""

    def find(name: str) -> type:
        if name not in names:
            raise AttributeError(name)
        return old_class(name)

    return find


def register() -> None:
    names = [f"{folder}.{name}" for folder, each in _GONE.items() for name in each.split()]
    for name in ("refinement", *names):
        module = ModuleType(f"sbi_sabc.{name}")
        vars(module).update(__getattr__=old_class, __path__=[])
        sys.modules.setdefault(module.__name__, module)
