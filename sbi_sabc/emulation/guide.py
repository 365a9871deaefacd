"""A rough amortised posterior, from which the tempering of a batch of observations starts."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.regression import Regression, fit
from sbi_sabc.emulation.scales import tamed
from sbi_sabc.emulation.training import Dataset, TrainingBudget
from sbi_sabc.statistics.scaling import centre_and_spread, some

_FAMILY = Family("guide", 6, True, 0.1)


@dataclass(frozen=True)
class Guide:
    """A mixture density network for θ given summaries of x, as in neural posterior estimation.

    It models y, which is θ in unbounded coordinates.

    Attributes:
        regression: The density of the standardised y given the standardised summaries.
        centres: The centres of the summaries and of y, in this order.
        spreads: Their spreads, in the same order.
    """

    regression: Regression
    centres: tuple[Tensor, Tensor]
    spreads: tuple[Tensor, Tensor]

    @classmethod
    def fit(
        cls,
        summaries: Tensor,
        y: Tensor,
        folds: Tensor,
        effort: TrainingBudget,
        generator: torch.Generator,
    ) -> "Guide":
        """Train a guide on simulations with these summaries (n, k), y (n, f) and folds (n,)."""
        (s_centre, s_spread), (centre, spread) = (
            centre_and_spread(some(z)) for z in (summaries, y)
        )
        s_spread, spread = s_spread.clamp_min(1e-30), spread.clamp_min(1e-30)
        inputs, values = tamed((summaries - s_centre) / s_spread), (y - centre) / spread
        one = torch.ones_like(inputs[:, 0]).float()
        examples = Dataset(
            inputs.float(), values.float()[:, None, None], one[:, None] > 0, one, folds
        )
        return cls(
            fit(examples, _FAMILY, effort, generator), (s_centre, centre), (s_spread, spread)
        )

    def outputs(self, summaries: Tensor) -> Tensor:
        """Return the network's outputs (1, P, B) for the summaries (B, k) of B observations.

        They are the parameters of the B densities, which `sample` and `log_prob` take.
        """
        inputs = tamed((summaries - self.centres[0]) / self.spreads[0]).float()
        return self.regression.network(inputs.T)

    def sample(self, outputs: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Return `count` draws of y for each observation, with shape (B, count, f)."""
        values = self.regression.law.sample(outputs, count, generator).double()
        return values * self.spreads[1] + self.centres[1]

    def log_prob(self, outputs: Tensor, y: Tensor) -> Tensor:
        """Return the log density (B, N) of N points y (B, N, f) for each observation."""
        values = ((y - self.centres[1]) / self.spreads[1]).float().permute(2, 1, 0).contiguous()
        log_prob = self.regression.law.log_prob(outputs, values[None, None])[0].T.double()
        return log_prob - (self.spreads[1] * math.tau**0.5).log().sum()
