"""The observations on which the tasks are judged, with their reference posteriors."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.tasks import Task, get_task, load_record

_SBIBM = {name: name for name in ("two_moons", "gaussian_mixture", "slcp", "gaussian_linear")}
_SBIBM |= {"gaussian_linear_uniform": "gaussian_linear_uniform", "sir_sbibm": "sir"}
_SBIBM |= {"lotka_volterra": "lotka_volterra"}


@dataclass(frozen=True)
class ObservedTask:
    """A task with one observation `x`, and what is known about the answer."""

    task: Task
    x: Tensor
    truth: Tensor | None = None
    published: Path | None = None

    def reference(self) -> Tensor | None:
        """10,000 draws from the true posterior: sbibm's own where it has them."""
        if self.published:
            return _table(self.published)
        return self.task.reference_posterior(self.x) if self.task.has_reference else None


def get_problem(
    name: str,
    observation: str | int = 1,
    data: Path | None = None,
    as_in_paper: bool = False,
    **span: Any,
) -> ObservedTask:
    """Observation number `observation` of a task, or the one in the file of that name.

    Numbers mean sbibm's observations if a `data` folder is given, and draws from the prior
    otherwise. The first observations of distractors and Jansen-Rit are those of the paper, and
    that of a task with real data is those.
    """
    options = {"scheme": "euler"} if as_in_paper and name == "solar_dynamo" else {}
    task = get_task(name, **options)
    if not str(observation).isdigit():
        if name != "solar_dynamo":
            raise ValueError(f"The observation of {name} is a number, such as 1.")
        record = load_record(None if observation == "silso" else str(observation), **span)
        size = {"length": len(record.values), "samples_per_year": record.samples_per_year}
        task = get_task(name, **size, **options)
        assert task.summarise
        return ObservedTask(task, task.summarise(record.values))
    number = int(observation)
    if data and name in _SBIBM:
        folder = data / "sbibm" / _SBIBM[name] / f"num_observation_{number}"
        if not folder.is_dir():
            raise ValueError(
                f"There is no folder {folder}. Choose another observation or data folder."
            )
        x, truth = _table(folder / "observation.csv"), _table(folder / "true_parameters.csv")
        return ObservedTask(task, x[0], truth[0], folder / "reference_posterior_samples.csv.bz2")
    if task.data is not None and number == 1:
        return ObservedTask(task, task.data)
    if (name, number) == ("distractors", 1):
        return ObservedTask(task, torch.tensor([5.0, 5.0] + [0.0] * 9))
    given = torch.tensor([135.0, 220, 2000, 0]) if (name, number) == ("jansen_rit", 1) else None
    truth, x = task.observation(number, given)
    return ObservedTask(task, x, truth)


def _table(path: Path) -> Tensor:
    return torch.from_numpy(np.loadtxt(path, np.float32, delimiter=",", skiprows=1, ndmin=2))
