"""A stochastic epidemic, for the influenza outbreak of 1978 in an English boarding school.

The counts of boys in bed are from the British Medical Journal 1978, 1:587. The priors are those
that Grinsztajn et al. (2021, Statistics in Medicine 40:6209) chose for a deterministic model.
"""

import torch
from torch import Tensor
from torch.distributions import Exponential, Gamma, NegativeBinomial, Normal

from sbi_sabc.tasks.references import by_importance
from sbi_sabc.tasks.task import PositivePrior, Task

IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
_BOYS, _STEPS_A_DAY = 763, 4
_PARTICLES = 80  # of the filter, for each θ


def _one_day(
    susceptible: Tensor, ill: Tensor, contact: Tensor, recovery: Tensor
) -> tuple[Tensor, Tensor]:
    """In each step, every boy falls ill or recovers with his own chance."""
    for _ in range(_STEPS_A_DAY):
        caught = torch.binomial(susceptible, 1 - (-contact * ill / _BOYS / _STEPS_A_DAY).exp())
        cured = torch.binomial(ill, (1 - (-recovery / _STEPS_A_DAY).exp()).expand_as(ill))
        susceptible, ill = susceptible - caught, ill + caught - cured
    return susceptible, ill


def _simulate(theta: Tensor) -> Tensor:
    contact, recovery, dispersion = theta.unbind(-1)
    susceptible, ill = torch.full_like(contact, _BOYS - 1), torch.ones_like(contact)
    course = []
    for _ in IN_BED:
        susceptible, ill = _one_day(susceptible, ill, contact, recovery)
        course.append(ill)
    size = (1 / dispersion)[..., None]
    return torch.poisson(
        torch.stack(course, -1) * Gamma(size, size).expand((*contact.shape, len(IN_BED))).sample()
    )


def _log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """By a bootstrap particle filter, whose estimate of the likelihood is unbiased."""
    contact, recovery, dispersion = theta.T[..., None]
    ill, total = theta.new_ones(len(theta), _PARTICLES), theta.new_zeros(len(theta))
    susceptible = _BOYS - ill
    for count in x:
        susceptible, ill = _one_day(susceptible, ill, contact, recovery)
        law = NegativeBinomial(1 / dispersion, logits=(ill * dispersion + 1e-200).log())
        log_weights = law.log_prob(count)
        total += log_weights.logsumexp(1)
        chosen = torch.multinomial(log_weights.softmax(1), _PARTICLES, replacement=True)
        susceptible, ill = susceptible.gather(1, chosen), ill.gather(1, chosen)
    return total


def influenza() -> Task:
    """Two daily rates, and the dispersion of the counts around the number who are ill."""
    prior = PositivePrior(Normal(2.0, 1.0), Normal(0.4, 0.5), Exponential(5.0))
    return Task(
        "influenza",
        prior,
        _simulate,
        ("contact", "recovery", "dispersion"),
        tuple(f"day {day + 1}" for day in range(len(IN_BED))),
        _reference=lambda x, count: by_importance(
            prior, lambda t: _log_likelihood(t, x), count, 3_000
        ),
        data=torch.tensor(IN_BED, dtype=torch.float32, device="cpu"),
    )
