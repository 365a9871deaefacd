"""The posterior under an emulator, as a target for the sampler."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.devices import moved
from sbi_sabc.emulation.emulator import Likelihood, TrainingSet
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling.sampler import Effort
from sbi_sabc.sampling.starts import with_prior
from sbi_sabc.sampling.weights import finite
from sbi_sabc.statistics.scaling import some

_PENALTY_SLOPE = 5.0
_DRAWS = 40_000  # that the final density is fitted to; they cost no simulation
# An autoregressive likelihood gets draws for so many values in all, but at least so many draws.
_SEQUENTIAL_VALUES, _FEWEST_SEQUENTIAL_DRAWS = 1_200_000, 3_000
_SIZE_FOR_A_PROPOSAL = 400


@dataclass(frozen=True)
class EmulatedPosterior:
    """prior × likelihood^power, in unbounded coordinates.

    Attributes:
        prior: The prior.
        likelihood: Each member's log likelihood. The target takes their geometric mean.
        power: To which the likelihood is raised.
        device: Where the likelihood is evaluated.
        is_exploring: Whether the target takes the members' plain mean instead, which keeps whatever
            any of them believes.
        cost: The values that a recurrent network works through for each θ; zero for other networks.
        floor: Each member's log likelihood (M, 1) below which it is penalised.
        beyond_reach: The nats by which simulations are too sparse at each θ. That is penalised too.
    """

    prior: Prior
    likelihood: Likelihood
    power: float
    device: str
    is_exploring: bool = False
    cost: int = 0
    floor: Tensor | float = -math.inf
    beyond_reach: Callable[[Tensor], Tensor] | None = None

    def with_tail_penalty(self, training_set: TrainingSet) -> "EmulatedPosterior":
        """Return a copy in which the log likelihood falls steeply below a floor.

        Where an emulator is rough its tails are too heavy, and over a prior far wider than the
        posterior they would add up to a false mode. Each member's floor is a quantile of its values
        at the last round's θ, less a margin. A power below one swells the tails, so the quantile is
        higher while exploring.
        """
        free = some(training_set.valid.free[training_set.focus], 200 if self.cost else 500)
        log_likelihoods, dimensions = (
            finite(self.likelihood(moved(free, self.device))),
            free.shape[1],
        )
        usual = log_likelihoods.quantile(0.95 if self.is_exploring else 0.25, 1, keepdim=True)
        return replace(self, floor=usual - thresholds.tail_nats(dimensions) - dimensions / 2)

    def versions(self, y: Tensor, which: Tensor | None = None) -> Tensor:
        """Return each member's log density (M, ...) of the points (..., f); one if exploring."""
        free, log_prior = with_prior(self.prior, moved(y.reshape(-1, y.shape[-1]), self.device))
        each = self.likelihood(free, which)
        each = self.power * each + _PENALTY_SLOPE * (each - self.floor).clamp_max(0)
        if self.beyond_reach:
            each = each - _PENALTY_SLOPE * self.beyond_reach(free)
        if self.is_exploring:
            each = each.logsumexp(0, keepdim=True)
        return finite(log_prior + each).view(-1, *y.shape[:-1]).to(y.device)

    def __call__(self, y: Tensor, which: Tensor | None = None) -> Tensor:
        return self.versions(y, which).mean(0)

    def effort_for_a_proposal(self) -> Effort:
        particles, is_expensive = thresholds.PROPOSAL_PARTICLES, self.cost > 0
        return Effort(particles, _SIZE_FOR_A_PROPOSAL, _FEWEST_SEQUENTIAL_DRAWS, is_expensive)

    def effort_for_the_answer(self, share: float) -> Effort:
        """Return the effort for this `share` of the usual draws."""
        draws = round(share * _DRAWS)
        if not self.cost:
            return Effort(round(share * thresholds.FINAL_PARTICLES), 0.6 * draws, draws, False)
        draws = max(min(_SEQUENTIAL_VALUES // self.cost, draws // 3), _FEWEST_SEQUENTIAL_DRAWS)
        return Effort(thresholds.PROPOSAL_PARTICLES, draws / 2, draws, True)
