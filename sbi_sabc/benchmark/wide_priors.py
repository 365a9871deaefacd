"""Problems whose priors are as vague as people write them, and whose likelihood is known.

Each posterior is over a hundred times narrower than its prior, in the geometric mean over the
parameters of the ratio of their interquartile ranges.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from sbi.utils import MultipleIndependent
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import pad, softplus

from sbi_sabc.simulation.seeding import seeded

_DRAWS, _PROPOSALS = 4_000, (10_000, 10_000, 100_000)  # of a reference, and of its rounds
_DEGREES = 5.0  # of freedom of the proposal, whose tails must be heavier than the posterior's
_LEAST_EFFECTIVE = 10_000


@dataclass(frozen=True)
class WideProblem:
    """Independent vague priors, and an observation that is simulated at `truth`.

    Args:
        laws: The prior of each parameter, with a batch shape of (1,).
        truth: The parameters of the observation.
        draw: Takes each parameter as a column (n, 1), and gives data (n, ...).
        log_likelihood: Takes the observation and those columns, and gives terms (n, k) to sum.
    """

    laws: list[td.Distribution]
    truth: list[float]
    draw: Callable[..., Tensor]
    log_likelihood: Callable[..., Tensor]

    @property
    def prior(self) -> td.Distribution:
        return MultipleIndependent(self.laws, validate_args=False)

    def simulator(self, theta: Tensor) -> Tensor:
        return self.draw(*theta.split(1, 1))

    def observation(self, number: int) -> Tensor:
        with seeded(number):
            return self.simulator(torch.tensor([self.truth], device="cpu"))[0]

    def reference(self, x: Tensor, seed: int = 0) -> Tensor:
        """Return posterior draws, by importance sampling that starts from Laplace's method."""
        constrain = td.CatTransform([td.biject_to(law.support) for law in self.laws], dim=1)

        def log_posterior(free: Tensor) -> Tensor:
            theta = constrain(free)
            columns = theta.split(1, 1)
            terms = [law.log_prob(column) for law, column in zip(self.laws, columns, strict=True)]
            terms.append(constrain.log_abs_det_jacobian(free, theta))
            terms.append(self.log_likelihood(x.double(), *columns))
            total = torch.cat(terms, 1).sum(1)
            return total.nan_to_num(nan=-torch.inf, neginf=-torch.inf)

        start = constrain.inv(torch.tensor([self.truth], dtype=torch.float64, device="cpu"))
        with seeded(seed):
            free = _weighted_draws(log_posterior, *_laplace(log_posterior, start[0]))
        return constrain(free).float()


