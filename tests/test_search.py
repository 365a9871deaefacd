"""The search on ranks, and runs from priors far wider than the posterior."""

import pytest
import torch
from helpers import Counted, assert_right, result
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as td

from sbi_sabc import SABCWarning
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.emulation.wild_steps import is_dropped, without_wild_steps
from sbi_sabc.statistics.ranked import predictions
from sbi_sabc.statistics.structure import Structure


def vague(count, sd):
    return td.Independent(td.Normal(torch.zeros(count), sd), 1)


def test_a_posterior_a_million_times_narrower_than_its_prior_is_found():
    def simulator(theta):
        return theta.sign() * theta.abs() ** 1.5 + 0.01 * torch.randn_like(theta)

    counted = Counted(simulator)
    found = result(counted, vague(3, 1e4), torch.ones(3), num_simulations=8_000)
    assert_right(found.sample((10_000,)), 1.0, 0.01 / 1.5)
    assert counted.rows <= 8_000
    assert not found.warnings


def test_the_search_keeps_two_distant_modes():
    def simulator(theta):
        return theta.abs() + 0.05 * torch.randn_like(theta)

    draws = result(simulator, vague(1, 30.0), torch.tensor([20.0])).sample((10_000,))
    assert abs((draws > 0).float().mean() - 0.5) < 0.1
    assert_right(draws.abs(), 20.0, 0.05)


def test_failures_at_random_do_not_mislead_the_search():
    def simulator(theta):
        x = theta + 0.1 * torch.randn_like(theta)
        return x.where(torch.rand(len(theta), 1) < 0.2, torch.nan)

    with pytest.warns(SABCWarning, match="simulations failed"):
        found = result(simulator, vague(2, 100.0), num_simulations=10_000)
    assert_right(found.sample((10_000,)))


def autoregression(theta, length=120):
    values = [torch.zeros(len(theta)), torch.zeros(len(theta))]
    for _ in range(length):
        mean = theta[:, 0] * values[-1] + theta[:, 1] * values[-2]
        values.append(mean + torch.randn(len(theta)))
    return torch.stack(values[2:], 1)


@pytest.mark.long
def test_a_prior_under_which_every_series_overflows_is_searched():
    torch.manual_seed(0)
    prior = vague(2, 300.0)
    assert not autoregression(prior.sample((1_000,))).isfinite().all(1).any()
    x = autoregression(torch.tensor([[0.6, 0.2]]))[0]
    lagged = torch.cat([torch.zeros(2), x]).unfold(0, 2, 1)[:-1].flip(1)
    covariance = (lagged.T @ lagged).inverse()
    found = result(autoregression, prior, x, num_simulations=10_000)
    assert_right(found.sample((10_000,)), covariance @ lagged.T @ x, covariance.diag().sqrt())
    assert not found.warnings


def test_a_simulator_that_overflows_wherever_it_is_asked_is_refused():
    def simulator(theta):
        return (torch.rand(len(theta), 1) + 1) * 10.0 ** (3 * torch.arange(20.0))

    with pytest.raises(ValueError, match="Narrow the prior"):
        result(simulator, x=torch.ones(20), num_simulations=1_000)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1_000), st.floats(1, 30))
def test_the_statistics_depend_only_on_the_order_within_each_column(seed, stretch):
    generator = torch.Generator().manual_seed(seed)
    theta = torch.randn(80, 2, generator=generator, dtype=torch.float64)
    data = theta.repeat(1, 4) + torch.randn(80, 8, generator=generator, dtype=torch.float64)
    plain, stretched = (
        predictions(Structure(), values[1:], values[:1], theta[1:], 2)
        for values in (data, (stretch * data).sinh())
    )
    assert torch.allclose(plain.simulated, stretched.simulated)
    assert torch.allclose(plain.observed, stretched.observed)


def test_the_statistics_of_pure_noise_do_not_predict_their_own_parameters():
    generator = torch.Generator().manual_seed(0)
    theta, data = torch.randn(301, 41, generator=generator).double().tensor_split([1], 1)
    found = predictions(Structure(), data[1:], data[:1], theta[1:], 1)
    # A regression that had seen each row would reach a correlation of about 0.3.
    assert torch.corrcoef(torch.cat([found.simulated, theta[1:]], 1).T)[0, 1] < 3 / 300**0.5


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-12, 12), min_size=2, max_size=12), st.floats(-12, 12), st.data())
def test_whether_a_step_is_dropped_depends_only_on_the_values_before_it(series, other, data):
    step = data.draw(st.integers(0, len(series) - 1))
    changed = [*series[:step], *[other] * (len(series) - step)]
    values = torch.tensor([series, changed])[:, None, None]
    dropped = is_dropped(without_wild_steps(values, torch.zeros(1, len(series))))[:, 0]
    assert dropped[0, step] == dropped[1, step]
    assert dropped[0, step] == any(abs(value) > 3 for value in values[0, 0, 0, :step])


@given(st.lists(st.integers(0, 3), min_size=1, max_size=12), st.integers(1, 3))
def test_merging_keeps_a_mixtures_density_and_each_component_once(chosen, dimensions):
    means = torch.randn(4, dimensions).double()[chosen]
    covariances = torch.eye(dimensions).double() * (1 + torch.tensor(chosen)[:, None, None] % 2)
    mixture = Mixture(torch.rand(len(chosen)).double().softmax(0), means, covariances)
    merged, points = mixture.merged(), torch.randn(20, dimensions).double()
    assert len(merged.weights) == len(set(chosen))
    assert torch.allclose(merged.log_prob(points), mixture.log_prob(points))
