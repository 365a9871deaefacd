"""Draws from several proposals, each weighted against the mixture of all (Cornuet et al. 2012)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.devices import moved
from sbi_sabc.sampling.weights import LOG_ZERO, finite, largest_power


def log_mixture(log_densities: Tensor, counts: list[float]) -> Tensor:
    """Return log Σ_r n_r q_r (n,), given log q_r (R, n) and the number of draws n_r from each."""
    sizes = moved(log_densities.new_tensor(counts, device="cpu"), log_densities)
    return (log_densities + sizes.log()[:, None]).logsumexp(0)


@dataclass(frozen=True)
class Pool:
    """Draws whose weights sum to an estimate of the target's integral.

    Attributes:
        points: (n, f).
        log_targets: (M, n), the log density under each of M versions of the target, such as an
            emulator's members give. The target is their geometric mean.
        log_proposals: (n,), the `log_mixture` of the proposals.
        is_held_out: (n,), the draws that validate a density which is fitted to the others.
    """

    points: Tensor
    log_targets: Tensor
    log_proposals: Tensor
    is_held_out: Tensor

    def times(self, log_factor: Tensor) -> "Pool":
        """Return the pool for the target times a likelihood or a kernel (n,)."""
        return replace(self, log_targets=self.log_targets + log_factor)

    def with_draws(
        self, new: Tensor, log_targets: Tensor, at_new: Tensor, new_at_old: Tensor
    ) -> "Pool":
        """Return the pool with the draws from one more proposal.

        Args:
            new: (m, f), those draws.
            log_targets: (M, m), at them.
            at_new: (m,), the `log_mixture` of all proposals at them.
            new_at_old: (n,), the new proposal's log density at the earlier draws.
        """
        at_old = self.log_proposals.logaddexp(new_at_old + math.log(len(new)))
        return Pool(
            torch.cat([self.points, new]),
            torch.cat([self.log_targets, log_targets], 1),
            torch.cat([at_old, at_new]),
            torch.cat([self.is_held_out, every_fourth(len(new))]),
        )

    @cached_property
    def log_weights(self) -> Tensor:
        return finite(self.log_targets.mean(0) - self.log_proposals)

    @cached_property
    def size(self) -> float:
        """The effective sample size, which is zero if the target is zero at every draw."""
        return effective_size(self.log_weights.softmax(0)) if self._is_possible.any() else 0.0

    @property
    def _is_possible(self) -> Tensor:
        return self.log_weights > LOG_ZERO / 100

    @property
    def log_mass(self) -> float:
        """The log of the target's integral."""
        return float(self.log_weights.logsumexp(0))

    def sample(self, least_size: float = 0) -> Sample:
        """Return the weighted draws, flattened by a power if it takes that to have this size."""
        power = largest_power(self.log_weights[None], self.log_weights.new_ones(1), least_size)
        log_weights = (power * self.log_weights).where(self._is_possible, LOG_ZERO)
        return Sample(self.points, log_weights.softmax(0), self.is_held_out)


def every_fourth(count: int) -> Tensor:
    """Return a mask (count,) of the draws to hold out."""
    return torch.arange(count, device="cpu") % 4 == 0
