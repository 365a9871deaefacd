"""The error that a posterior states, against the error that it has."""

import pickle
import re

import pytest
import torch
from helpers import PRIOR, X_O, Counted, noisy, result, sabc
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td

from sbi_sabc import SABC, Result, SABCWarning
from sbi_sabc.checks.residuals import one_step_residuals
from sbi_sabc.thresholds import HALVES_FACTOR
from sbi_sabc.uncertainty.halves import in_halves
from sbi_sabc.uncertainty.members import MemberPosteriors


def test_the_halves_are_balanced_and_each_lacks_its_own_fold():
    halves = in_halves(torch.arange(10)).int()
    assert torch.equal(halves @ halves.T, 2 + 3 * torch.eye(6).int())
    assert (halves.sum(0) == 3).all() and not halves.diagonal().any()


@given(st.integers(0, 10**6), st.floats(0.05, 0.35))  # larger shifts are capped, and warn
def test_the_members_mean_posterior_is_wider_by_their_spread(seed, spread):
    shifts = spread * torch.randn(6, 1, generator=torch.Generator().manual_seed(seed)).double()
    shifts, grid = shifts - shifts.mean(), torch.linspace(-8, 8, 2_001).double()
    log_densities = -(grid - shifts).square() / 2 + 100 * shifts  # each with a constant of its own
    weights = log_densities.mean(0).softmax(0)
    mixed = weights * MemberPosteriors.of(log_densities, weights).ratios(log_densities).mean(0)
    assert float(mixed @ grid.square()) == pytest.approx(1 + float(shifts.square().mean()), 0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sbi_sabc.SABCWarning")
def test_stated_errors_are_as_large_as_true_ones():
    """Thirty tables of a linear model, whose emulator has no error but that of its rows."""
    true, stated = [], []
    for seed in range(30):
        theta, inference = PRIOR.sample((100,)), SABC(PRIOR, seed=seed, show_progress_bars=False)
        inference.append_simulations(theta, noisy(theta))
        summary = inference.build_posterior().result([1.0, -1.0]).summary()
        true += (summary["mean"] - [1, -1]).tolist()
        stated += (summary["error"] / HALVES_FACTOR).tolist()
    # The ratio of their mean squares has the F law, with five degrees of freedom in each error.
    ratio = float(torch.tensor(true).square().mean() / torch.tensor(stated).square().mean())
    low, high = stats.f(60, 300).interval(0.999)
    assert low < ratio < high


HALVING = r"About [\d,]+ simulations would halve that\."
AT_THE_FLOOR = r"That is about as exact as a fitted density gets\."


@pytest.mark.parametrize(
    "simulator, options, forecast",
    [
        (noisy, {"num_simulations": 1_000}, HALVING),
        (noisy, {"adjust": False, "num_simulations": 20_000}, HALVING),
        (lambda theta: td.Normal(theta, 0.1), {"num_simulations": 8_000}, AT_THE_FLOOR),
    ],
    ids=["emulator", "abc", "exact"],
)
def test_every_kind_of_answer_states_an_error_that_covers_its_own(simulator, options, forecast):
    found = result(simulator, **options)
    summary = found.summary()
    assert list(summary) == "mean sd 2.5% 50% 97.5% contraction error sd_error".split()
    assert (summary["mean"].abs() < 4 * summary["error"]).all()
    assert ((summary["sd"] - 0.1).abs() < 4 * summary["sd_error"]).all()
    assert (summary["error"] < 0.025).all() and not found.warnings
    assert summary["contraction"].to_numpy() == pytest.approx(1 - 0.1**2 / (4 / 3), abs=0.004)
    assert re.fullmatch(
        r"Means are good to ±0\.\d\d posterior sds and widths to ±\d+%\. " + forecast,
        found.verdict,
    )
    found.save("run.sabc")
    assert Result.load("run.sabc").summary().equals(summary)


def test_the_papers_algorithm_states_none():
    assert result(refine=False, num_simulations=2_000).summary()["error"].isna().all()
    with pytest.raises(ValueError, match="precision= needs refine=True"):
        sabc(refine=False, precision=0.1)
    with pytest.raises(ValueError, match="precision must be at least"):
        sabc(precision=0.001)
    with pytest.raises(ValueError, match="precision= needs new simulations"):
        SABC(PRIOR, precision=0.1)


def test_the_report_gives_each_modes_mass_with_its_error():
    prior = td.Normal(torch.tensor([0.3]), 1.0)
    found = result(lambda t: noisy(t.abs()), prior, [1.0], num_simulations=2_000)
    rows = re.findall(r"mode \d +(\S+) +(\S+) +(\S+)", str(found))
    (mass, error, place), (other_mass, _, other_place) = ([float(v) for v in row] for row in rows)
    assert place > 0 > other_place and mass + other_mass == pytest.approx(1, abs=0.002)
    assert abs(mass - float(torch.tensor(0.6 / 1.01).sigmoid())) < 4 * error < 0.15
    assert "mode 1" not in str(result(num_simulations=500))


@pytest.mark.long
def test_a_run_ends_at_its_precision_and_can_be_extended_to_another():
    simulator = Counted()
    posterior = sabc(simulator, num_simulations=60_000, precision=0.2).build_posterior()
    first = posterior.result(X_O)
    assert simulator.rows <= 2_000 and not first.warnings
    assert pickle.loads(pickle.dumps(posterior)).result(X_O).num_simulations == simulator.rows
    second = posterior.extend(60_000, X_O, precision=0.018)
    summary = second.summary()
    assert (summary["error"] < 0.0185 * summary["sd"]).all() and not second.warnings
    assert first.num_simulations < second.num_simulations == simulator.rows < 50_000


def test_a_run_that_reaches_its_cap_says_how_far_it_got():
    posterior = sabc(
        simulator := Counted(), num_simulations=3_000, precision=0.015
    ).build_posterior()
    with pytest.warns(SABCWarning, match="short of precision=0.015.*Means are good to"):
        posterior.result(X_O)
    posterior.result(X_O)
    assert 2_900 < simulator.rows <= 3_000


def series(count, memory=0.9):
    values = [torch.randn(count) / (1 - memory**2) ** 0.5]
    for _ in range(199):
        values.append(memory * values[-1] + torch.randn(count))
    return torch.stack(values, 1)


def test_residuals_name_what_fails():
    simulated = series(100)
    jolted = series(1)[0]
    jolted[100:] += 9 * 0.9 ** torch.arange(100)  # one wild step, to a value that is plausible
    assert one_step_residuals(simulated, jolted).failures == ["tails"]
    assert one_step_residuals(simulated, series(1, 0.0)[0]).failures == ["memory"]
    assert "mean" in one_step_residuals(simulated, series(1)[0] + 8).failures


def test_a_jolt_shows_in_a_series_that_is_positive_only_in_part():
    torch.manual_seed(0)
    rows = torch.randn(201, 400)
    rows[0, 100] += 12
    rows[:, 200:] -= rows[:, 200:].amin(0) - 1e-5
    assert "tails" in one_step_residuals(rows[1:], rows[0]).failures


def test_residuals_of_a_model_that_fits_seldom_fail():
    for noise in (td.Normal(0.0, 1.0), td.StudentT(3.0), td.Poisson(0.3)):
        data = [noise.sample((51, 60)).cumsum(1) for _ in range(100)]
        alarms = sum(bool(one_step_residuals(rows[1:], rows[0]).failures) for rows in data)
        assert alarms <= 3  # at a rate of 0.5%, more have a chance of 0.2%


@pytest.mark.long
def test_reading_a_result_trains_nothing(monkeypatch):
    def curved(theta):
        return noisy(theta.repeat(1, 4).tanh())

    found = result(curved, x=torch.zeros(8), num_simulations=1_000)
    monkeypatch.setattr("sbi_sabc.emulation.emulator.TrainingSet.learn", None)
    assert "against an emulator's draws" in str(found) and found.energies.shape[1] == 8


def test_only_a_mode_that_most_members_miss_counts_as_a_bias():
    points = torch.cat([torch.randn(1_000, 1), torch.full((6, 1), 5.0)]).double()
    log_densities = torch.zeros(6, len(points)).double()

    def bias():
        weights = log_densities.mean(0).softmax(0)
        members = MemberPosteriors.of(log_densities, weights)
        return members.bias_from_clipping(log_densities, weights, points)

    # Each member has a narrow mode at a draw of its own, with a third of its mass.
    log_densities[:, -6:] = (torch.eye(6) * 500).log().clamp_min(-20)
    assert bias() == pytest.approx(5 / 3, rel=0.1)
    log_densities[1:, -6:] = -20
    assert bias() < 0.01
