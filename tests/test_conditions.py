"""Conditions reach the simulator and the emulator as they were given."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import PRIOR, assert_right, sabc

from sbi_sabc import SABC
from sbi_sabc.problem.conditions import UnderConditions, joined

EPOCH = 2_460_000.0  # float32 holds such a Julian date only to a quarter of a day
DATES = EPOCH + torch.linspace(0, 0.2, 12, dtype=torch.float64)


def line(theta, dates):
    time = 10 * (dates - EPOCH) - 1
    return theta[:, 0] + theta[:, 1] * time + 0.5 * torch.randn(len(time))


def exact(x, dates):
    """Return the mean and the sd of the posterior of `line`, given the finite values of x."""
    design = torch.stack([dates**0, 10 * (dates - EPOCH) - 1], 1)[x.isfinite()]
    covariance = (design.T @ design).inverse()
    return covariance @ design.T @ x[x.isfinite()], 0.5 * covariance.diagonal().sqrt()


@pytest.fixture
def x():
    torch.manual_seed(0)
    values = line(torch.tensor([[0.5, -0.8]]), DATES)
    values[3] = torch.nan
    return values


@pytest.mark.long
def test_julian_dates_and_a_missing_trial(x):
    found = sabc(line, num_simulations=10_000).build_posterior().result(x, conditions=DATES)
    assert_right(found.sample((10_000,)), *exact(x, DATES))
    assert "1 values of x were left out" in str(found)


@pytest.mark.long
def test_julian_dates_in_appended_rows_and_an_observation_in_another_order(x):
    theta, dates = PRIOR.sample((8_000,)), EPOCH + 0.2 * torch.rand(8_000, dtype=torch.float64)
    inference = SABC(PRIOR, seed=0, show_progress_bars=False)
    inference.append_simulations(theta, line(theta, dates), conditions=dates)
    nights = [f"night {i}" for i in range(12)]
    observed, known = (pd.Series(values.numpy(), nights) for values in (x, DATES))
    known["night 3"] = np.nan
    assert_right(inference.sample((10_000,), observed, conditions=known[::-1]), *exact(x, DATES))


@pytest.mark.parametrize("theta", [torch.zeros(5, 2), np.zeros((5, 2), "float32"), torch.zeros(2)])
@pytest.mark.parametrize("hold", [pd.DataFrame, dict])
def test_each_column_keeps_its_dtype(theta, hold):
    columns = {
        "date": np.array([EPOCH + 0.001]),
        "subject": np.array([2**40 + 1]),
        "is_cued": np.array([True]),
        "dose": np.array([0.1], "float32"),
    }
    seen = {}

    def simulator(theta, conditions):
        seen.update(conditions)
        return theta[..., 0]

    UnderConditions(simulator, joined([0.0], hold(columns), None))(theta)
    for name, column in columns.items():
        assert type(seen[name]) is type(theta) and seen[name].shape == theta.shape[:-1]
        assert np.asarray(seen[name]).dtype == column.dtype
        assert (np.asarray(seen[name]) == column).all()


@pytest.mark.parametrize("conditions", [[1, 1], torch.tensor([1, 1]), pd.Series([1, 1])])
def test_integers_can_index(conditions):
    def simulator(rng, theta, group):
        return theta[torch.arange(len(theta)), group]

    simulate = UnderConditions(simulator, joined([0.0, 0.0], conditions, None))
    assert simulate(torch.tensor([[3.0, 4.0]])).tolist() == [[1, 4]]


def test_a_list_of_integers_and_fractions_is_not_rounded():
    trials = joined([0.0, 0.0], [{"dose": 1}, {"dose": 1.5}], None)
    simulate = UnderConditions(lambda theta, conditions: conditions["dose"], trials)
    assert set(simulate(torch.zeros(50, 2))[:, 1].tolist()) == {1, 1.5}


def test_a_batch_of_observations_is_paired_with_its_conditions():
    x = pd.DataFrame([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]], [10, 20], [7, 8, 9])
    runs = sabc().build_posterior()._runs
    for trials in runs.batch_with_conditions(x, x.iloc[::-1, ::-1]):
        assert torch.equal(trials.values[:, 0], trials.values[:, 1])
    assert runs.batch_with_conditions(x, x.iloc[0, ::-1])[1].values[0].tolist() == [1, 4]


def test_conditions_that_cannot_be_used_are_refused():
    with pytest.raises(ValueError, match=r"beyond 2\*\*53"):
        joined([0.0], [2**60 + 1], None)
    with pytest.raises(ValueError, match="finite"):
        joined([0.0, 1.0], [0.0, np.nan], None)


@pytest.mark.long
def test_a_trial_that_lacks_one_of_its_values():
    def simulator(theta, shift):
        return theta + shift[:, None] + 0.2 * torch.randn_like(theta)

    shifts = torch.tensor([0.0, 0.5, 1.0, 1.5])
    x = shifts[:, None].repeat(1, 2)
    x[1, 0] = x[2, 0] = x[3] = torch.nan
    samples = sabc(simulator, num_simulations=3_000).sample((10_000,), x, conditions=shifts)
    assert_right(samples, sd=[0.2, 0.2 / 3**0.5])
