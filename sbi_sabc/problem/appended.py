"""The simulations that a script brings along."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.notices import warn
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.conditions import Conditions, joined
from sbi_sabc.problem.tables import copies
from sbi_sabc.simulation.containers import Layout, arranged, as_data, layout_of


@dataclass(frozen=True)
class Appended:
    """θ (n, d) and x (n, ...) on the CPU, failures included. Round 0 means drawn from the prior."""

    theta: Tensor
    x: Tensor
    rounds: Tensor
    layout: Layout | None = None  # the labels of x, if it had any
    is_own: bool = False  # whether a run of the same simulator made them
    conditions: Conditions | None = None  # if the first columns of x are those
    theta_layout: Layout | None = None  # the labels of θ, if it had any

    @cached_property
    def is_copy(self) -> Tensor:
        """(n,): the rows that only repeat another, and so count for nothing."""
        return copies(self.theta, self.x)

    def under(self, prior: Prior) -> "Appended":
        """The same rows for another prior. If it could not have drawn them, they are a round."""
        first = self.theta[self.from_prior]
        if first.shape[1] != prior.space.num_parameters:
            raise ValueError(
                f"The prior has {prior.space.num_parameters} parameters, and the appended theta "
                f"{first.shape[1]}."
            )
        return (
            self
            if len(first) and prior.could_have_drawn(first)
            else replace(self, rounds=self.rounds + 1)
        )

    def ordered(self, layout: Layout | None) -> Tensor:
        """x with its labelled columns in the order of `layout`."""
        if layout is None or self.layout is None or list(layout) == list(self.layout):
            return self.x
        sizes = list(self.layout.values())
        parts = self.x.unbind(2) if self.x.ndim == 3 else self.x.split(sizes, 1)
        return arranged(dict(zip(self.layout, parts, strict=True)), layout)

    @property
    def from_prior(self) -> Tensor:
        return self.rounds == 0


def append(
    old: Appended | None,
    prior: Prior | None,
    names: Sequence[str] | None,
    statistic_names: Sequence[str] | None,
    theta: Any,
    x: Any,
    proposal: Any,
    conditions: Any = None,
) -> Appended:
    """`old` with copies of the new rows.

    Labelled columns go in the order of the earlier ones, or else of the given names.
    """
    about = None
    if old is not None and (old.conditions is None) != (conditions is None):
        raise ValueError("Pass conditions= with all appended simulations, or with none.")
    if conditions is not None:
        trials = joined(x, conditions, old.conditions if old else None)
        x, about = trials.values, trials.conditions
    theta, x, layout = as_data(theta), as_data(x), None if old is None else old.layout
    theta_layout = None if old is None else old.theta_layout
    if isinstance(theta, dict):
        rows = len(torch.atleast_1d(next(iter(theta.values()))))
        theta_layout = theta_layout or _ordered(layout_of(theta, rows), names)
        theta = arranged(theta, theta_layout, side_by_side=True)
    if isinstance(x, dict):
        layout = layout or _ordered(layout_of(x, len(theta)), statistic_names)
        x = arranged(x, layout)
    theta, x = theta.cpu().clone(), x.cpu().clone()
    known = theta if old is None else old.theta
    d = prior.space.num_parameters if prior else known.shape[1:].numel()
    if not theta.ndim or not x.ndim or len(theta) != len(x) or not len(x):
        raise ValueError(
            f"theta and x must have the same number of rows, and at least one; their shapes are "
            f"{tuple(theta.shape)} and {tuple(x.shape)}."
        )
    if theta[0].numel() != d:
        raise ValueError(f"theta must have the shape (n, {d}), not {tuple(theta.shape)}.")
    if not theta.isfinite().all():
        raise ValueError(
            "theta holds NaN or infinity. If that marks a parameter which a row's model does not "
            "use, put a draw from its prior there, or give each model its own SABC and call "
            "compare_models. Otherwise remove those rows."
        )
    if old is not None and old.x.shape[1:] != x.shape[1:]:
        raise ValueError(
            f"Each x must have the shape {tuple(old.x.shape[1:])} of those appended before, not "
            f"{tuple(x.shape[1:])}."
        )
    theta = theta.reshape(len(x), d)
    fair = proposal is None
    if prior is not None:
        fair = (fair or prior.equals(proposal)) and _look_fair(prior, theta, proposal is not None)
    number = 0 if fair else 1 + (0 if old is None else int(old.rounds.max()))
    new = Appended(
        theta, x, torch.full((len(x),), number, device="cpu"), layout, False, about, theta_layout
    )
    known_copies = 0
    if old is not None:
        both = {
            name: torch.cat([vars(old)[name], vars(new)[name]]) for name in ("theta", "x", "rounds")
        }
        new, known_copies = replace(new, **both), int(old.is_copy.sum())  # type: ignore[arg-type]
    if (count := int(new.is_copy.sum()) - known_copies) > 0:
        warn(f"{count:,} of the appended rows are copies of others. Each simulation counts once.")
    return new


def _ordered(layout: Layout, names: Sequence[str] | None) -> Layout:
    """In the order of the `names`, if those are meant for these labels."""
    is_meant = names is not None and set(names) & set(layout)
    return {name: layout.get(name, 1) for name in names} if is_meant else layout  # type: ignore[union-attr]


def _look_fair(prior: Prior, theta: Tensor, is_declared: bool) -> bool:
    own = prior.space.to_theta(prior.draws)
    constant = (theta == theta[0]).all(0) & ((own == own[0]).double().mean(0) < 0.01)
    if len(theta) > 1 and constant.any():
        raise ValueError(
            f"Column {int(constant.nonzero()[0])} of theta is constant, but the prior's is not. "
            "Append draws from the prior, or take the fixed parameter out of the prior."
        )
    if prior.could_have_drawn(theta):
        return True
    origin = "" if is_declared else " If it came from elsewhere, pass proposal= to say so."
    warn(
        "The appended theta does not look drawn from the prior, so it is taken for a later round."
        f"{origin} If rows were filtered by their x, the posterior will be wrong: append them all, "
        "with NaN for the x that you dropped."
    )
    return False
