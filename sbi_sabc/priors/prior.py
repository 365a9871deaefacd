"""Any prior as a distribution of free coordinates."""

import math
from typing import Any

import torch
from scipy.stats import ks_2samp
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc.priors import consistency
from sbi_sabc.priors.bounds import find_blocks
from sbi_sabc.priors.factors import Factor, factors
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.seeding import draw_seed, seeded


def needs_double(theta: Tensor) -> bool:
    """Whether float32 is too coarse, or too short in range, for the spread of `theta` (n, d)."""
    size, spread = theta.double().abs().median(0).values, theta.double().std(0)
    return bool(((spread > 0) & ((spread < 1e-4 * size) | (spread < 1e-30) | (size > 1e30))).any())


def _is_degenerate(factor: Factor, draws: Tensor) -> Tensor:
    """The columns that make the density infinite, as a uniform's equal bounds do."""
    return (draws == draws[0]).all(0) & ~factor.log_prob(draws[:20]).isfinite().any()


def _refuse_fixed(is_fixed: Tensor) -> None:
    if is_fixed.any():
        raise ValueError(
            f"Parameter {int(is_fixed.nonzero()[0])} of the prior never varies. Fix it inside "
            "the simulator and take it out of the prior."
        )


class Prior:
    """The user's prior, `source`, with its `space`. It never changes the user's object."""

    is_lost = False

    def __init__(self, source: Any, space: Space | None = None) -> None:
        """A stored prior brings the `space` in which its rows and densities are."""
        self.source = source
        with seeded(0):
            self._factors = factors(source)
            draws = [factor.sample(2000).cpu().double() for factor in self._factors]
            parts = zip(self._factors, draws, strict=True)
            _refuse_fixed(torch.cat([_is_degenerate(*part) for part in parts]))
            blocks = [
                block
                for factor, part in zip(self._factors, draws, strict=True)
                for block in find_blocks(factor, part)
            ]
            theta = torch.cat(draws, 1)
            double = any(f.dtype == torch.float64 and not f.is_numpy for f in self._factors)
            self.space = Space(blocks, double or needs_double(theta))
            if space is not None and space.num_parameters == theta.shape[1]:
                self.space = space
            self._ends: dict[torch.device, tuple[Tensor, ...]] = {}
            self._constant: float | None = None
            self.box: Tensor | None = None  # the corners of a uniform prior
            self.draws = self.space.clamp(self.space.to_free(theta))
            log_prob = self.log_prob(self.draws)
        _refuse_fixed((self.draws == self.draws[0]).all(0) & ~self.space.discrete)
        if log_prob.isfinite().float().mean() < 0.9:
            raise ValueError("prior.log_prob is not finite at the prior's own samples. Mend it.")
        if not all(factor.is_standard for factor in self._factors):
            consistency.refuse_constraint(self.draws[:, ~self.space.discrete])
            with seeded(0):
                consistency.warn_of_disagreement(
                    self.sample(2_000, torch.default_generator), self.log_prob
                )
        if all(factor.is_uniform for factor in self._factors):
            self._constant = float(log_prob[0])
            self.box = self.space.inner_bounds(self.space.dtype).contiguous()

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """Free coordinates (n, f) on the CPU."""
        with seeded(draw_seed(generator)):
            theta = torch.cat([factor.sample(n).cpu().double() for factor in self._factors], 1)
        return self.space.clamp(self.space.to_free(theta, generator))

    def log_prob(self, free: Tensor) -> Tensor:
        """The log density (n,) of free coordinates (n, f); −∞ outside the support."""
        if (device := free.device) not in self._ends:
            self._ends[device] = (
                self.space.inner_bounds(self.space.dtype).to(device)[..., None].unbind()
            )
        free, (low, high) = free.to(self.space.dtype), self._ends[device]
        columns = free.T.contiguous()
        # Sums of floats are several times faster than logic along a short axis.
        outside = columns.clamp(low, high).ne_(columns).sum(0)
        if self._constant is not None:
            return torch.threshold_(outside.neg_(), -0.5, -math.inf).add_(self._constant)
        inside = outside == 0
        # A valid draw stands in for rows outside: no source sees them, and no shape changes.
        free = free.where(inside[:, None], self.draws[0].to(free.device))
        total = self.theta_log_prob(self.space.to_theta(free))
        if not self.space.is_real:
            total = total + self.space.log_jacobian(free)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf).where(inside, -math.inf)

    def theta_log_prob(self, theta: Tensor) -> Tensor:
        """The log density (n,) of θ (n, d) that `space` contains."""
        if not len(theta):
            return theta.new_empty(0)
        parts = zip(self._factors, theta.split([f.size for f in self._factors], 1), strict=True)
        return torch.stack([factor.log_prob(part) for factor, part in parts]).sum(0)

    def in_space(self, space: Space) -> "Prior | None":
        """This prior in the space of a stored run, which may lack logarithms; None if that is the
        space of another prior."""
        if space == self.space:
            return self
        pairs = zip(space.blocks, self.space.blocks, strict=False)
        is_alike = all(
            old == new or (old.kind, new.kind) == ("real", "logarithmic") for old, new in pairs
        )
        is_alike &= (
            len(space.blocks) == len(self.space.blocks) and space.blocks != self.space.blocks
        )
        return Prior(self.source, space) if is_alike else None

    def equals(self, other: Any) -> bool:
        """Whether `other` is this prior, or a copy of it such as a loaded trainer holds."""
        if other is self.source or type(other) is not type(self.source):
            return other is self.source
        twin = Prior(other)
        return twin.space == self.space and torch.allclose(twin.draws, self.draws)

    def could_have_drawn(self, theta: Tensor) -> bool:
        """False if a test on each column or on the log density shows another origin."""
        if not self.space.contains(theta).all():
            return False
        theta = theta[:10_000] if self.space.discrete.all() else theta[:10_000].unique(dim=0)
        given, own = self.space.clamp(self.space.to_free(theta)), self.draws
        given, own = (torch.cat([z, self.log_prob(z)[:, None].to(z)], 1) for z in (given, own))
        if given[:, -1].isinf().float().mean() > 0.01:
            return False
        p = ks_2samp(given.numpy(), own.numpy(), method="asymp").pvalue
        return bool(p.min() * len(p) > 1e-5)

    def for_sbi(self, device: str | None = None) -> Distribution:
        """A torch distribution of vectors, which is what sbi's tools look for."""
        if device:
            return _Flat(self, device)
        source = self.source
        is_vector = isinstance(source, Distribution) and len(source.event_shape) == 1
        return source if is_vector and not source.batch_shape else _Flat(self)


