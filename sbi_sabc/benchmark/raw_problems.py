"""Raw data whose likelihood is known: samples, lists, series, images, gaps and trials.

Each kind has a first problem, on which the defaults were developed, and a second one.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.benchmark.hard_problems import HARD
from sbi_sabc.benchmark.raw_problem import RawProblem


def independent(
    low: list[float],
    high: list[float],
    truth: list[float],
    law: Callable,
    shape: tuple[int, ...],
    **more: object,
) -> RawProblem:
    """Data of this `shape` whose values are independent, each with the distribution `law(*θ)`."""

    def draw(*theta: Tensor) -> Tensor:
        return law(*theta).expand((len(theta[0]), math.prod(shape))).sample().view(-1, *shape)

    def log_likelihood(x: Tensor, *theta: Tensor) -> Tensor:
        return law(*theta).log_prob(x.nan_to_num(0)).where(x.isfinite(), 0)

    return RawProblem(low, high, truth, draw, log_likelihood, **more)  # type: ignore[arg-type]


def _times(count: int) -> Tensor:
    return torch.linspace(0, 1, count)


def _normal(mean: Tensor, log_sd: Tensor) -> td.Distribution:
    return td.Normal(mean, log_sd.exp())


def _blob(side: int) -> RawProblem:
    rows, columns = torch.cartesian_prod(_times(side), _times(side)).T

    def law(a: Tensor, b: Tensor, width: Tensor) -> td.Distribution:
        return td.Normal((-((rows - a) ** 2 + (columns - b) ** 2) / (2 * width**2)).exp(), 0.3)

    return independent([0.1, 0.1, 0.05], [0.9, 0.9, 0.3], [0.4, 0.65, 0.12], law, (side, side))


def _ring() -> RawProblem:
    radii = (torch.cartesian_prod(_times(20), _times(20)) - 0.5).norm(dim=1)

    def law(radius: Tensor, brightness: Tensor) -> td.Distribution:
        return td.Poisson(1 + brightness * (-((radii - radius) ** 2) / 0.005).exp())

    return independent([0.1, 1.0], [0.45, 10.0], [0.3, 4.0], law, (20, 20))


def _zero_inflated() -> RawProblem:
    def draw(p: Tensor, log_rate: Tensor) -> Tensor:
        counts = torch.poisson(log_rate.exp().expand(-1, 100))
        return counts * (torch.rand_like(counts) > p)

    def log_likelihood(x: Tensor, p: Tensor, log_rate: Tensor) -> Tensor:
        return ((-p).log1p() + td.Poisson(log_rate.exp()).log_prob(x)).logaddexp(
            (p * (x == 0)).log()
        )

    return RawProblem([0.0, -1.0], [0.9, 4.0], [0.4, 1.5], draw, log_likelihood)


def _events(low: list[float], high: list[float], truth: list[float], law: Callable) -> RawProblem:
    """Poisson many sizes from `law`, padded with zeros. The first parameter is their rate."""

    def draw(rate: Tensor, *rest: Tensor) -> Tensor:
        return law(*rest).expand((len(rate), 80)).sample() * (
            torch.arange(80) < torch.poisson(rate)
        )

    def log_likelihood(x: Tensor, rate: Tensor, *rest: Tensor) -> Tensor:
        sizes = x[x != 0]
        return torch.cat([len(sizes) * rate.log() - rate, law(*rest).log_prob(sizes)], 1)

    return RawProblem(low, high, truth, draw, log_likelihood)


def _autoregression(length: int) -> RawProblem:
    def draw(rho: Tensor, log_sd: Tensor) -> Tensor:
        x = torch.randn(length, len(rho)) * log_sd.exp().T
        x[0] /= (1 - rho[:, 0] ** 2).sqrt()
        for t in range(1, length):
            x[t].addcmul_(rho[:, 0], x[t - 1])
        return x.T

    def log_likelihood(x: Tensor, rho: Tensor, log_sd: Tensor) -> Tensor:
        new, old = x[1:].double(), x[:-1].double()
        squares = (
            new @ new - 2 * rho * (new @ old) + rho**2 * (old @ old) + (1 - rho**2) * x[0] ** 2
        )
        return (1 - rho**2).log() / 2 - length * log_sd - squares / (2 * (2 * log_sd).exp())

    return RawProblem([-0.95, -2.0], [0.95, 1.0], [0.6, -0.5], draw, log_likelihood)


def _volatility() -> RawProblem:
    """ARCH(1): the variance follows the last value's square."""

    def draw(base: Tensor, memory: Tensor) -> Tensor:
        x = torch.randn(300, len(base))
        for t in range(300):
            x[t] *= (base[:, 0] + memory[:, 0] * x[t - 1] ** 2 * (t > 0)).sqrt()
        return x.T

    def log_likelihood(x: Tensor, base: Tensor, memory: Tensor) -> Tensor:
        previous = torch.cat([x.new_zeros(1), x[:-1]])
        return td.Normal(0, (base + memory * previous**2).sqrt()).log_prob(x)

    return RawProblem([0.1, 0.0], [2.0, 0.9], [0.7, 0.4], draw, log_likelihood)


