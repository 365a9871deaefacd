"""A problem with a uniform prior and a known likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks.references import by_tempering
from sbi_sabc.tasks.task import box


@dataclass(frozen=True)
class RawProblem:
    """A uniform prior from `low` to `high`. Both functions take each parameter as a column (n, 1).

    `log_likelihood` also takes one flat observation, and gives terms (n, ...) to be summed.
    """

    low: list[float]
    high: list[float]
    truth: list[float]
    draw: Callable[..., Tensor]
    log_likelihood: Callable[..., Tensor]
    trials: int = 1
    gaps: tuple[int, ...] = ()

    @property
    def prior(self) -> td.Distribution:
        return box(self.low, self.high)

    @property
    def budget(self) -> int:
        return max(20_000, 100 * self.trials)

    def simulator(self, theta: Tensor) -> Tensor:
        return self.draw(*theta.split(1, 1))

    def observation(self, number: int) -> Tensor:
        with seeded(number):
            x = self.simulator(torch.tensor([self.truth] * self.trials))
        x.view(-1)[list(self.gaps)] = torch.nan
        return x if self.trials > 1 else x[0]

    def reference(self, x: Tensor) -> Tensor:
        def total(theta: Tensor) -> Tensor:
            parts = theta.split(max(1, 2**18 // x.numel()))
            terms = [self.log_likelihood(x.flatten(), *part.split(1, 1)) for part in parts]
            return torch.cat([term.flatten(1).nansum(1) for term in terms])

        with seeded(0):
            return exact_draws(total, self.low, self.high)


def exact_draws(
    log_likelihood: Callable[[Tensor], Tensor], low: list[float], high: list[float]
) -> Tensor:
    """4,000 draws under a uniform prior. The likelihood is only asked inside it, in float32."""
    ends = torch.tensor(low) + 1e-6, torch.tensor(high) - 1e-6

    def inside(theta: Tensor) -> Tensor:
        return log_likelihood(theta.float().clamp(*ends)).double().clamp_min(-1e30)

    return by_tempering(inside, low, high, 4_000, final_moves=20).float()
