"""What files up to format version 3 hold, whose posteriors state no error."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.amortised.batches import Posteriors, log_posterior
from sbi_sabc.amortised.model import AmortisedEmulator
from sbi_sabc.problem.observation import digest
from sbi_sabc.stages.state import EmulatorChecks

# The limits by which those releases warned.
_MOST_DISAGREEMENT, _TRIAL_LEEWAY, _RIVAL_LEEWAY = 0.12, 2.0, 4.0
_MOST_OPTIMISM, _LOWEST_POWER = 0.3, 0.45


@dataclass(frozen=True)
class Emulation(EmulatorChecks):
    """Today's checks, and those that took the place of a stated error. Each is in nats."""

    disagreement: float = math.nan  # between the members' posteriors
    optimism: float = math.nan  # of the score on rows that they had seen
    rivalry: float = 0.0  # between the posterior and that of another design

    def is_unsettled(self, dimensions: int, trials: int) -> bool:
        """Return whether that release warned, so that a stored result goes on warning."""
        limit = _MOST_DISAGREEMENT * dimensions**0.5 * (_TRIAL_LEEWAY if trials > 1 else 1)
        is_fine = self.disagreement <= limit and self.rivalry <= _RIVAL_LEEWAY * limit
        is_fine &= self.optimism <= _MOST_OPTIMISM and self.power >= _LOWEST_POWER
        return not is_fine or super().is_unsettled(dimensions, trials)


@dataclass(frozen=True)
class StoredBatches:
    """The densities of observations that those releases had sampled in a batch.

    Each is prior × likelihood over a stored normaliser, whose key is the observation's digest. The
    key has a prefix if the likelihood was that of the emulator for the whole prior.
    """

    log_normalisers: dict[str, float]

    def log_prob(
        self, emulator: Callable[[], AmortisedEmulator], x: Tensor, theta: Tensor
    ) -> Tensor | None:
        """Return the log density (S, B) of θ (S, B, d), if all observations (B, ...) are stored."""
        for prefix in ("", "over the prior: ") if self.log_normalisers else ():
            values = [self.log_normalisers.get(prefix + digest(row)) for row in x]
            if None not in values:
                trained = emulator().over_the_prior if prefix else emulator()
                rows = x.reshape(len(x), *trained.problem.x_o.shape[1:])
                normalisers = torch.tensor(values, dtype=torch.float64, device="cpu")
                posteriors = Posteriors(trained, trained.problem.prior)
                return log_posterior(
                    posteriors, rows, theta.transpose(0, 1), normalisers, None
                ).T.float()
        return None
