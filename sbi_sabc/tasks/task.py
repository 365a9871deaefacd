"""What a task offers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from sbi.utils import BoxUniform
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc.simulation.seeding import seeded


@dataclass(frozen=True)
class Task:
    """A model with its prior.

    Attributes:
        name: The name that `get_task` knows.
        prior: Distribution of the d parameters.
        simulator: Parameters (n, d) to data (n, k), on the device of the parameters.
        parameter_names: One name for each parameter.
        statistic_names: One name for each column of the data, if they have names.
        series: Parameters to the raw time series, where `simulator` gives statistics of one.
        summarise: Raw series to those statistics.
        data: The real observation (k,), if the task comes with one.
    """

    name: str
    prior: Distribution
    simulator: Callable[[Tensor], Tensor]
    parameter_names: tuple[str, ...]
    statistic_names: tuple[str, ...] | None = None
    series: Callable[[Tensor], Tensor] | None = None
    summarise: Callable[[Tensor], Tensor] | None = None
    _reference: Callable[[Tensor, int], Tensor] | None = None
    data: Tensor | None = None

    @property
    def has_reference(self) -> bool:
        """Whether the likelihood is known, so that `reference_posterior` works."""
        return self._reference is not None

    def observation(self, number: int = 1, theta: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Parameters (d,), by default from the prior, and their data (k,), fixed by `number`."""
        with seeded(number):
            theta = self.prior.sample((1,)) if theta is None else theta[None]
            return theta[0], self.simulator(theta)[0]

    def reference_posterior(self, x: Tensor, num_samples: int = 10_000, seed: int = 0) -> Tensor:
        """Draws (num_samples, d) from the posterior given `x`, from the exact likelihood."""
        if self._reference is None:
            raise ValueError(f"The task {self.name} has no known likelihood, so no reference.")
        x = torch.as_tensor(x).cpu().double().flatten()
        size = len(self.observation()[1])
        if len(x) != size or not x.isfinite().all():
            raise ValueError(f"An observation of {self.name} is {size} finite numbers; got {x}.")
        with seeded(seed):
            return self._reference(x, num_samples).float()


def box(low: list[float], high: list[float]) -> BoxUniform:
    """A uniform prior on the CPU."""
    return BoxUniform(torch.tensor(low, device="cpu"), torch.tensor(high, device="cpu"))


class PositivePrior(Distribution):
    """Independent parameters, each with its law cut off at zero."""

    arg_constraints: dict = {}
    support = constraints.independent(constraints.positive, 1)

    def __init__(self, *laws: Distribution) -> None:
        self._laws = laws
        self._lost = [float(law.cdf(torch.tensor(1e-30, device="cpu"))) for law in laws]
        super().__init__(event_shape=torch.Size([len(laws)]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        columns = []
        for law in self._laws:
            values = law.sample(sample_shape)
            while (values <= 0).any():
                values = values.where(values > 0, law.sample(sample_shape))
            columns.append(values)
        return torch.stack(columns, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        columns = zip(self._laws, value.clamp_min(1e-30).unbind(-1), strict=True)
        total = torch.stack([law.log_prob(column) for law, column in columns]).sum(0)
        total = total - sum(math.log1p(-lost) for lost in self._lost)
        return total.where((value > 0).all(-1), -math.inf)


def numbered(count: int) -> tuple[str, ...]:
    """Names for parameters that have none."""
    return tuple(f"theta_{i + 1}" for i in range(count))


def runge_kutta_step(change: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """One classical step; `change` gives the derivative times the step's length."""
    a = change(y)
    b = change(y.add(a, alpha=0.5))
    c = change(y.add(b, alpha=0.5))
    return y.add(a.add_(change(y + c)).add_(b.add_(c), alpha=2), alpha=1 / 6)