def _decisions(trials: int) -> RawProblem:
    """A choice, and a response time that is longer after one of the two."""

    def laws(bias: Tensor, pace: Tensor, choice: Tensor) -> tuple[td.Distribution, td.Distribution]:
        return td.Bernoulli(logits=bias), td.LogNormal(pace + 0.4 * bias * choice, 0.3)

    def draw(bias: Tensor, pace: Tensor) -> Tensor:
        choice = laws(bias, pace, bias)[0].sample()
        return torch.cat([choice, 0.2 + laws(bias, pace, choice)[1].sample()], 1)

    def log_likelihood(x: Tensor, bias: Tensor, pace: Tensor) -> Tensor:
        first, second = laws(bias, pace, x[0::2])
        return first.log_prob(x[0::2]) + second.log_prob(x[1::2] - 0.2)

    return RawProblem([-2.0, -2.0], [2.0, 1.0], [0.8, -0.7], draw, log_likelihood, trials)


_NORMAL = [-3.0, -2.0], [3.0, 1.0], [0.7, -0.5], _normal
_GAMMA = [0.5, 0.2], [8.0, 4.0], [3.0, 1.5], td.Gamma

FIRST = {
    "normal_sample": independent(*_NORMAL, (200,)),
    "cauchy_sample": independent(
        [-5.0, -2.0], [5.0, 1.0], [1.0, -0.7], lambda m, s: td.Cauchy(m, s.exp()), (50,)
    ),
    "zero_inflated": _zero_inflated(),
    "events": _events([5.0, 0.5], [40.0, 5.0], [20.0, 2.0], lambda mean: td.Exponential(1 / mean)),
    "sinusoid": independent(
        [0.5, 1.0, -math.pi],
        [3.0, 30.0, math.pi],
        [1.5, 11.3, 0.8],
        lambda a, f, phase: td.Normal(a * (math.tau * f * _times(100) + phase).sin(), 0.2),
        (100,),
    ),
    "growth": independent(
        [-2.0, 0.0],
        [2.0, 20.0],
        [0.5, 3.0],
        lambda a, r: td.Normal((a + r * _times(30)).exp(), 1),
        (30,),
    ),
    "autoregression": _autoregression(200),
    "blob": _blob(16),
    "gaps": independent(
        [-3.0, -3.0],
        [3.0, 3.0],
        [1.0, -0.5],
        lambda a, b: td.Normal(a + b * _times(20), 0.3),
        (20,),
        gaps=(2, 7, 8, 15),
    ),
    "200_trials": independent(*_NORMAL, (1,), trials=200),
    "1000_trials": independent(*_NORMAL, (1,), trials=1_000),
}
SECOND = {
    "gamma_sample": independent(*_GAMMA, (120,)),
    "overdispersed": independent(
        [0.5, -2.0], [10.0, 2.0], [3.0, 0.5], lambda r, z: td.NegativeBinomial(r, logits=z), (80,)
    ),
    "marked_events": _events(
        [5.0, -1.0, -1.5],
        [45.0, 2.0, 0.5],
        [30.0, 0.5, -0.5],
        lambda m, s: td.LogNormal(m, s.exp()),
    ),
    "ringing": independent(
        [1.0, 2.0, 0.0],
        [4.0, 20.0, 6.0],
        [2.0, 7.7, 2.5],
        lambda a, f, k: td.Normal(
            a * (-k * _times(120)).exp() * (math.tau * f * _times(120)).cos(), 0.3
        ),
        (120,),
    ),
    "volatility": _volatility(),
    "ring": _ring(),
    "gaps_in_counts": independent(
        [0.0, 0.0],
        [5.0, 6.0],
        [3.5, 2.0],
        lambda a, k: td.Poisson((a - k * _times(25)).exp()),
        (25,),
        gaps=(0, 5, 6, 7, 20),
    ),
    "5_trials": independent(*_GAMMA, (1,), trials=5),
    "decisions": _decisions(300),
}
LARGE = {"long_series": _autoregression(10_000), "large_image": _blob(64)}
RAW_PROBLEMS = FIRST | SECOND | LARGE | HARD
