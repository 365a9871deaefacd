"""Problems with hidden state, edges, masses or skewed statistics, whose likelihood is known."""

import math

import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import softplus

from sbi_sabc.benchmark.raw_problem import RawProblem

_DEADLINE, _NO_RESPONSE = 1.5, -999.0


def _regimes(length: int = 150) -> RawProblem:
    """A hidden Markov chain between a calm state and one with another level and spread."""

    def draw(leave: Tensor, back: Tensor, level: Tensor, log_sd: Tensor) -> Tensor:
        state, values = torch.zeros_like(level, dtype=torch.bool), []
        for _ in range(length):
            state = state ^ (torch.rand_like(level) < back.where(state, leave))
            noise = torch.randn_like(level)
            values.append((level + log_sd.exp() * noise).where(state, noise))
        return torch.cat(values, 1)

    def log_likelihood(
        x: Tensor, leave: Tensor, back: Tensor, level: Tensor, log_sd: Tensor
    ) -> Tensor:
        calm = td.Normal(0.0, 1.0).log_prob(x).exp() + 1e-30
        wild = td.Normal(level, log_sd.exp()).log_prob(x).exp()
        chance, terms = torch.zeros_like(level), []
        for t in range(length):
            chance = chance * (1 - back) + (1 - chance) * leave
            terms.append(chance * wild[:, t, None] + (1 - chance) * calm[t])
            chance = chance * wild[:, t, None] / terms[-1]
        return torch.cat(terms, 1).log()

    low, high = [0.02, 0.02, 0.0, -1.0], [0.5, 0.5, 4.0, 1.0]
    return RawProblem(low, high, [0.1, 0.2, 2.0, 0.3], draw, log_likelihood)


def _two_sensors(length: int = 60) -> RawProblem:
    """A hidden autoregression, seen by two noisy sensors, of which one has an unknown gain."""

    def draw(memory: Tensor, log_step: Tensor, gain: Tensor, log_noise: Tensor) -> Tensor:
        state, values = torch.zeros_like(memory), []
        for _ in range(length):
            state = memory * state + log_step.exp() * torch.randn_like(state)
            seen = torch.cat([state, gain * state], 1)
            values.append(seen + log_noise.exp() * torch.randn_like(seen))
        return torch.stack(values, 1)

    def log_likelihood(
        x: Tensor, memory: Tensor, log_step: Tensor, gain: Tensor, log_noise: Tensor
    ) -> Tensor:
        mean, variance, terms = torch.zeros_like(memory), torch.zeros_like(memory), []
        for pair in x.view(length, 2):  # Kalman's filter, one sensor after the other
            mean, variance = memory * mean, memory**2 * variance + (2 * log_step).exp()
            for value, factor in zip(pair, (torch.ones_like(gain), gain), strict=True):
                spread, miss = factor**2 * variance + (2 * log_noise).exp(), value - factor * mean
                terms.append(-(miss**2 / spread + spread.log()) / 2)
                step = factor * variance / spread
                mean, variance = mean + step * miss, variance * (1 - step * factor)
        return torch.cat(terms, 1)

    low, high = [0.0, -2.0, -1.5, -1.0], [0.98, 0.5, 1.5, 1.0]
    return RawProblem(low, high, [0.85, -0.7, 0.6, 0.0], draw, log_likelihood)


def _deadline(count: int = 40) -> RawProblem:
    """Response times that begin at an unknown delay. Those past a deadline have a code."""

    def draw(delay: Tensor, log_mean: Tensor) -> Tensor:
        times = delay + log_mean.exp() * torch.empty(len(delay), count).exponential_()
        return times.where(times < _DEADLINE, _NO_RESPONSE)

    def log_likelihood(x: Tensor, delay: Tensor, log_mean: Tensor) -> Tensor:
        answered = (-(x - delay) / log_mean.exp() - log_mean).where(x >= delay, -1e4)
        return answered.where(x != _NO_RESPONSE, (delay - _DEADLINE) / log_mean.exp())

    return RawProblem([0.1, -2.0], [0.8, 1.0], [0.35, -0.3], draw, log_likelihood)


def _contagion(length: int = 60) -> RawProblem:
    """Counts whose rate remembers all earlier ones, as a self-exciting process's does."""

    def rate(log_base: Tensor, excited: Tensor, gain: Tensor) -> Tensor:
        return log_base.exp() + gain * excited

    def draw(log_base: Tensor, gain: Tensor, memory: Tensor) -> Tensor:
        excited, counts = torch.zeros_like(gain), []
        for _ in range(length):
            counts.append(torch.poisson(rate(log_base, excited, gain)))
            excited = counts[-1].lerp(excited, memory)
        return torch.cat(counts, 1)

    def log_likelihood(x: Tensor, log_base: Tensor, gain: Tensor, memory: Tensor) -> Tensor:
        excited, terms = torch.zeros_like(gain), []
        for count in x:
            terms.append(td.Poisson(rate(log_base, excited, gain)).log_prob(count))
            excited = count + memory * (excited - count)
        return torch.cat(terms, 1)

    return RawProblem([-1.0, 0.0, 0.0], [2.0, 0.95, 0.9], [0.3, 0.7, 0.5], draw, log_likelihood)


def _logistic_sums(outcomes: int = 100, size: int = 10) -> RawProblem:
    """The sufficient statistics of a logistic regression: weighted sums of binary outcomes."""
    generator = torch.Generator().manual_seed(0)
    stimulus = torch.randn(outcomes + size, generator=generator, device="cpu")
    design = stimulus.unfold(0, size, 1)[:outcomes].clone()
    design[:, 0] = 1

    def draw(*theta: Tensor) -> Tensor:
        return torch.bernoulli((torch.cat(theta, 1) @ design.T).sigmoid()) @ design

    def log_likelihood(x: Tensor, *theta: Tensor) -> Tensor:
        slopes = torch.cat(theta, 1)
        return torch.cat([slopes * x, -softplus(slopes @ design.T)], 1)

    truth = [0.8 * math.cos(i) for i in range(size)]
    return RawProblem([-2.5] * size, [2.5] * size, truth, draw, log_likelihood)


HARD = {
    "regimes": _regimes(),
    "two_sensors": _two_sensors(),
    "deadline": _deadline(),
    "contagion": _contagion(),
    "logistic_sums": _logistic_sums(),
}
