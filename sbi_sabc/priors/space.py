"""Three coordinate systems for the parameters.

θ is what the user sees. *Free* coordinates fill a box, so that particles can move in them: an
integer k becomes the interval [k, k + 1), a simplex loses a dimension, and a fixed parameter has
none. *Unbounded* coordinates stretch that box over all reals, so that Gaussian mixtures respect its
bounds.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.transforms import CorrCholeskyTransform, StickBreakingTransform
from torch.special import ndtri

from sbi_sabc.devices import moved

LOG_MARGIN = 2e-5  # by which logarithmic bounds lie inside the true ones, for float32's rounding


@dataclass(frozen=True)
class Block:
    """Some neighbouring columns of θ, and their free coordinates.

    Attributes:
        kind: One of these, with its free coordinates.

            - "real": the value itself.
            - "logarithmic": the logarithm of a positive value that spans many decades.
            - "integer": a point of [k, k + 1) for the value k.
            - "steps": the same for the kth of `values`. Beyond their ends the steps go on evenly.
            - "fixed": none. The columns always hold `values`.
            - "one_hot": an integer, for the place of the one.
            - "counts": integers for all but the last of some counts with a fixed sum.
            - "simplex", "corr_cholesky": torch's unconstrained coordinates.
            - "symmetric": the lower triangle of a matrix.
        size: The number of columns of θ.
        low: The lower bound of each free coordinate.
        high: The upper bound of each.
        values: For "steps" and "fixed".
    """

    kind: str
    size: int
    low: list[float]
    high: list[float]
    values: list[float] | None = None

    @property
    def is_discrete(self) -> bool:
        return self.kind in ("integer", "steps", "one_hot", "counts")

    @property
    def tolerance(self) -> float:
        """How far a θ may lie from a possible value, beside a relative error, and count as it."""
        if self.kind == "steps":
            return 1e-4 * float(self._table.diff().min())
        return 0.0 if self.kind == "fixed" else 1e-4

    @cached_property
    def _table(self) -> Tensor:
        return torch.tensor(self.values, dtype=torch.float64, device="cpu")

    @property
    def _mean_step(self) -> float:
        assert self.values
        return (self.values[-1] - self.values[0]) / (len(self.values) - 1)

    def to_theta(self, free: Tensor) -> Tensor:
        """Return the columns of θ (n, size) for this block's free coordinates."""
        if self.kind == "fixed":
            return moved(self._table, free).expand(len(free), -1)
        if self.kind == "steps":
            table, place = moved(self._table, free.device), free.detach().floor().double()
            listed = place.nan_to_num(0).clamp(0, len(table) - 1)
            return (table[listed.long()] + (place - listed) * self._mean_step).to(free.dtype)
        side = math.isqrt(self.size)
        if self.kind == "logarithmic":
            return free.exp()
        if self.kind == "one_hot":
            return (free.floor() == torch.arange(self.size, device=free.device)).to(free.dtype)
        if self.kind == "counts":
            rest = self.high[0] - 1 - free.floor().sum(1, keepdim=True)
            return torch.cat([free.floor(), rest], 1)
        if self.kind == "simplex":
            return StickBreakingTransform()(free)
        if self.kind == "corr_cholesky":
            return CorrCholeskyTransform()(free).flatten(1)
        if self.kind == "symmetric":
            rows, columns = torch.tril_indices(side, side, device=free.device)
            matrix = free.new_empty(len(free), side, side)
            matrix[:, rows, columns] = matrix[:, columns, rows] = free
            return matrix.flatten(1)
        return free.floor() if self.kind == "integer" else free

    def to_free(self, theta: Tensor) -> Tensor:
        """Return the free coordinates of θ (n, size). A discrete one is the start of its cell."""
        if self.kind == "fixed":
            return theta[:, :0]
        if self.kind == "steps":
            table, value = self._table.to(theta.device), theta.detach().double().contiguous()
            nearest = torch.searchsorted((table[1:] + table[:-1]) / 2, value)
            beyond = (value - value.clamp(table[0], table[-1])) / self._mean_step
            return (nearest + beyond.round()).to(theta.dtype)
        side = math.isqrt(self.size)
        if self.kind == "logarithmic":
            return theta.log()
        if self.kind == "one_hot":
            return theta.argmax(1, keepdim=True).to(theta.dtype)
        if self.kind == "counts":
            return theta[:, :-1]
        if self.kind == "simplex":  # the inverse of stick breaking, without cancellation
            log_theta = theta.clamp_min(1e-30).log()
            log_rest = log_theta.flip(1).logcumsumexp(1).flip(1)[:, 1:]
            pieces = torch.arange(self.size - 1, 0, -1, dtype=theta.dtype, device=theta.device)
            return log_theta[:, :-1] - log_rest + pieces.log()
        if self.kind == "corr_cholesky":
            return CorrCholeskyTransform().inv(theta.reshape(-1, side, side))
        if self.kind == "symmetric":
            rows, columns = torch.tril_indices(side, side, device=theta.device)
            return theta[:, rows * side + columns]
        return theta

    def log_jacobian(self, free: Tensor) -> Tensor:
        """Return log |dθ / d free| (n,). A mass has no Jacobian, so discrete blocks give zero."""
        if self.kind == "logarithmic":
            return free.sum(1)
        if self.kind not in ("simplex", "corr_cholesky"):
            return free.new_zeros(len(free))
        transform = StickBreakingTransform() if self.kind == "simplex" else CorrCholeskyTransform()
        return transform.log_abs_det_jacobian(free, transform(free))


