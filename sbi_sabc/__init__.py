"""Simulated Annealing ABC as a drop-in inference method for sbi."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sbi_sabc.storage import old_names

if TYPE_CHECKING:
    from sbi_sabc.comparison.side_by_side import compare
    from sbi_sabc.diagnostics.result import Result
    from sbi_sabc.inference import SABC
    from sbi_sabc.models.choice import compare_models
    from sbi_sabc.notices import SABCWarning
    from sbi_sabc.posterior import SABCPosterior
    from sbi_sabc.priors.pyro_model import PyroModel
    from sbi_sabc.simulation.autoregressive import NormalAR1
    from sbi_sabc.statistics.learners import Infomax, SliceInfomax, VariationalInfomax

__all__ = [
    "SABC",
    "Infomax",
    "NormalAR1",
    "PyroModel",
    "Result",
    "SABCPosterior",
    "SABCWarning",
    "SliceInfomax",
    "VariationalInfomax",
    "compare",
    "compare_models",
]

# The module of each public name. It is imported on first use, so that workers and readers of saved
# results need not import sbi.
_HOMES = {
    "SABC": "inference",
    "SABCPosterior": "posterior",
    "SABCWarning": "notices",
    "Result": "diagnostics.result",
    "NormalAR1": "simulation.autoregressive",
    "PyroModel": "priors.pyro_model",
    "compare_models": "models.choice",
    "compare": "comparison.side_by_side",
} | dict.fromkeys(("Infomax", "SliceInfomax", "VariationalInfomax"), "statistics.learners")


old_names.supply_removed_modules()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("benchmark", "tasks"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
