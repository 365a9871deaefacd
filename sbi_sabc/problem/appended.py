"""The simulations that a script brings along."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.notices import warn
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.conditions import Conditions, side_by_side, trial_rows
from sbi_sabc.problem.rows import Rows, paired, read_beside
from sbi_sabc.problem.tables import copies, lacks_noise
from sbi_sabc.simulation.containers import as_data, by_parameter
from sbi_sabc.simulation.labels import Axis, Fields, Layout
from sbi_sabc.simulation.packing import arranged, check_names, layout_of, split_by_names, unpacked

_ROWS_FOR_NOISE = 3_000  # that are searched for noise
NO_NOISE = (
    "The appended rows have no noise of their own: x is a smooth function of theta, as it is when "
    "every row was simulated with the same seed. If the observation has noise, a posterior from "
    "these rows is far too narrow. Simulate each row with fresh noise."
)


@dataclass(frozen=True)
class Appended:
    """The appended simulations on the CPU, failures included.

    Attributes:
        theta: (n, d).
        x: (n, ...). With conditions, it has those as its first columns.
        rounds: (n,). The round of each row. Round 0 was drawn from the prior.
        layout: The labels of x, if it had any.
        is_own: Whether a run of the same simulator made the rows.
        conditions: The description of the conditions, if there are any.
        theta_layout: The labels of the parameters, if θ had any.
    """

    theta: Tensor
    x: Tensor
    rounds: Tensor
    layout: Layout | None = None
    is_own: bool = False
    conditions: Conditions | None = None
    theta_layout: Layout | None = None

    def __post_init__(self) -> None:
        for name in ("layout", "theta_layout"):  # older files hold only the size of each entry
            if (layout := getattr(self, name)) is not None:
                object.__setattr__(self, name, Layout.of(layout))

    @cached_property
    def is_copy(self) -> Tensor:
        """A mask (n,) of the rows that only repeat another, and so count for nothing."""
        return copies(self.theta, self.x)

    @cached_property
    def lacks_noise(self) -> bool:
        """Whether x is a function of θ and the conditions, as when all rows share one seed."""
        rows = (~self.is_copy).nonzero()[:_ROWS_FOR_NOISE, 0]
        count = self.conditions.count if self.conditions else 0
        x = self.x[rows].reshape(len(rows), -1)
        return lacks_noise(torch.cat([self.theta[rows], x[:, :count]], 1), x[:, count:])

    def under(self, prior: Prior) -> "Appended":
        """Return the rows for another prior, as later rounds if it could not have drawn them."""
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
        """Return x with its labelled values in the order of `layout`."""
        if layout is None or self.layout is None or layout.entries is self.layout.entries:
            return self.x
        return arranged(unpacked(self.x, self.layout, [Axis(len(self.x))]), layout)

    @property
    def from_prior(self) -> Tensor:
        """A mask (n,) of the rows whose θ was drawn from the prior."""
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
    """Return `old` with copies of the new rows added.

    Labelled columns are put in the order of the earlier ones, or else in that of the parameters'
    `names` and of the `statistic_names`. Labelled rows are paired by their labels.
    """
    if old is not None and (old.conditions is None) != (conditions is None):
        raise ValueError("Pass conditions= with all appended simulations, or with none.")
    parameters = _parameter_rows(read_beside(theta, [x, conditions]), old, names)
    theta_layout, layout, about = parameters.layout, None, None
    if conditions is None:
        count = len(torch.atleast_1d(parameters.values))
        known_layout = old.layout if old else None
        data = data_rows(read_beside(x, [theta], count), known_layout, statistic_names, count)
        theta, x = paired({"theta": parameters, "x": data}).values()
        layout = data.layout
    else:
        data, given, about = trial_rows(x, conditions, old.conditions if old else None, theta)
        theta, x, conditions = paired(
            {"theta": parameters, "x": data, "conditions": given}
        ).values()
        x = side_by_side(conditions, x)
    theta, x = theta.clone(), x.clone()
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
    from_prior = proposal is None
    if prior is not None:
        from_prior = from_prior or prior.equals(proposal)
        from_prior = from_prior and _looks_drawn_from(prior, theta, proposal is not None)
    number = 0 if from_prior else 1 + (0 if old is None else int(old.rounds.max()))
    new = Appended(
        theta, x, torch.full((len(x),), number, device="cpu"), layout, False, about, theta_layout
    )
    known_copies = 0
    if new.lacks_noise:
        warn(NO_NOISE)
    if old is not None:
        both = {
            name: torch.cat([vars(old)[name], vars(new)[name]]) for name in ("theta", "x", "rounds")
        }
        new, known_copies = replace(new, **both), int(old.is_copy.sum())  # type: ignore[arg-type]
    if (count := int(new.is_copy.sum()) - known_copies) > 0:
        warn(f"{count:,} of the appended rows are copies of others. Each simulation counts once.")
    return new


def _parameter_rows(theta: Fields, old: Appended | None, names: Sequence[str] | None) -> Rows:
    """Read θ, with its columns in the order of the `old` ones or else of the `names`."""
    layout = old.theta_layout if old else None
    theta = by_parameter(theta, list(layout) if layout else names)
    if theta.layout.is_one_array:  # at most its rows have labels
        return replace(Rows.of(theta, None), layout=layout)
    count = theta.first.axes[0].size if theta.first.axes else 1
    layout = layout or _in_order_of(names, layout_of(theta, count))
    return Rows.of(theta, layout, side_by_side=True)


def data_rows(x: Fields, layout: Layout | None, names: Sequence[str] | None, count: int) -> Rows:
    """Read `count` rows of x, with the columns in the order of a known `layout` or of `names`."""
    if layout is None and isinstance(as_data(x), Fields):
        x = split_by_names(x, names)
        layout = _in_order_of(names, layout_of(x, count))
    return Rows.of(x, layout, count)


def _in_order_of(names: Sequence[str] | None, layout: Layout) -> Layout:
    """Return the layout in the order of the `names`, if those are meant for its entries."""
    if names is None or not set(names) & set(layout):
        return layout
    check_names(layout, names)
    return replace(layout, entries={name: layout.entries[name] for name in names}, columns=None)


def _looks_drawn_from(prior: Prior, theta: Tensor, is_declared: bool) -> bool:
    """Return whether θ looks drawn from the prior, and warn if not.

    `is_declared` says that the user has named the prior as the proposal.
    """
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
