"""Samplers for posteriors whose likelihood is known. All work in float64 on the CPU."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

LogDensity = Callable[[Tensor], Tensor]


def by_rejection(draw: Callable[[int], Tensor], count: int) -> Tensor:
    """Collect `count` rows from `draw(n)`, which returns those of n tries that it accepts."""
    rows = draw(100_000)
    for _ in range(2_000):
        if len(rows) >= count:
            return rows[:count]
        rows = torch.cat([rows, draw(100_000)])
    raise ValueError("The model all but never gives this observation; check its values.")


def on_grid(log_density: LogDensity, low: list, high: list, count: int, cells: int) -> Tensor:
    """Draws from a density on a box, by a grid of `cells` a side that zooms in on the mass."""
    start, stop = torch.tensor(low).double(), torch.tensor(high).double()
    middles = (torch.arange(cells).double() + 0.5) / cells
    unit = torch.cartesian_prod(*[middles] * len(low)).reshape(-1, len(low))
    while True:
        width = (stop - start) / cells
        points = start + unit * (stop - start)
        log_p = torch.cat([log_density(part) for part in points.split(20_000)])
        alive = points[log_p > log_p.max() - 25]
        inner_start = start.maximum(alive.amin(0) - 3 * width)
        inner_stop = stop.minimum(alive.amax(0) + 3 * width)
        if ((inner_stop - inner_start) > 0.5 * (stop - start)).all():
            break
        start, stop = inner_start, inner_stop
    chosen = points[torch.multinomial(log_p.softmax(0), count, replacement=True)]
    return chosen + (torch.rand_like(chosen) - 0.5) * width


def by_tempering(
    log_likelihood: LogDensity, low: list, high: list, count: int, final_moves: int = 400
) -> Tensor:
    """Draws under a box prior, by sequential Monte Carlo with long Metropolis runs."""
    start, stop = torch.tensor(low).double(), torch.tensor(high).double()
    size = max(count, 4_000)
    theta = start + (stop - start) * torch.rand(size, len(low)).double()
    log_l, remaining = log_likelihood(theta), 1.0
    while remaining > 0:
        step = remaining
        while (step * log_l).softmax(0).square().sum() > 2 / size:
            step /= 2
        remaining -= step
        chosen = torch.multinomial((step * log_l).softmax(0), size, replacement=True)
        theta, log_l = theta[chosen], log_l[chosen]
        for _ in range(20 if remaining else final_moves):
            jump = theta[torch.randperm(size)] - theta[torch.randperm(size)]
            proposed = theta + jump * torch.rand(size, 1)
            log_new = log_likelihood(proposed)
            accept = ((proposed > start) & (proposed < stop)).all(1)
            accept &= torch.rand(size).log() < (1 - remaining) * (log_new - log_l)
            theta, log_l = proposed.where(accept[:, None], theta), log_new.where(accept, log_l)
    return theta[:count]


def by_importance(prior: Distribution, log_likelihood: LogDensity, count: int, step: int) -> Tensor:
    """Draws of positive parameters, by importance sampling from log-normal laws that adapt in
    rounds of `step` draws. An unbiased estimate of the likelihood does as well as the true one."""
    logs = prior.sample(torch.Size([step])).double().log()
    log_weights = log_likelihood(logs.exp())
    for size in (step, step, step, 6 * step):
        power = 1.0
        while (power * log_weights).softmax(0).square().sum() > 1 / 60:
            power *= 0.8
        weights = (power * log_weights).softmax(0)
        proposal = MultivariateNormal(weights @ logs, 2 * logs.T.cov(aweights=weights))
        logs = proposal.sample(torch.Size([size]))
        log_weights = log_likelihood(logs.exp()) + prior.log_prob(logs.exp()) + logs.sum(1)
        log_weights -= proposal.log_prob(logs)
    return logs[torch.multinomial(log_weights.softmax(0), count, replacement=True)].exp()
