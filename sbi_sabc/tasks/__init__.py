"""The models of Albert et al., of sbibm and of real records, with their reference posteriors."""

from collections.abc import Callable
from typing import Any

from sbi_sabc.tasks import (
    gaussians,
    influenza,
    jansen_rit,
    lotka_volterra,
    lynx_hare,
    sir,
    solar_dynamo,
    toys,
)
from sbi_sabc.tasks.records import Record, load_record
from sbi_sabc.tasks.task import Task

__all__ = ["TASK_NAMES", "Record", "Task", "get_task", "load_record"]

_BUILDERS: dict[str, Callable[..., Task]] = {
    "two_moons": toys.two_moons,
    "gaussian_mixture": toys.gaussian_mixture,
    "hyperboloid": toys.hyperboloid,
    "distractors": toys.distractors,
    "gaussian_linear": gaussians.gaussian_linear,
    "gaussian_linear_uniform": gaussians.gaussian_linear_uniform,
    "slcp": gaussians.slcp,
    "slcp_among_noise": gaussians.slcp_among_noise,
    "lotka_volterra": lotka_volterra.lotka_volterra,
    "sir": sir.sir,
    "sir_sbibm": sir.sir_sbibm,
    "influenza": influenza.influenza,
    "lynx_hare": lynx_hare.lynx_hare,
    "jansen_rit": jansen_rit.jansen_rit,
    "solar_dynamo": solar_dynamo.solar_dynamo,
}
TASK_NAMES = tuple(_BUILDERS)


def get_task(name: str, **options: Any) -> Task:
    """The task of this name. Only `jansen_rit` and `solar_dynamo` take options."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no task {name!r}. Choose from {', '.join(TASK_NAMES)}.")
    return _BUILDERS[name](**options)