class _Flat(Distribution):
    arg_constraints: dict = {}

    def __init__(self, inner: Prior, device: str = "cpu") -> None:
        self._inner, self.sabc_blocks, self._device = inner, inner.space.blocks, device
        super().__init__(event_shape=torch.Size([inner.space.num_parameters]), validate_args=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self._inner.source, "device": self._device}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format version 2 pickled the attributes."""
        source = state["source"] if "source" in state else state["_inner"].source
        _Flat.__init__(self, Prior(source), state.get("device", state.get("_device", "cpu")))

    @property
    def support(self) -> constraints.Constraint:
        space = self._inner.space
        if space.is_real and space.bounds.isfinite().all():
            ends = space.bounds.to(self._device, torch.float32)
            return constraints.independent(constraints.interval(*ends), 1)
        return constraints.real_vector

    def sample(self, sample_shape: Any = ()) -> Tensor:
        free = self._inner.sample(math.prod(sample_shape), torch.default_generator)
        return self._inner.space.to_theta(free).reshape(*sample_shape, -1).to(self._device)

    def log_prob(self, value: Tensor) -> Tensor:
        theta = value.reshape(-1, value.shape[-1])
        log_prob = self._inner.theta_log_prob(theta)
        return log_prob.where(self._inner.space.contains(theta), -math.inf).view(value.shape[:-1])
