"""The emulator on awkward noise, the choice among models, and the verdict."""

import warnings

import pytest
import torch
from helpers import PRIOR, X_O, assert_moments, assert_right, draws, exact_moments, noisy, result
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as td

from sbi_sabc import SABCWarning
from sbi_sabc.sampling.particles import temper
from sbi_sabc.simulation.table import PRIOR as FROM_PRIOR
from sbi_sabc.simulation.table import Table
from sbi_sabc.tasks.problems import get_problem

CORRELATED = torch.tensor([[0.04, 0.038], [0.038, 0.04]])
LAWS = {
    "positive": (lambda t: td.Gamma(30.0, 30 / t.exp()), [1.0, 3.0]),
    "counts": (lambda t: td.Poisson((t + 2).exp()), [0.0, 20.0]),
    "binary": (lambda t: td.Bernoulli(logits=2 * t), [1.0, 0.0]),
    "heavy tails": (lambda t: td.StudentT(2.0, t, 0.1), [0.0, 1.0]),
    "correlated": (lambda t: td.MultivariateNormal(t, CORRELATED), [0.0, 1.0]),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LAWS)
def test_every_kind_of_column_gives_the_exact_posterior(name):
    law, x, theta = LAWS[name][0], torch.tensor(LAWS[name][1]), PRIOR.sample((500_000,))
    found = result(lambda t: law(t).sample(), x=x, num_simulations=5_000)
    exact = exact_moments(theta, law(theta).log_prob(x).reshape(len(theta), -1).sum(1))
    assert_right(found.sample((10_000,)), *exact)
    assert not found.warnings


def test_columns_of_noise_are_left_out():
    def simulator(theta):
        return torch.cat([noisy(theta), td.Cauchy(0, 1).sample((len(theta), 30))], 1)

    found = result(simulator, x=simulator(X_O[None])[0] * (torch.arange(32) > 1))
    assert_moments(found.sample((10_000,)))
    assert "2 of 32 columns" in found.adjustment


@pytest.mark.long
def test_a_region_of_failures_stays_empty():
    with pytest.warns(SABCWarning, match="failed"):
        own = draws(lambda t: noisy(t).masked_fill(t[:, :1] > t[:, 1:], torch.nan))
    assert (own[:, 0] > own[:, 1]).float().mean() < 0.005
    assert_moments(own, [-0.0564, 0.0564], 0.0826, size=250)


def test_an_observation_far_in_the_priors_tail():
    own = draws(lambda t: t + 0.5 * torch.randn_like(t), td.Normal(0.0, 1.0), 6.0)
    assert_moments(own, 4.8, 0.2**0.5)


@pytest.mark.long
def test_a_narrow_posterior_in_a_wide_prior():
    own = draws(lambda t: t + t**3 + 1e-3 * torch.randn_like(t), x=torch.tensor([2.0, 0]))
    assert_right(own, [1, 0], [2.5e-4, 1e-3])


def test_300_simulations_are_of_use():
    found = result(num_simulations=300)
    assert_right(found.sample((10_000,)))
    assert not found.warnings


@pytest.mark.long
def test_a_hard_problem_on_few_simulations_warns_at_the_users_line():
    problem = get_problem("slcp_among_noise")
    with pytest.warns(SABCWarning, match="probably too wide or unsettled") as notices:
        found = result(problem.task.simulator, problem.task.prior, problem.x, num_simulations=500)
    assert notices[0].filename.endswith("helpers.py")
    assert str(found).startswith(f"SABC result: {found.verdict}") and "NOT FINE" in str(found)


@pytest.mark.long
def test_a_corrupted_statistic_warns_and_is_left_out():
    x = torch.tensor([0, 0, 0, 0, 0, 1.0])
    with pytest.warns(SABCWarning, match=r"model does not fit.*x\[5\]"):
        found = result(lambda t: noisy(t.repeat(1, 3)), x=x)
    assert found.left_out in (["x[5]"], ["x[4]", "x[5]"])  # the data are also three pairs
    assert_moments(found.sample((10_000,))[:, 1], sd=0.1 / 2**0.5)


@pytest.mark.long
def test_a_wrong_noise_model_warns():
    times = torch.linspace(0, 1, 30)

    def simulator(theta):
        return theta[:, :1] + theta[:, 1:] * times + 0.2 * torch.randn(len(theta), 1)

    with pytest.warns(SABCWarning, match="model does not fit"):
        found = result(simulator, x=0.1 * torch.randn(30), num_simulations=3_000)
    assert found.adjustment.startswith("none") and not found.left_out


def test_plain_abc_warns_of_a_wide_tolerance_and_of_poor_weights():
    def repeated(theta):
        return noisy(theta.repeat(1, 50))

    options = {"statistics": "identity", "adjust": False}
    with pytest.warns(SABCWarning, match="tolerance still blurs"):
        result(repeated, x=0.1 * torch.randn(100), **options)
    with pytest.warns(SABCWarning, match="importance weights are poor"):
        result(num_simulations=300, **options)
    with warnings.catch_warnings(action="error", category=SABCWarning):
        assert_moments(draws(num_simulations=30_000, **options))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.floats(0.1, 0.9))
def test_tempering_finds_the_modes_masses_and_their_sum(seed, share):
    generator = torch.Generator().manual_seed(seed)
    modes = td.Normal(torch.tensor([-3.0, 3]).double(), torch.tensor([0.05, 0.3]).double())
    weights = torch.tensor([share, 1 - share]).log() + 2

    particles = temper(
        4 * torch.randn(1, 20_000, 1, generator=generator).double(),
        lambda y, which: td.Normal(0.0, 4.0).log_prob(y[..., 0]),
        lambda y, which: (modes.log_prob(y) + weights).logsumexp(2),
        4_000,
        3,
        generator,
    )
    assert float((particles.points < 0).float().mean()) == pytest.approx(share, abs=0.07)
    assert float(particles.log_mass) == pytest.approx(2, abs=0.2)


@given(st.integers(0, 10**6), st.integers(500, 2_000))
def test_thinning_by_the_data_leaves_a_fair_sample(seed, size):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(10_000, 1, generator=generator)
    table = Table.of(x, x, x[:, :0], FROM_PRIOR, generator).thinned(size, (x[:, 0] > 1).double())
    fair = table.fair(len(table)).data
    assert abs(len(fair) - size) < 4 * size**0.5 and abs(fair.mean()) < 4 / size**0.5
    assert (table.data > 1).sum() == (x > 1).sum()
    assert float((1 / table.chance).sum()) == pytest.approx(10_000, rel=4 / size**0.5)


@pytest.mark.long
def test_a_rare_branch_of_the_noise_gives_its_mode_the_right_mass():
    slopes, odds = torch.tensor([[1.0, 2], [-1, -2], [2, -1]]), torch.tensor([0.1, 0.6, 0.3])
    sds = torch.tensor([0.6, 0.2, 0.3])

    def simulator(theta):
        branch = torch.multinomial(odds, len(theta), True)
        return theta * slopes[branch] + sds[branch, None] * torch.randn(len(theta), 2)

    # The first two branches explain (5, 10), with the masses odds / sd.
    prior = td.Uniform(-8.0, 8.0)
    own = result(simulator, prior, [5.0, 10], num_simulations=5_000).sample((20_000,))
    assert float((own > 0).float().mean()) == pytest.approx(1 / 19, abs=0.015)
    assert float((own[own > 0] - 5).abs().median()) == pytest.approx(0.674 * 0.6 / 5**0.5, rel=0.25)