def listed_block(values: list[float]) -> Block:
    """Return the block of a parameter that takes only these sorted values."""
    return Block("steps", 1, [0.0], [float(len(values))], values)


class SpaceConstants(NamedTuple):
    """What a `Space` keeps on each device: `discrete`, `inner_bounds` and `_stretched`."""

    discrete: Tensor
    inner_bounds: dict[torch.dtype, Tensor]
    stretched: list[Tensor]


@dataclass(frozen=True)
class Space:
    """All blocks of a prior, with the maps between θ, free and unbounded coordinates.

    Tensors are (n, d) for θ and (n, f) for the other two.
    """

    blocks: list[Block]
    double: bool  # whether free coordinates and the simulator's θ are float64

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.double else torch.float32

    @property
    def num_parameters(self) -> int:
        return sum(block.size for block in self.blocks)

    @cached_property
    def is_real(self) -> bool:
        """Whether θ and the free coordinates are the same."""
        return all(block.kind == "real" for block in self.blocks)

    @cached_property
    def bounds(self) -> Tensor:
        """(2, f): the lower and upper ends of the free coordinates."""
        pairs = [pair for b in self.blocks for pair in zip(b.low, b.high, strict=True)]
        return torch.tensor(pairs, dtype=torch.float64, device="cpu").T

    @cached_property
    def discrete(self) -> Tensor:
        """(f,): which free coordinates stand for integers."""
        return torch.tensor([b.is_discrete for b in self.blocks for _ in b.low], device="cpu")

    def inner_bounds(self, dtype: torch.dtype) -> Tensor:
        """Return the outermost numbers (2, f) of `dtype` that lie strictly inside the bounds."""
        ends, tiny = self.bounds.to(dtype), torch.finfo(dtype).tiny
        return ends.nextafter(ends.flip(0)) + ends.new_tensor([[tiny], [-tiny]]) * (ends == 0)

    def clamp(self, free: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return free coordinates in `dtype`, moved to lie strictly inside the bounds."""
        dtype = dtype or self.dtype
        return free.to(dtype).clamp(*self.on(free.device).inner_bounds[dtype])

    @cached_property
    def _constants(self) -> dict[torch.device, SpaceConstants]:
        return {}

    def __getstate__(self) -> dict:
        """A pickle holds no cached tensors, because it may be opened without their device."""
        return {"blocks": self.blocks, "double": self.double}

    def on(self, device: torch.device) -> SpaceConstants:
        """Return the space's constants on a device, to which they are copied only once."""
        if device in self._constants:
            return self._constants[device]
        with torch.inference_mode(False):  # a later call may need gradients
            dtypes = torch.float32, torch.float64
            self._constants[device] = SpaceConstants(
                moved(self.discrete, device),
                {dtype: moved(self.inner_bounds(dtype), device) for dtype in dtypes},
                [moved(part, device) for part in self._stretched],
            )
        return self._constants[device]

    def _split(self, free: Tensor) -> zip:
        return zip(self.blocks, free.split([len(b.low) for b in self.blocks], 1), strict=True)

    def _split_theta(self, theta: Tensor) -> zip:
        return zip(self.blocks, theta.split([b.size for b in self.blocks], 1), strict=True)

    def to_theta(self, free: Tensor) -> Tensor:
        """Return θ for these free coordinates."""
        if self.is_real:
            return free
        return torch.cat([block.to_theta(part) for block, part in self._split(free)], 1)

    def to_free(self, theta: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return the free coordinates of θ.

        An integer k goes to k + ½, or with a generator to a uniform point of [k, k + 1).
        """
        free = torch.cat([block.to_free(part) for block, part in self._split_theta(theta)], 1)
        offset = torch.full_like(free, 0.5)
        if generator is not None:
            offset.uniform_(generator=generator)
        inside = (free + offset).minimum((free + 1).nextafter(free).detach())
        return inside.where(self.on(free.device).discrete, free)

    def on_exact_steps(self, theta: Tensor) -> Tensor:
        """Return θ in float64, with each stepped parameter exactly as the prior draws it.

        A float32 0.1 is not the 0.1 with which a prior in NumPy compares it.
        """
        parts = [
            block.to_theta(block.to_free(part)) if block.kind == "steps" else part
            for block, part in self._split_theta(theta.double())
        ]
        return torch.cat(parts, 1)

    @cached_property
    def has_steps(self) -> bool:
        return any(block.kind == "steps" for block in self.blocks)

    def log_jacobian(self, free: Tensor) -> Tensor:
        """Return log |dθ / d free| (n,)."""
        return torch.stack([block.log_jacobian(part) for block, part in self._split(free)]).sum(0)

    def contains(self, theta: Tensor) -> Tensor:
        """Return whether each θ lies within the bounds, and on its steps or its simplex."""
        free = self.to_free(theta)
        low, high = self.bounds.to(free)
        tolerance = free.new_tensor([b.tolerance for b in self.blocks for _ in range(b.size)])
        exact = (self.to_theta(free) - theta).abs() <= tolerance + 1e-5 * theta.abs()
        slack = free.new_tensor(
            [2 * LOG_MARGIN if b.kind == "logarithmic" else 0 for b in self.blocks for _ in b.low]
        )
        return exact.all(1) & ((free >= low - slack) & (free <= high + slack)).all(1)

    @cached_property
    def _stretched(self) -> tuple[Tensor, ...]:
        """What the map to unbounded coordinates needs, as six tensors.

        The first three are the columns with two bounds, their lower bounds and their upper ones.
        The rest are the columns with one bound, that bound, and +1 if it is a lower one, else −1.
        """
        finite = self.bounds.isfinite() & ~self.discrete
        both, one = (finite.sum(0) == 2).nonzero()[:, 0], (finite.sum(0) == 1).nonzero()[:, 0]
        edge = self.bounds[0].where(finite[0], self.bounds[1])
        return both, *self.bounds[:, both], one, edge[one], 2.0 * finite[0, one] - 1

    def _stretched_for(self, values: Tensor) -> list[Tensor]:
        return self.on(values.device).stretched

    def unbound(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the unbounded coordinates y (n, f) and log |dy / d free| (n,), in float64.

        A column with two bounds goes through the probit, and one with a single bound through the
        logarithm.
        """
        both, low, high, one, edge, side = self._stretched_for(free)
        y = free.to(torch.float64, copy=True)
        below, above = y[:, both] - low, high - y[:, both]
        nearer = below.where(below < above, above) / (high - low)
        probit = ndtri(nearer.clamp_min(1e-300)) * (2.0 * (below < above) - 1)
        logarithm = (side * (y[:, one] - edge)).clamp_min(1e-300).log()
        y[:, both], y[:, one] = probit, logarithm
        slopes = probit.square() / 2 - ((high - low) / math.tau**0.5).log()
        return y, slopes.sum(1) - logarithm.sum(1)

    def drawn(self, y: Tensor) -> Tensor:
        """Return free coordinates, in the space's dtype, for a proposal's unbounded draws `y`.

        An integer that falls outside its bounds stays there, so that the prior rejects it.
        """
        free = self.bound(y)
        return self.clamp(free).where(~self.discrete, free.to(self.dtype))

    def log_stretch(self, y: Tensor) -> Tensor:
        """Return log |d free / dy| (n,) at the unbounded coordinates `y`."""
        both, low, high, one, _, _ = self._stretched_for(y)
        columns, widths = y.T, ((high - low) / math.tau**0.5).log().sum()
        squares = columns.index_select(0, both).square().sum(0)
        return widths - squares / 2 + columns.index_select(0, one).sum(0)

    def bound(self, y: Tensor) -> Tensor:
        """Return the free coordinates of `y`. Integers are not stretched, and may fall outside."""
        both, low, high, one, edge, side = self._stretched_for(y)
        free, inner = y.clone(), y.index_select(1, both)
        gap = (high - low) / 2 * (inner.abs() * 0.5**0.5).erfc()
        free.index_copy_(1, both, (low + gap).where(inner < 0, high - gap))
        return free.index_copy_(1, one, edge + side * y.index_select(1, one).exp())
