"""The user's prior, of whatever kind, as one distribution of free coordinates."""

import math
from typing import Any

import numpy as np
import torch
from scipy.stats import ks_2samp
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc.devices import moved
from sbi_sabc.priors import consistency
from sbi_sabc.priors.bounds import find_blocks
from sbi_sabc.priors.factors import Factor, factors
from sbi_sabc.priors.normaliser import log_normaliser
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.seeding import draw_seed, seeded


def needs_double(theta: Tensor) -> bool:
    """Return whether float32 is too coarse, or too short in range, for draws of θ (n, d)."""
    theta = theta.double()
    size, spread = theta.abs().median(0).values, theta.std(0)
    too_narrow = (spread < 1e-4 * size) | (spread < 1e-30)
    is_fixed = (theta == theta[0]).all(0)
    if any(_loses_digits(value) for value in theta[0, is_fixed].tolist()):
        return True
    return bool((~is_fixed & (too_narrow | (size > 1e30))).any())


def _loses_digits(value: float) -> bool:
    """Return whether float32 spoils a fixed parameter, as it does a Julian date but not π."""
    if value and not 1e-30 < abs(value) < 1e30:
        return True
    single = np.float32(value)
    return abs(float(single) - value) > 1e-4 and float(str(single)) != value


def _degenerate_columns(factor: Factor, draws: Tensor) -> Tensor:
    """Return which columns make the density infinite, as a uniform's equal bounds do."""
    return (draws == draws[0]).all(0) & ~factor.log_prob(draws[:20]).isfinite().any()


def _stuck_columns(space: Space, theta: Tensor) -> Tensor:
    """Return which columns of the draws θ (n, d) should vary continuously, and never vary."""
    kinds = [block.kind for block in space.blocks for _ in range(block.size)]
    is_continuous = torch.tensor([k in ("real", "logarithmic") for k in kinds], device="cpu")
    return (theta == theta[0]).all(0) & is_continuous


def _refuse_columns(never_varies: Tensor) -> None:
    if never_varies.any():
        raise ValueError(
            f"Parameter {int(never_varies.nonzero()[0])} of the prior never varies. To fix it, "
            "give its value as a number in a list of priors, such as [Normal(0, 1), 0.5]."
        )


class Prior:
    """The user's prior as a distribution of free coordinates. It never changes their object.

    Args:
        source: The user's prior.
        space: That of a stored run, whose rows and densities are in its coordinates. By default
            the space is found from the prior.

    Attributes:
        draws: (2000, f), always the same draws from the prior, in free coordinates.
        box: (2, f), the corners of a uniform prior; None for any other.
        log_normaliser: What `log_prob` subtracts from the source's, so that it integrates to one.
    """

    is_lost = False
    log_normaliser = 0.0

    def __init__(self, source: Any, space: Space | None = None) -> None:
        self.source = source
        with seeded(0):
            self._factors = factors(source)
            draws = [factor.sample(2000).cpu().double() for factor in self._factors]
            parts = zip(self._factors, draws, strict=True)
            _refuse_columns(torch.cat([_degenerate_columns(*part) for part in parts]))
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
            self.box: Tensor | None = None
            self.draws = self.space.clamp(self.space.to_free(theta))
            log_prob = self.log_prob(self.draws)
        _refuse_columns(_stuck_columns(self.space, self.space.to_theta(self.draws)))
        if log_prob.isfinite().float().mean() < 0.9:
            raise ValueError("prior.log_prob is not finite at the prior's own samples. Mend it.")
        if not all(factor.is_standard for factor in self._factors):
            consistency.refuse_constraint(self.draws[:, ~self.space.discrete])
            with seeded(0):
                consistency.warn_of_disagreement(
                    self.sample(2_000, torch.default_generator), self.log_prob
                )
        if not all(factor.is_normalised for factor in self._factors):
            with seeded(0):
                self.log_normaliser = log_normaliser(self.space, self.draws, self.log_prob)
        if all(factor.is_uniform for factor in self._factors):
            self._constant = float(log_prob[0])
            self.box = self.space.inner_bounds(self.space.dtype).contiguous()

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """Return n draws (n, f) in free coordinates, on the CPU."""
        with seeded(draw_seed(generator)):
            theta = torch.cat([factor.sample(n).cpu().double() for factor in self._factors], 1)
        return self.space.clamp(self.space.to_free(theta, generator))

    def log_prob(self, free: Tensor) -> Tensor:
        """Return the log density (n,) of free coordinates (n, f), or −∞ outside the support."""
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
        free = free.where(inside[:, None], moved(self.draws[0], free.device))
        total = self.theta_log_prob(self.space.to_theta(free)) - self.log_normaliser
        if not self.space.is_real:
            total = total + self.space.log_jacobian(free)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf).where(inside, -math.inf)

    def theta_log_prob(self, theta: Tensor) -> Tensor:
        """Return the source's own log density (n,) of θ (n, d), which must be within `space`."""
        if not len(theta):
            return theta.new_empty(0)
        exact = self.space.on_exact_steps(theta) if self.space.has_steps else theta
        parts = zip(self._factors, exact.split([f.size for f in self._factors], 1), strict=True)
        return torch.stack([factor.log_prob(part) for factor, part in parts]).sum(0).to(theta.dtype)

    @property
    def sd(self) -> Tensor:
        """The sd (d,) of each parameter, from the stored draws; NaN for one that is fixed."""
        theta = self.space.to_theta(self.draws).double()
        return theta.std(0).where((theta != theta[0]).any(0), torch.nan)

    def in_space(self, space: Space) -> "Prior | None":
        """Return this prior in the space of a stored run, or None if that is another prior's.

        A stored run may have plain coordinates for a parameter that now has logarithms or steps.
        """
        if space == self.space:
            return self
        if len(space.blocks) != len(self.space.blocks) or space.blocks == self.space.blocks:
            return None
        refinements = [("real", "logarithmic"), ("real", "steps"), ("integer", "steps")]
        pairs = zip(space.blocks, self.space.blocks, strict=True)
        is_alike = all(old == new or (old.kind, new.kind) in refinements for old, new in pairs)
        return Prior(self.source, space) if is_alike else None

    def equals(self, other: Any) -> bool:
        """Return whether `other` is this prior, or a copy such as a loaded trainer holds."""
        if other is self.source or type(other) is not type(self.source):
            return other is self.source
        twin = Prior(other)
        return twin.space == self.space and torch.allclose(twin.draws, self.draws)

    def could_have_drawn(self, theta: Tensor) -> bool:
        """Return whether θ (n, d) pass for draws from this prior.

        They must lie in its support, and pass a Kolmogorov-Smirnov test against its own draws, in
        each column and in their log density.
        """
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
        """Return the prior as a torch distribution of vectors, which sbi's tools expect."""
        if device:
            return _Flat(self, device)
        source = self.source
        is_vector = isinstance(source, Distribution) and len(source.event_shape) == 1
        return source if is_vector and not source.batch_shape else _Flat(self)


class _Flat(Distribution):
    """Any prior as a torch distribution of the flat vector θ. Stored files name this class."""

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