@torch.enable_grad()
def _laplace(log_density: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mode (d,) and the inverse curvature (d, d) there, by Newton's method."""

    def cost(point: Tensor) -> Tensor:
        return -log_density(point[None])[0]

    mode = start
    for _ in range(12):
        curvatures, axes = torch.linalg.eigh(torch.autograd.functional.hessian(cost, mode))
        covariance = axes / curvatures.abs() @ axes.T
        step = covariance @ torch.autograd.functional.jacobian(cost, mode)
        tries = torch.stack([mode - step / 2**halvings for halvings in range(10)])
        mode = tries[log_density(tries).argmax()]
    return mode, covariance


def _weighted_draws(
    log_density: Callable[[Tensor], Tensor], mean: Tensor, covariance: Tensor
) -> Tensor:
    """Return draws that are resampled from Student laws, each fitted to the one before."""
    for count in _PROPOSALS:
        radii = td.Chi2(mean.new_tensor(_DEGREES)).sample((count, 1)) / _DEGREES
        noise = torch.randn_like(mean.expand(count, -1)) / radii.sqrt()
        points = mean + noise @ torch.linalg.cholesky(covariance).T
        log_proposal = -(_DEGREES + len(mean)) / 2 * (noise.square().sum(1) / _DEGREES).log1p()
        log_target = torch.cat([log_density(part) for part in points.split(5_000)])
        weights = (log_target - log_proposal).softmax(0)
        mean, covariance = weights @ points, points.T.cov(aweights=weights)
    if (effective := 1 / weights.square().sum()) < _LEAST_EFFECTIVE:
        raise ValueError(f"The reference has only {effective:.0f} effective draws for these data.")
    return points[torch.multinomial(weights, _DRAWS, replacement=True)]


def _normal(sd: float) -> td.Distribution:
    return td.Normal(torch.zeros(1, device="cpu"), sd, validate_args=False)


def _half_cauchy(scale: float) -> td.Distribution:
    return td.HalfCauchy(torch.full((1,), scale, device="cpu"), validate_args=False)


def _log_normal_density(miss: Tensor, variance: Tensor) -> Tensor:
    return -(miss**2 / variance + variance.log()) / 2


def _autoregression(order: int = 5, length: int = 200) -> WideProblem:
    """An autoregression from rest, of sd 0.15. Nearly every draw from the prior overflows."""

    def draw(intercept: Tensor, *others: Tensor) -> Tensor:
        slopes, sd = torch.cat(others[:-1], 1), others[-1]
        recent, values = torch.zeros_like(slopes), []
        for _ in range(length):
            mean = intercept + (slopes * recent).sum(1, keepdim=True)
            values.append(mean + sd * torch.randn_like(sd))
            recent = torch.cat([values[-1], recent[:, :-1]], 1)
        return torch.cat(values, 1)

    def log_likelihood(x: Tensor, intercept: Tensor, *others: Tensor) -> Tensor:
        slopes, sd = torch.cat(others[:-1], 1), others[-1]
        recent = pad(x, (order, 0)).unfold(0, order, 1)[:length].flip(1)
        return _log_normal_density(x - intercept - slopes @ recent.T, sd**2)

    laws = [_normal(10.0)] * (1 + order) + [_half_cauchy(2.5)]
    return WideProblem(laws, [0.0, 0.6, 0.3, 0.1, -0.05, -0.2, 0.085], draw, log_likelihood)


def _floods(years: int = 80) -> WideProblem:
    """A river's yearly highest level, by the generalised extreme value law with a trend."""
    centuries = (torch.arange(years, device="cpu") - years / 2) / 100

    def draw(level: Tensor, trend: Tensor, scale: Tensor, shape: Tensor) -> Tensor:
        gumbel = -level.new_empty(len(level), years).exponential_().log()
        return level + trend * centuries + scale * (shape * gumbel).expm1() / shape

    def log_likelihood(
        x: Tensor, level: Tensor, trend: Tensor, scale: Tensor, shape: Tensor
    ) -> Tensor:
        gumbel = (shape * (x - level - trend * centuries) / scale).log1p() / shape
        return -scale.log() - (1 + shape) * gumbel - (-gumbel).exp()

    laws = [_normal(100.0), _normal(10.0), _half_cauchy(5.0), _normal(0.5)]
    return WideProblem(laws, [3.9, 0.3, 0.25, 0.1], draw, log_likelihood)


def _survival(patients: int = 150) -> WideProblem:
    """Weibull lifetimes that depend on a treatment and on age. Follow-up ends after 2 to 5 years.

    A patient who is still alive then has the time of that end.
    """
    generator = torch.Generator().manual_seed(0)
    is_treated = torch.arange(patients, device="cpu") % 2
    age = torch.randn(patients, generator=generator, device="cpu")
    end = 2 + 3 * torch.rand(patients, generator=generator, device="cpu")

    def draw(base: Tensor, treatment: Tensor, ageing: Tensor, shape: Tensor) -> Tensor:
        log_scale = base + treatment * is_treated + ageing * age
        log_hazard = torch.empty_like(log_scale).exponential_().log()
        return (log_scale + log_hazard / shape).exp().minimum(end)

    def log_likelihood(
        x: Tensor, base: Tensor, treatment: Tensor, ageing: Tensor, shape: Tensor
    ) -> Tensor:
        log_hazard = shape * (x.log() - base - treatment * is_treated - ageing * age)
        return (x < end) * (shape.log() + log_hazard) - log_hazard.exp()

    laws = [_normal(31.6)] * 3 + [_half_cauchy(5.0)]
    return WideProblem(laws, [0.6, 0.5, -0.35, 1.5], draw, log_likelihood)


def _census(years: int = 100) -> WideProblem:
    """The log size of a population with Gompertz's density dependence, counted twice a year.

    The size itself is hidden, and begins at a known value. Both counts have errors.
    """
    first = 2.0

    def draw(growth: Tensor, memory: Tensor, process_sd: Tensor, count_sd: Tensor) -> Tensor:
        size, counts = torch.full_like(growth, first), []
        for _ in range(years):
            size = growth + memory * size + process_sd * torch.randn_like(size)
            counts.append(size + count_sd * torch.randn_like(size.expand(-1, 2)))
        return torch.stack(counts, 1)

    def log_likelihood(
        x: Tensor, growth: Tensor, memory: Tensor, process_sd: Tensor, count_sd: Tensor
    ) -> Tensor:
        mean, variance, terms = torch.full_like(growth, first), torch.zeros_like(growth), []
        for pair in x:  # Kalman's filter, one count after the other
            mean, variance = growth + memory * mean, memory**2 * variance + process_sd**2
            for count in pair:
                spread = variance + count_sd**2
                terms.append(_log_normal_density(count - mean, spread))
                gain = variance / spread
                mean, variance = mean + gain * (count - mean), variance * (1 - gain)
        return torch.cat(terms, 1)

    laws = [_normal(10.0), _normal(1.0), _half_cauchy(2.5), _half_cauchy(2.5)]
    return WideProblem(laws, [1.2, 0.75, 0.15, 0.1], draw, log_likelihood)


def _colonies(plates: int = 6) -> WideProblem:
    """Negative binomial counts of colonies on plates, which fall with the dose by Hill's law."""
    log_dose = torch.linspace(-3, 3, 12, device="cpu").repeat_interleave(plates)

    def log_mean(log_top: Tensor, log_half_dose: Tensor, slope: Tensor) -> Tensor:
        return log_top - softplus(slope * (log_dose - log_half_dose))

    def draw(log_top: Tensor, log_half_dose: Tensor, slope: Tensor, variation: Tensor) -> Tensor:
        mean, size = log_mean(log_top, log_half_dose, slope).exp(), variation**-2
        rate = mean * td.Gamma(size, size).expand(mean.shape).sample()
        # Beyond a billion, Poisson's noise is below float32's digits, and its sampler overflows.
        return torch.poisson(rate.clamp_max(1e9)).where(rate < 1e9, rate)

    def log_likelihood(
        x: Tensor, log_top: Tensor, log_half_dose: Tensor, slope: Tensor, variation: Tensor
    ) -> Tensor:
        size = variation**-2
        logits = log_mean(log_top, log_half_dose, slope) - size.log()
        return td.NegativeBinomial(size, logits=logits, validate_args=False).log_prob(x)

    laws = [_normal(10.0), _normal(10.0), _half_cauchy(5.0), _half_cauchy(2.5)]
    return WideProblem(laws, [5.5, 0.4, 1.4, 0.2], draw, log_likelihood)


WIDE_PROBLEMS = {
    "ar5": _autoregression(),
    "floods": _floods(),
    "survival": _survival(),
    "census": _census(),
    "colonies": _colonies(),
}
