"""Samples, lists, series, images and trials. `benchmark raw` has them at full size."""

import pytest
import torch
from helpers import PRIOR, Counted, assert_moments, assert_right, noisy, result
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import FCEmbedding, PermutationInvariantEmbedding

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


def test_an_image_whose_edges_are_noise_is_no_sample_of_rows():
    problem = RAW_PROBLEMS["large_image"]
    theta = torch.tensor(problem.truth) + 0.003 * torch.randn(300, 3)
    assert find_structure(theta, problem.simulator(theta)).kind == "image"


def test_a_short_series_is_no_sample_of_its_pieces():
    theta, values = 0.6 + 0.01 * torch.randn(1_000, 1), [1.25 * torch.randn(1_000)]
    for _ in range(79):
        values.append(theta[:, 0] * values[-1] + torch.randn(1_000))
    assert find_structure(theta, torch.stack(values, 1)).kind == "series"
    assert find_structure(theta, torch.randn(1_000, 10, 8).cumsum(2)).kind == "sample"


@pytest.mark.parametrize("lag", [2, 3])
def test_a_series_that_skips_its_neighbours_is_no_sample_of_its_pieces(lag):
    theta, shocks = 0.3 + 0.01 * torch.randn(1_000, 1), torch.randn(1_000, 100 + lag)
    assert find_structure(theta, shocks[:, lag:] + theta * shocks[:, :-lag]).kind == "series"


@pytest.mark.parametrize(
    ("course", "kind"),
    [
        (lambda theta, t: 0 * t, "stationary"),
        (lambda theta, t: theta[:, :1] + 0 * t, "stationary"),
        (lambda theta, t: 0.5 * t, "series"),
        (lambda theta, t: 0.1 * theta[:, :1] * (40 * t).sin(), "series"),
        (lambda theta, t: theta[:, :1] * ((t - 0.3).abs() < 0.005), "series"),
        (lambda theta, t: (t > 0.5) * torch.randn(len(theta), len(t)), "series"),
    ],
    ids=["nothing", "a level", "a trend", "a faint wave", "a short pulse", "growing noise"],
)
def test_a_long_series_is_stationary_unless_its_course_tells_something(course, kind):
    theta, noise = PRIOR.sample((500,)), torch.randn(500, 1_201)
    x = noise[:, 1:] + (0.5 + 0.1 * theta[:, 1:]) * noise[:, :-1]
    assert find_structure(theta, x + course(theta, torch.linspace(0, 1, 1_200))).kind == kind


def test_columns_with_their_own_laws_are_no_sample():
    theta = PRIOR.sample((1_000,))
    assert find_structure(theta, noisy(theta @ torch.randn(2, 40))).kind != "sample"


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("cauchy_sample", "single items"),
        ("autoregression", "single steps"),
        ("200_trials", "one at"),
    ],
)
@pytest.mark.long
def test_raw_data_give_the_exact_posterior(name, chosen):
    problem = RAW_PROBLEMS[name]
    x, simulator = problem.observation(1), Counted(problem.simulator)
    budget = problem.budget if problem.trials > 1 else 3_000
    found, exact = result(simulator, problem.prior, x, num_simulations=budget), problem.reference(x)
    if problem.trials > 1:  # the trials multiply the emulator's error, to over 0.3 sds
        assert_moments(found.sample((10_000,)), exact.mean(0), exact.std(0), size=60)
    else:
        assert_right(found.sample((10_000,)), exact.mean(0), exact.std(0))
    assert chosen in str(found) and simulator.rows <= budget


@pytest.mark.long
def test_too_many_trials_name_the_budget_that_would_do():
    with pytest.warns(SABCWarning, match="error is large.*About 7,900 simulations"):
        result(x=noisy(torch.zeros(500, 2)), num_simulations=2_000)


def test_trials_with_gaps():
    x = noisy(torch.zeros(12, 2))
    x[:8, 1] = x[11] = torch.nan
    found = result(x=x)
    assert_right(found.sample((10_000,)), x.nanmean(0), [0.1 / 11**0.5, 0.1 / 3**0.5])
    assert "10 values of x were left out" in str(found)


@pytest.mark.parametrize("has_embedding", [False, True])
@pytest.mark.long
def test_sbis_padding_for_a_varying_number_of_trials(has_embedding):
    theta = PRIOR.sample((2_000,))
    x = noisy(theta[:, None].expand(-1, 10, -1))
    x[torch.arange(10) >= torch.randint(1, 11, (2_000, 1))] = torch.nan
    embedding = PermutationInvariantEmbedding(FCEmbedding(2, 8), 8, "mean")
    builder = posterior_nn("mdn", embedding_net=embedding) if has_embedding else None
    inference = SABC(PRIOR, builder, seed=0, show_progress_bars=False)
    inference.append_simulations(theta, x, exclude_invalid_x=False)
    for count in (1, 9):
        x_o = torch.full((1, 10, 2), torch.nan)
        x_o[0, :count] = noisy(torch.zeros(count, 2))
        own, size = inference.sample((10_000,), x_o), 10 if has_embedding else 150
        assert_moments(own, x_o[0].nanmean(0), 0.1 / count**0.5, size)
