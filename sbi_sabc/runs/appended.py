"""The simulations that a script brings along."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.simulation.calls import as_tensor
from sbi_sabc.simulation.prior import Prior


@dataclass(frozen=True)
class Appended:
    """θ (n, d) and x (n, ...) on the CPU, failures included. Round 0 means drawn from the prior."""

    theta: Tensor
    x: Tensor
    rounds: Tensor

    @property
    def from_prior(self) -> Tensor:
        return self.rounds == 0


def append(old: Appended | None, prior: Prior, theta: Any, x: Any, proposal: Any) -> Appended:
    """`old` with copies of the new rows."""
    theta, x = as_tensor(theta).cpu().clone(), as_tensor(x).cpu().clone()
    d = prior.space.num_parameters
    if not theta.ndim or not x.ndim or len(theta) != len(x) or not len(x):
        raise ValueError(
            f"theta and x must have the same number of rows, and at least one; their shapes are "
            f"{tuple(theta.shape)} and {tuple(x.shape)}."
        )
    if theta[0].numel() != d:
        raise ValueError(f"theta must have the shape (n, {d}), not {tuple(theta.shape)}.")
    if not theta.isfinite().all():
        raise ValueError("theta holds NaN or infinity. Remove those rows.")
    if old is not None and old.x.shape[1:] != x.shape[1:]:
        raise ValueError(
            f"Each x must have the shape {tuple(old.x.shape[1:])} of those appended before, not "
            f"{tuple(x.shape[1:])}."
        )
    theta = theta.reshape(len(x), d)
    fair = (proposal is None or proposal is prior.source) and _look_fair(prior, theta)
    number = 0 if fair else 1 + (0 if old is None else int(old.rounds.max()))
    new = Appended(theta, x, torch.full((len(x),), number, device="cpu"))
    if old is None:
        return new
    return Appended(*map(torch.cat, zip(vars(old).values(), vars(new).values(), strict=True)))


def _look_fair(prior: Prior, theta: Tensor) -> bool:
    own = prior.space.to_theta(prior.draws)
    constant = (theta == theta[0]).all(0) & ((own == own[0]).double().mean(0) < 0.01)
    if len(theta) > 1 and constant.any():
        raise ValueError(
            f"Column {int(constant.nonzero()[0])} of theta is constant, but the prior's is not. "
            "Append draws from the prior, or take the fixed parameter out of the prior."
        )
    if prior.could_have_drawn(theta):
        return True
    warnings.warn(
        "The appended theta does not look drawn from the prior, so it serves only to learn "
        "statistics. Pass proposal= to say where it came from.",
        stacklevel=4,
    )
    return False
