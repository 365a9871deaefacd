"""From a simulation to its data: missing values left out, and fixed statistics applied."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.statistics.embeddings import apply
from sbi_sabc.statistics.structure import PADDING


def is_padded(x: Tensor) -> bool:
    """Whether the rows of x (n, T, ...) end in NaN after a varying number of trials, as in sbi."""
    if x.ndim < 2 or not x.isnan().any():
        return False
    items = x.reshape(*x.shape[:2], -1).isnan()
    gone, lengths = items.all(2), (~items.all(2)).sum(1)
    at_end = gone == (torch.arange(x.shape[1], device=x.device) >= lengths[:, None])
    return bool(
        at_end.all() and (gone == items.any(2)).all() and len(lengths[lengths > 0].unique()) > 2
    )


class Reader:
    """Treats every simulation as if it lacked the values that `x_o` (1, ...) lacks.

    Both then go through the same function, so the posterior is that given the other values. The
    gaps are closed up; or with `keeps_shape`, filled with one constant.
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
        return self._fixed is not None or self._padded or self.observed is not None

    def present(self, x: Tensor) -> Tensor:
        """x without the missing values."""
        if self._padded:
            return x.nan_to_num(PADDING, torch.nan, torch.nan).where(x[:, :1].isfinite(), torch.nan)
        if self.observed is None:
            return x
        observed = self.observed.to(x.device)
        items = observed.reshape(len(observed), -1)
        return x[:, items[:, 0]] if (items == items[:, :1]).all() else x[:, observed]

    def __call__(self, x: Tensor) -> Tensor:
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
