"""The classes that pickles of format version 2 name, and that have since moved or gone.

`pickle.loads` imports each class by its old name before any of our code sees the object, so those
names must still be found. `version_2` then converts the objects into today's records.

The package imports this module, so it must not import torch.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Modules that no longer exist, with the classes of theirs that a pickle can hold.
REMOVED_MODULES = {
    "refinement": "",
    "refinement.approximation": "Approximation Edge",
    "refinement.candidates": "Design Entry",
    "refinement.choice": "Exam Score",
    "refinement.density": "Density",
    "refinement.empirical": "_Fitted",
    "refinement.evidence": "Evidence",
    "refinement.kernel": "Kernel",
    "refinement.misfit": "Misfit Predictive",
    "refinement.mixture": "Mixture",
    "refinement.pool": "Round",
    "refinement.warp": "Warp",
    "runs.amortised": "Trained",
    "runs.appended": "Appended",
    "runs.cache": "Runs",
    "runs.emulations": "Emulations",
    "runs.observation": "Observation",
    "runs.problem": "Problem Setup",
    "runs.settings": "Limits Settings",
    "runs.state": "Aiming Annealing Answer Chain Checking Concluding Drawing Emulation Finished "
    "Goal Identity Ledger Log Preparing Search Statistics Surveying Weighing",
    "simulation.factors": "Factor ScipyFactor",
    "simulation.prior": "Prior _Flat",
    "simulation.pyro_model": "PyroModel _Joint",
    "simulation.space": "Block Space",
}
# Modules that still exist, with such classes that they no longer have.
REMOVED_CLASSES = {
    "annealing.sweep": "Annealing",
    "emulation.emulator": "Factor Lesson",
    "emulation.views": "StepView",
}
# These classes also occur within the user's own objects, which nothing converts. They have to go
# on working there, so their old names lead to today's classes in these modules.
_MOVED_TO = {
    "PyroModel": "priors.pyro_model",
    "_Joint": "priors.pyro_model",
    "_Flat": "priors.prior",
    "Block": "priors.space",
    "Misfit": "checks.misfit",
    "Evidence": "weighting.evidence",
}


class OldObject:
    """An object of a class that is gone. It has the stored attributes and no methods."""


@cache
def old_class(name: str) -> type:
    """Return the class that unpickles objects of the old class with this name."""
    if name in _MOVED_TO:
        return getattr(import_module(f"sbi_sabc.{_MOVED_TO[name]}"), name)
    return type(name, (OldObject,), {"__module__": __name__})


def _class_finder(module: str) -> Callable[[str], type]:
    """Return the `__getattr__` of a removed module, which finds its listed classes only."""
    classes = REMOVED_MODULES[module.removeprefix("sbi_sabc.")].split()

    def find(name: str) -> type:
        if name not in classes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return old_class(name)

    return find


class _RemovedModules(MetaPathFinder, Loader):
    """An importer that makes a stand-in for a removed module when a pickle asks for it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "sbi_sabc" or module not in REMOVED_MODULES:
            return None
        return ModuleSpec(name, self, is_package=not REMOVED_MODULES[module])

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _class_finder(module.__name__)


_IMPORTER = _RemovedModules()


def supply_removed_modules() -> None:
    """Make the removed modules importable. Python asks this importer last, so a real module of the
    same name always wins."""
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.append(_IMPORTER)


def supply_removed_classes() -> None:
    """Give the modules that still exist stand-ins for their removed classes.

    This imports torch, so it is left to `version_2`. That is early enough: a pickle first names the
    trainer, posterior, estimator or result that it holds, whose module imports `version_2`.
    """
    for module, classes in REMOVED_CLASSES.items():
        for name in classes.split():
            vars(import_module(f"sbi_sabc.{module}")).setdefault(name, old_class(name))
