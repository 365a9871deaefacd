"""A rough posterior for every observation at once, from which the annealing can start."""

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
    """A density of unbounded coordinates y given summaries of x. Both go in standardised."""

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
        """What `sample` and `log_prob` need to know of B observations: (1, P, B)."""
        inputs = tamed((summaries - self.centres[0]) / self.spreads[0]).float()
        return self.regression.network(inputs.T)

    def sample(self, outputs: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(B, count, f)"""
        values = self.regression.law.sample(outputs, count, generator).double()
        return values * self.spreads[1] + self.centres[1]

    def log_prob(self, outputs: Tensor, y: Tensor) -> Tensor:
        """(B, N) for y (B, N, f)."""
        values = ((y - self.centres[1]) / self.spreads[1]).float().permute(2, 1, 0).contiguous()
        log_prob = self.regression.law.log_prob(outputs, values[None, None])[0].T.double()
        return log_prob - (self.spreads[1] * math.tau**0.5).log().sum()
