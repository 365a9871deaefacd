"""Known noise from a few hundred simulations, by an emulator of the law's own parameters."""

import math

import pytest
import torch
from helpers import PRIOR, Counted, assert_right, exact_moments, result, sabc
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as td

from sbi_sabc import SABC, NormalAR1, Result, SABCWarning
from sbi_sabc.known_noise.compression import compressed
from sbi_sabc.known_noise.focus import Focus
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.conditions import joined
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.noise import fit_of
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages.exact import under_all_conditions

TIMES = torch.linspace(0, 3, 40)
GRID = torch.cartesian_prod(*[torch.linspace(-2, 2, 401)] * 2)
EMULATED = "an emulator of the law's parameters"


def decay(theta):
    return (theta[:, :1] - (theta[:, 1:] / 2).exp() * TIMES).exp()


def drawn_at(simulator, *shape, theta=(0.5, -0.4)):
    with torch.random.fork_rng():
        torch.manual_seed(1)
        return simulator(torch.tensor([theta])).sample(shape).squeeze(len(shape))


def assert_exact(found, log_likelihood):
    """The moments are right, and the evidence is within four of its standard errors."""
    assert_right(found.sample((5_000,), seed=0), *exact_moments(GRID, log_likelihood))
    exact, evidence = log_likelihood.logsumexp(0) - math.log(len(GRID)), found.evidence()
    assert abs(evidence.log_evidence - exact) < 4 * evidence.standard_error < 1


def correlated(theta):
    return NormalAR1(decay(theta), 0.05, 0.7)


def test_two_hundred_calls_in_ten_batches_fit_a_series_with_gaps():
    x, sizes = drawn_at(correlated), []
    x[[0, 7, 8, 20]] = math.nan

    def simulator(theta):
        sizes.append(len(theta))
        return correlated(theta)

    found = result(simulator, x=x, num_simulations=200)
    assert_exact(found, correlated(GRID).log_prob(x))
    assert EMULATED in found.adjustment and not found.warnings
    assert sum(sizes) <= 200 and sum(size > 8 for size in sizes) <= 10

    found.save("result.sabc")
    loaded = Result.load("result.sabc")
    assert loaded.evidence()[:2] == found.evidence()[:2] and "likelihoods" in str(loaded)


def test_told_laws_are_emulated_too():
    x, inference = drawn_at(correlated), SABC(PRIOR, seed=0, show_progress_bars=False)
    for _ in range(4):
        jobs = inference.ask(50, x=x)
        theta = torch.tensor(jobs.drop(columns="seed").to_numpy()).float()
        inference.tell(jobs.index, correlated(theta))
    found = inference.build_posterior().result(x)
    assert_exact(found, correlated(GRID).log_prob(x))
    assert EMULATED in found.adjustment and not found.warnings


def counts(theta):
    return td.Poisson(20 * decay(theta)[:, :12])


def test_trials_of_counts():
    x = drawn_at(counts, 3)
    found = result(counts, x=x, num_simulations=200)
    assert_exact(found, counts(GRID).log_prob(x[:, None]).sum((0, 2)))
    assert EMULATED in found.adjustment and not found.warnings


def response(theta, dose):
    return td.Normal(theta[:, 0] + (theta[:, 1] * dose).tanh(), 0.2)


def test_each_parameter_set_meets_every_condition():
    dose, rows = torch.tensor([0.0, 0.5, 1.0]).repeat(4)[:11], []
    x = drawn_at(lambda theta: response(theta, dose[None]))

    def simulator(theta, conditions):
        rows.append(len(theta))
        return response(theta, conditions)

    found = sabc(simulator, num_simulations=600).build_posterior().result(x, conditions=dose)
    assert_exact(
        found, sum(response(GRID, each).log_prob(y) for each, y in zip(dose, x, strict=True))
    )
    assert EMULATED in found.adjustment and not found.warnings
    assert sum(rows) == found.num_simulations <= 600


@pytest.mark.parametrize(("budget", "cost"), [(2_000, 1), (4_000, 20)])
def test_all_conditions_are_met_only_if_the_budget_affords_it(budget, cost):
    trials = joined(torch.zeros(40), torch.arange(40.0) % 20, None)
    observation = Observation(trials.values[None], 40, True, conditions=trials.conditions)
    convention = Convention(False, "batch", [2], has_law=True)
    limits = Limits(budget, math.inf, math.inf)
    assert under_all_conditions(observation, convention, 2, limits).cost == cost


def test_under_a_misfit_the_posterior_stays_the_exact_one():
    x = drawn_at(correlated)
    x[10] += 1
    with pytest.warns(SABCWarning, match="does not fit"):
        found = result(correlated, x=x, num_simulations=500)
    assert_exact(found, correlated(GRID).log_prob(x))
    assert not found.left_out


class Opaque:
    def __init__(self, law):
        self.sample, self.log_prob = law.sample, law.log_prob


@pytest.mark.long
def test_a_law_without_parameters_is_emulated_by_its_likelihood():
    x = drawn_at(correlated)
    found = result(lambda theta: Opaque(correlated(theta)), x=x, num_simulations=300)
    assert_exact(found, correlated(GRID).log_prob(x))
    assert EMULATED in found.adjustment and not found.warnings


