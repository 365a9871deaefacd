"""Simulations that fail at random, together with every kind of emulator."""

import pytest
import torch
from helpers import PRIOR, X_O, assert_right, noisy, result

from sbi_sabc import SABCWarning, VariationalInfomax
from sbi_sabc.benchmark.raw_problems import RAW_PROBLEMS


def failing(simulator):
    def sometimes_nan(theta):
        x = simulator(theta)
        x[torch.rand(len(x)) < 0.03] = torch.nan
        return x

    return sometimes_nan


def test_failures_beside_a_linear_emulator():
    with pytest.warns(SABCWarning, match="simulations failed"):
        found = result(failing(noisy), PRIOR, X_O, num_simulations=2_000)
    assert_right(found.sample((10_000,)), 0, 0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    "name, emulator",
    [
        ("gaps_in_counts", "emulator of"),
        ("normal_sample", "single items"),
        ("5_trials", "the data"),
        ("contagion", "autoregressive"),
    ],
)
def test_failures_beside_each_network(name, emulator):
    problem = RAW_PROBLEMS[name]
    x = problem.observation(1)
    with pytest.warns(SABCWarning, match="simulations failed"):
        found = result(failing(problem.simulator), problem.prior, x, num_simulations=10_000)
    reference = problem.reference(x)
    assert emulator in found.adjustment
    assert_right(found.sample((10_000,)), reference.mean(0), reference.std(0))


@pytest.mark.long
def test_failures_beside_learned_statistics():
    with pytest.warns(SABCWarning, match="simulations failed"):
        found = result(
            failing(noisy), PRIOR, X_O, statistics=VariationalInfomax(2), num_simulations=4_000
        )
    assert_right(found.sample((10_000,)), 0, 0.1)
