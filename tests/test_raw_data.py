"""Samples, lists, series, images and trials. `benchmark raw` has them at full size."""

import pytest
import torch
from helpers import PRIOR, Counted, assert_moments, noisy, result

from sbi_sabc import SABC, SABCWarning
from sbi_sabc.benchmark.raw_problems import RAW_PROBLEMS
from sbi_sabc.statistics.structure import find_structure


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("normal_sample", "sample"),
        ("zero_inflated", "sample"),
        ("events", "list"),
        ("autoregression", "series"),
        ("blob", "image"),
    ],
)
def test_the_structure_shows_in_the_simulations(name, kind):
    problem = RAW_PROBLEMS[name]
    theta = problem.prior.sample((1_000,))
    assert find_structure(theta, problem.simulator(theta)).kind == kind


def test_columns_with_their_own_laws_are_no_sample():
    theta = PRIOR.sample((1_000,))
    assert find_structure(theta, noisy(theta @ torch.randn(2, 40))).kind != "sample"


@pytest.mark.parametrize(
    ("name", "chosen"),
    [("cauchy_sample", "single items"), ("autoregression", "series"), ("decisions", "one at a")],
)
def test_raw_data_give_the_exact_posterior(name, chosen):
    problem = RAW_PROBLEMS[name]
    x, simulator = problem.observation(1), Counted(problem.simulator)
    budget = problem.budget // 2
    found, exact = result(simulator, problem.prior, x, num_simulations=budget), problem.reference(x)
    assert_moments(found.sample((10_000,)), exact.mean(0), exact.std(0), size=100)
    assert chosen in str(found) and simulator.rows <= budget


def test_too_many_trials_name_the_budget_that_would_do():
    with pytest.warns(SABCWarning, match="500 trials need about 50,000 simulations"):
        result(x=noisy(torch.zeros(500, 2)), num_simulations=2_000)


def test_trials_with_gaps():
    x = noisy(torch.zeros(12, 2))
    x[:8, 1] = x[11] = torch.nan
    found = result(x=x)
    assert_moments(found.sample((10_000,)), x.nanmean(0), [0.1 / 11**0.5, 0.1 / 3**0.5], size=150)
    assert "10 values of x were left out" in str(found)


def test_sbis_padding_for_a_varying_number_of_trials():
    theta = PRIOR.sample((2_000,))
    x = noisy(theta[:, None].expand(-1, 10, -1))
    x[torch.arange(10) >= torch.randint(1, 11, (2_000, 1))] = torch.nan
    inference = SABC(PRIOR, seed=0).append_simulations(theta, x, exclude_invalid_x=False)
    for count in (1, 9):
        x_o = torch.full((1, 10, 2), torch.nan)
        x_o[0, :count] = noisy(torch.zeros(count, 2))
        own = inference.sample((10_000,), x_o)
        assert_moments(own, x_o[0].nanmean(0), 0.1 / count**0.5, size=150)