@pytest.mark.long
def test_a_region_of_failures_is_kept_out():
    def simulator(theta):
        return td.Normal(theta.where(theta[:, :1] > 0, math.nan), 0.3, validate_args=False)

    with pytest.warns(SABCWarning, match="failed"):
        found = result(simulator, num_simulations=400)
    fits = simulator(GRID + 1e-6).log_prob(torch.zeros(2)).sum(1).nan_to_num(-math.inf)
    assert_right(found.sample((5_000,)), *exact_moments(GRID, fits))


@pytest.mark.long
def test_a_law_too_rough_to_emulate_is_noticed():
    def rough(theta):
        return td.Normal(theta + 0.5 * (300 * theta.flip(1)).sin(), 0.05)

    with pytest.warns(SABCWarning, match="misses the exact likelihoods|too coarse"):
        result(rough, num_simulations=300)


@pytest.mark.long
def test_a_larger_budget_ends_in_exact_weights():
    x = drawn_at(correlated)
    found = result(counted := Counted(correlated), x=x, num_simulations=4_000)
    assert_exact(found, correlated(GRID).log_prob(x))
    assert "exact weights" in str(found) and counted.rows <= 4_000


def factor(scale):
    return (scale[:, :, None] * (torch.eye(6) + 0.3)).tril()


LAWS = {
    "normal": lambda mean, scale: td.Normal(mean, scale),
    "one scale each": lambda mean, scale: td.Normal(mean, scale * mean),
    "log-normal": lambda mean, scale: td.Independent(td.LogNormal(mean, scale), 1),
    "ar1": lambda mean, scale: NormalAR1(mean, scale, scale / 2 - 0.3),
    "covariance": lambda mean, scale: td.MultivariateNormal(mean, scale_tril=factor(scale)),
    "shared": lambda mean, scale: td.MultivariateNormal(mean, torch.eye(6) + 0.5),
    "student": lambda mean, scale: td.StudentT(4.0, mean, scale),
    "laplace": lambda mean, scale: td.Laplace(mean, scale),
    "gamma": lambda mean, scale: td.Gamma(3.0, mean),
    "poisson": lambda mean, scale: td.Poisson(mean),
    "binomial": lambda mean, scale: td.Binomial(9, logits=mean),
    "bernoulli": lambda mean, scale: td.Bernoulli(logits=mean),
    "negative binomial": lambda mean, scale: td.NegativeBinomial(3.0, logits=mean),
}


@given(st.sampled_from(list(LAWS)), st.integers(1, 3), st.sets(st.integers(0, 5), max_size=3))
def test_residuals_and_scales_hold_all_that_varies_in_a_likelihood(name, trials, gaps):
    torch.manual_seed(trials)
    law = LAWS[name](0.5 + torch.rand(30, 6), 0.5 + torch.rand(30, 1))
    observed = law.sample((trials,))[:, 0]
    observed[0, list(gaps)] = math.nan
    fit = fit_of(law, law.sample(), 30, observed)

    prior = Prior(PRIOR)
    rows = Table.of(prior.draws[:30], fit, fit, 0, torch.Generator())
    rows = Table(**vars(rows) | {"log_likelihood": fit[:, -1], "residuals": fit[:, :-1]})
    parts = compressed(rows, Focus.around(prior.draws.double(), rows, prior.space), 0)
    scores = parts.residuals / parts.log_scales.exp()[:, parts.groups]
    total = parts.remainder[0] - scores.square().sum(1) / 2 - parts.log_scales @ parts.counts
    torch.testing.assert_close(total, fit[:, -1], atol=1e-3, rtol=1e-4)


@given(st.floats(-0.95, 0.95), st.lists(st.booleans(), min_size=1, max_size=9).filter(any))
def test_ar1_is_the_stationary_normal_law_with_its_gaps_integrated_out(correlation, seen):
    seen, steps = torch.tensor(seen), torch.arange(len(seen))
    mean, x = torch.randn(2, 3, len(seen), dtype=torch.float64)
    lags = (steps[:, None] - steps).abs().double()
    covariance = 0.09 * correlation**lags / (1 - correlation**2)
    dense = td.MultivariateNormal(mean[:, seen], covariance[seen][:, seen])
    found = NormalAR1(mean, 0.3, correlation).log_prob(x.where(seen, math.nan))
    torch.testing.assert_close(found, dense.log_prob(x[:, seen]))


def test_ar1_draws_have_its_covariance():
    torch.manual_seed(0)
    n, steps = 20_000, torch.arange(11)
    drawn = NormalAR1(torch.ones(11), 0.6, -0.8).sample((n,))
    exact = (-0.8) ** (steps[:, None] - steps).abs()
    assert (drawn.T.cov() - exact).abs().max() < 4 * (2 / n) ** 0.5
    assert (drawn.mean(0) - 1).abs().max() < 4 / n**0.5


def test_ar1_takes_one_scale_for_each_series():
    mean, scale = torch.zeros(3, 5), torch.tensor([0.1, 0.2, 0.3])
    assert torch.equal(
        NormalAR1(mean, scale, 0).variance, NormalAR1(mean, scale[:, None], 0).variance
    )
    with pytest.raises(ValueError, match="one number for each series"):
        NormalAR1(mean, torch.ones(5), 0.5)
