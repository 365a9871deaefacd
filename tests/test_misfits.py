"""Observations that the model cannot have made: their energies, and posteriors without them."""

import warnings

import pytest
import torch
from helpers import PRIOR, assert_moments, assert_right, noisy, result
from torch import distributions as td

from sbi_sabc import SABC, Result, SABCWarning
from sbi_sabc.benchmark import misfits

TIMES = torch.linspace(0, 1, 20)
WIDE = td.Uniform(-3 * torch.ones(2), 3 * torch.ones(2))


def line(theta, times=TIMES):
    return theta[:, :1] + theta[:, 1:] * times + 0.3 * torch.randn(len(theta), len(times))


def least_squares(x, kept):
    design = torch.stack([torch.ones(20), TIMES], 1)[kept]
    covariance = (design.T @ design).inverse()
    return covariance @ design.T @ x[kept], 0.3 * covariance.diagonal().sqrt()


def with_outliers():
    torch.manual_seed(1)
    x = line(torch.tensor([[1.0, -0.5]]))[0]
    x[[3, 17]] += torch.tensor([4.0, 9.0])
    return x, ~torch.isin(torch.arange(20), torch.tensor([3, 17]))


def test_outliers_are_named_left_out_and_trail_in_energy():
    x, kept = with_outliers()
    with pytest.warns(SABCWarning, match=r"cannot match x\[3\], x\[17\].*given the rest"):
        found = result(line, WIDE, x, num_simulations=4_000)
    assert found.left_out == ["x[3]", "x[17]"]
    mean, sd = least_squares(x, kept)
    assert_moments(found.sample((10_000,)), mean, sd, size=200)
    assert ((found.with_all_data.sample((2_000,)).mean(0) - mean).abs() > sd).any()
    assert found.statistic_names == [f"x[{i}]" for i in range(20)]
    energies = found.energies.mean(0)
    assert energies[~kept].min() > 2 * energies[kept].median()
    assert "against an emulator's draws" in str(found)
    found.save("run.sabc")
    assert str(Result.load("run.sabc")) == str(found)


def test_outliers_are_left_out_without_a_simulator():
    (x, kept), theta = with_outliers(), WIDE.sample((3_000,))
    inference = SABC(WIDE, seed=0, show_progress_bars=False).append_simulations(theta, line(theta))
    with pytest.warns(SABCWarning, match=r"cannot match x\[3\], x\[17\]"):
        assert_right(inference.sample((10_000,), x), *least_squares(x, kept))


@pytest.mark.long
def test_a_batch_leaves_out_what_one_observation_does():
    (x, kept), theta = with_outliers(), WIDE.sample((3_000,))
    inference = SABC(WIDE, seed=0, show_progress_bars=False).append_simulations(theta, line(theta))
    batch = torch.stack([line(torch.zeros(1, 2))[0], x])
    with pytest.warns(SABCWarning, match="1 of 2 observations"):
        draws = inference.build_posterior().sample_batched((4_000,), batch)
    assert_right(draws[:, 1], *least_squares(x, kept))


def test_a_variance_that_is_too_large_is_left_out():
    def moments(theta):
        draws = theta + torch.randn(len(theta), 100)
        return torch.stack([draws.mean(1), draws.var(1)], 1)

    options = {"num_simulations": 3_000, "statistic_names": ["mean", "variance"]}
    with pytest.warns(SABCWarning, match="cannot match variance"):
        found = result(moments, td.Normal(0.0, 10.0), [1.0, 2.0], **options)
    assert_moments(found.sample((10_000,)), 1, 0.1, size=200)


def test_a_wild_trial_is_left_out():
    x = noisy(torch.zeros(12, 2))
    x[5, 1] = 3
    with pytest.warns(SABCWarning, match="cannot match trial 5"):
        found = result(x=x, num_simulations=3_000)
    assert_right(found.sample((10_000,)), x[torch.arange(12) != 5].mean(0), 0.1 / 11**0.5)


def test_noise_that_is_too_wide_warns_and_nothing_is_left_out():
    times, scores = torch.linspace(0, 1, 40), torch.special.ndtri((torch.arange(40) + 0.5) / 40)
    x = 1 - times / 2 + 1.7 * 0.3 * scores[torch.randperm(40)]
    with pytest.warns(SABCWarning, match="does not fit.*Nothing was left out"):
        found = result(lambda theta: line(theta, times), WIDE, x, num_simulations=5_000)
    assert not found.left_out and found.with_all_data is found


@pytest.mark.long
def test_heavy_tails_of_the_model_are_no_outliers():
    x = torch.tensor([[0.1, 0.0], [-0.2, 0.1], [0.0, -0.1], [8.0, 0.2], [0.1, 0.0], [0.0, -0.3]])
    with warnings.catch_warnings(action="ignore", category=SABCWarning):
        found = result(lambda t: td.Cauchy(t, 0.1).sample(), x=x, num_simulations=3_000)
    assert not found.left_out


def test_the_papers_algorithm_runs_from_appended_simulations():
    theta, options = PRIOR.sample((1_000,)), {"refine": False, "num_simulations": 100_000}
    inference = SABC(PRIOR, seed=0, show_progress_bars=False, **options)
    found = inference.append_simulations(theta, noisy(theta)).build_posterior().result([0.5, 0])
    assert found.num_simulations == 0 and found.history.energies[-1].max() < 0.05
    assert_right(found.particles, [0.5, 0])


def test_under_many_outliers_the_annealing_answers():
    (x, kept), wild = with_outliers(), [1, 6, 9, 12, 14]
    x[wild], kept[wild] = x[wild] + 4, False
    with pytest.warns(SABCWarning, match="Nothing was left out"):
        found = result(line, WIDE, x, num_simulations=3_000)
    mean, sd = least_squares(x, kept)
    assert ((found.sample((2_000,)).mean(0) - mean).abs() < 2 * sd).all()
    assert "annealing's particles" in str(found)


@pytest.mark.long
def test_a_value_that_a_wild_one_had_pulled_off_comes_back():
    """The negative minimum first pulls the shape to where the variance looks the wilder."""
    row = misfits._run("contaminated", 2, None)[0]
    assert row["left_out"] == "x[2]" and row["covers"]


def test_a_line_that_outliers_pull_flat_is_not_taken_for_a_sample():
    times = torch.linspace(0, 1, 20)

    def line(theta):
        return theta[:, :1] + theta[:, 1:] * times + 0.3 * torch.randn(len(theta), 20)

    torch.manual_seed(0)
    x = line(torch.tensor([[1.0, -0.5]]))[0]
    x[[3, 17]] += torch.tensor([4.0, 9.0])
    prior = torch.distributions.Uniform(-3 * torch.ones(2), 3 * torch.ones(2))
    with pytest.warns(SABCWarning, match="does not fit"):
        found = result(line, prior, x, num_simulations=5_000)
    assert sorted(found.left_out) == ["x[17]", "x[3]"]
    assert "exchangeable" not in str(found)
