"""The prior in unbounded coordinates, and the density from which a sampler starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.priors.prior import Prior


def with_prior(prior: Prior, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the free coordinates of the points y (n, f), and the prior's log density of y."""
    space, is_real = prior.space, ~prior.space.on(y.device).discrete
    free = space.bound(y)
    free = space.clamp(free, torch.float64).where(is_real, free)
    rounded = space.clamp(free).where(is_real, free.to(space.dtype))
    return free, prior.log_prob(rounded).double() + space.log_stretch(y)


@dataclass(frozen=True)
class Start:
    """An even mixture of the prior and any `guesses` at the posterior."""

    prior: Prior
    guesses: Sequence[Mixture] = ()

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        share = n // (1 + len(self.guesses))
        from_prior = self.prior.space.unbound(self.prior.sample(share, generator))[0]
        return torch.cat([from_prior, *(guess.sample(share, generator) for guess in self.guesses)])

    def log_prob(self, y: Tensor) -> Tensor:
        terms = [with_prior(self.prior, y)[1], *(guess.log_prob(y) for guess in self.guesses)]
        return torch.stack(terms).logsumexp(0) - math.log(len(terms))

    def __call__(self, y: Tensor, which: Tensor) -> Tensor:
        """Return the log density of a batch of one (1, n, f), as `Particles` ask for it."""
        return self.log_prob(y[0])[None]

    def to(self, device: str) -> "Start":
        return Start(self.prior, [guess.to(device) for guess in self.guesses])
