"""Turning a simulator's output into data: dropping missing values, applying fixed statistics."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.statistics.embeddings import apply
from sbi_sabc.statistics.structure import PADDING


def is_padded(x: Tensor) -> bool:
    """Return whether x (n, T, ...) holds varying numbers of trials, padded with NaN as in sbi."""
    if x.ndim < 2 or not x.isnan().any():
        return False
    items = x.reshape(*x.shape[:2], -1).isnan()
    gone, lengths = items.all(2), (~items.all(2)).sum(1)
    at_end = gone == (torch.arange(x.shape[1], device=x.device) >= lengths[:, None])
    return bool(
        at_end.all() and (gone == items.any(2)).all() and len(lengths[lengths > 0].unique()) > 2
    )


class Reader:
    """Treats every simulation as if it lacked the values that the observation lacks.

    Simulations and observation then go through the same function, so the result is the posterior
    given the values that were observed.

    Args:
        x_o: The observation (1, ...), with NaN for missing values.
        fixed: The user's statistics, if any. They get NaN for a missing value if they give finite
            results with it, and otherwise a constant.
        keeps_shape: Whether to fill the gaps with a constant, for a network that needs the whole
            shape. Otherwise the missing values are removed.
        padded: Whether NaN marks the end of a varying number of trials, and not missing values.
    """

    def __init__(
        self, x_o: Tensor, fixed: Callable | None, keeps_shape: bool, padded: bool
    ) -> None:
        self._fixed, self._padded, self._x_o = fixed, padded, x_o
        self.observed = None if padded or x_o.isfinite().all() else x_o[0].isfinite()
        self.closes_gaps = self.observed is not None and fixed is None and not keeps_shape
        self._filler = float(x_o.nanmedian())
        if fixed is not None and self.observed is not None:
            usual, self._filler = self._filler, torch.nan
            try:  # a function like nanmean knows best what to do
                understands = bool(self(x_o).isfinite().all())
            except (ValueError, RuntimeError, AssertionError):
                understands = False
            self._filler = torch.nan if understands else usual

    @property
    def changes_data(self) -> bool:
        """Whether calling the reader does anything to a simulation."""
        return self._fixed is not None or self._padded or self.observed is not None

    def present(self, x: Tensor) -> Tensor:
        """Return x (n, ...) without the missing values, or with `PADDING` for NaN padding."""
        if self._padded:
            return x.nan_to_num(PADDING, torch.nan, torch.nan).where(x[:, :1].isfinite(), torch.nan)
        if self.observed is None:
            return x
        observed = self.observed.to(x.device)
        items = observed.reshape(len(observed), -1)
        return x[:, items[:, 0]] if (items == items[:, :1]).all() else x[:, observed]

    def __call__(self, x: Tensor) -> Tensor:
        """Return the data or fixed statistics of x (n, ...). Failed rows stay non-finite."""
        fixed, x_o = self._fixed, self._x_o
        if self.closes_gaps or (fixed is None and self.observed is None):
            return self.present(x)
        if self._padded:
            assert fixed is not None
            return apply(
                lambda z: fixed(z.where(z != PADDING, torch.nan)),
                self.present(x.to(x_o.device)),
                self.present(x_o),
            )
        x = x.to(x_o.device)
        if self.observed is None:
            return apply(fixed, x, x_o)  # type: ignore[arg-type]
        if fixed is None or not math.isnan(self._filler):
            x, x_o = (z.where(self.observed, self._filler) for z in (x, x_o))
            return x if fixed is None else apply(fixed, x, x_o)
        x, x_o = (z.where(self.observed, 0) for z in (x, x_o))
        return apply(lambda z: fixed(z.where(self.observed, torch.nan)), x, x_o)
