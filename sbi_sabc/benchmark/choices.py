"""`compare_models` against exact probabilities."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.inference import SABC
from sbi_sabc.models.choice import compare_models
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.seeding import seeded

_BUDGET, _PRIOR_DRAWS = 10_000, 100_000
_MOST_SURE = 0.9  # an observation on which one model passes this tests nothing


class Rival(NamedTuple):
    """`log_likelihood` takes θ (n, d) and one observation."""

    prior: td.Distribution
    simulator: Callable[[Tensor], Tensor]
    log_likelihood: Callable[[Tensor, Tensor], Tensor]


def _sample_of(
    size: int, prior: td.Distribution, law: Callable[[Tensor], td.Distribution]
) -> Rival:
    return Rival(
        prior.expand(torch.Size([1])),
        lambda theta: law(theta.expand(-1, size)).sample(),
        lambda theta, x: law(theta).log_prob(x).sum(1),
    )


def _moving_average(order: int, length: int = 100) -> Rival:
    def simulator(theta: Tensor) -> Tensor:
        windows = torch.randn(len(theta), length + order).unfold(1, order + 1, 1)
        return windows[..., -1] + (windows[..., :-1].flip(2) * theta[:, None]).sum(2)

    def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
        """The covariance has five bands, so its Cholesky factor has three."""
        a, b = theta[:, 0].double(), theta[:, -1].double() * (order - 1)
        total, zero = torch.zeros_like(a), torch.zeros_like(a)
        errors, variances, near = [zero, zero], [zero + torch.inf] * 2, zero
        for value in x:
            far = b / variances[-2]
            near = (a + a * b - b * near) / variances[-1]
            variances.append(
                1 + a**2 + b**2 - far * b - near**2 * variances[-1].nan_to_num(posinf=0)
            )
            errors.append(value - near * errors[-1] - far * errors[-2])
            total += td.Normal(0, variances[-1].sqrt()).log_prob(errors[-1])
        return total

    return Rival(td.Uniform(-torch.ones(order), torch.ones(order)), simulator, log_likelihood)


CHOICES = {
    "counts": {
        "poisson": _sample_of(100, td.Exponential(1.0), td.Poisson),
        "geometric": _sample_of(100, td.Uniform(0.05, 0.99), td.Geometric),
    },
    "families": {  # of Marin et al. 2018
        "exponential": _sample_of(20, td.Exponential(1.0), td.Exponential),
        "log-normal": _sample_of(20, td.Normal(0.0, 1.0), lambda mean: td.LogNormal(mean, 1.0)),
        "gamma": _sample_of(20, td.Exponential(1.0), partial(td.Gamma, 2.0)),
    },
    "moving_averages": {"first": _moving_average(1), "second": _moving_average(2)},
}


def _close_call(rivals: dict[str, Rival], number: int) -> tuple[Tensor, Tensor]:
    """An observation that leaves the choice open, and each model's log evidence for it."""
    with seeded(number):
        for source in itertools.islice(itertools.cycle(rivals.values()), number, None):
            x = source.simulator(source.prior.sample(torch.Size([1])))[0]
            draws = [rival.prior.sample(torch.Size([_PRIOR_DRAWS])) for rival in rivals.values()]
            fits = torch.stack(
                [
                    r.log_likelihood(z, x).double()
                    for r, z in zip(rivals.values(), draws, strict=True)
                ]
            )
            exact = fits.logsumexp(1) - torch.tensor(_PRIOR_DRAWS).log()
            if exact.softmax(0).max() < _MOST_SURE:
                break
    return x, exact


@ignoring_warnings()
def choices(cases: Sequence[str], observations: int, method: str) -> pd.DataFrame:
    """For each observation the largest error of a probability, and that of a log evidence in nats
    and in its stated standard errors."""
    rows = []
    for case in cases:
        models = {name: _model(rival, method) for name, rival in CHOICES[case].items()}
        for number in range(observations):
            x, exact = _close_call(CHOICES[case], number)
            choice = compare_models(models, x)
            misses = (choice.table["log_evidence"] - exact.numpy()).abs()
            rows.append(
                {
                    "case": case,
                    "observation": number,
                    "probability": (choice.probabilities - exact.softmax(0).numpy()).abs().max(),
                    "nats": misses.max(),
                    "standard_errors": (misses / choice.table["log_evidence_error"]).max(),
                    "warned": bool(choice.warnings),
                }
            )
    return pd.DataFrame(rows)


def _model(rival: Rival, method: str) -> SABC:
    simulator = rival.simulator if method == "sabc" else None
    model = SABC(
        rival.prior, simulator=simulator, num_simulations=_BUDGET, seed=0, show_progress_bars=False
    )
    if simulator is None:
        with seeded(0):
            theta = rival.prior.sample(torch.Size([_BUDGET]))
            model.append_simulations(theta, rival.simulator(theta))
    return model
