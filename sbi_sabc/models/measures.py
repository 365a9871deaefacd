"""Whether the models' evidences are of one kind: a mass cannot be compared with a density."""

import torch
from torch import Tensor

from sbi_sabc.models.evidence import FittedModel, LogEvidence
from sbi_sabc.simulation.table import PRIOR

_FEWEST_ROWS = 50
_MOST_ROWS = 2_000
_MOST_SINGLE = 0.02  # the share of a discrete column's values that occur only once
_FEWEST_MATCHES = 3  # exact ones, which a value with a density does not get


def require_one_measure(models: list[FittedModel], evidences: list[LogEvidence]) -> None:
    """Raise a ValueError unless as many observed values have a mass under each model.

    Only the numbers are compared, since the models may order their columns differently.
    """
    counts = {}
    for model, evidence in zip(models, evidences, strict=True):
        conditions = model._problem.observation.conditions
        first = conditions.count if conditions else 0
        observed = model._observed.flatten(1)[:, first:]
        is_mass = evidence.is_mass
        if is_mass is None and len(rows := _simulations(model)) >= _FEWEST_ROWS:
            is_mass = _has_mass(rows[:, first:], observed)
        if is_mass is not None:
            counts[model.name] = int((is_mass & observed.isfinite()).sum())
    if len(set(counts.values())) > 1:
        raise ValueError(
            "The models do not agree on which values of x are discrete (so many are: "
            f"{counts}), and a mass cannot be compared with a density. Round the output of every "
            "simulator as the data were rounded."
        )


def _simulations(model: FittedModel) -> Tensor:
    """Return valid data (n, D), from the prior if there are enough: those tie least by rounding."""
    table = model._state.table
    rows = ~table.failed & (table.origin == PRIOR)
    rows = rows if rows.sum() >= _FEWEST_ROWS else ~table.failed
    return table.data[rows.nonzero()[:_MOST_ROWS, 0]].flatten(1)


def _has_mass(simulated: Tensor, observed: Tensor) -> Tensor:
    """Return which observed values (T, D) have a mass, going by the simulated ones (n, D).

    All in a column of whole numbers have, and all in one whose values nearly always recur. In other
    columns, such as one with a share of exact zeros, only a value that itself recurs has.
    """
    ordered = simulated.T.sort(1).values.contiguous()
    values = observed.T.to(ordered).contiguous()

    def matches(wanted: Tensor) -> Tensor:
        return torch.searchsorted(ordered, wanted, right=True) - torch.searchsorted(ordered, wanted)

    is_whole = (simulated == simulated.round()).all(0)
    is_stepped = (matches(ordered) == 1).double().mean(1) < _MOST_SINGLE
    return is_whole | is_stepped | (matches(values).T >= _FEWEST_MATCHES)
