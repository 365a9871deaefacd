"""Observed values to which a model gives probability zero are named, and no others."""

import pytest
import torch
from helpers import sabc
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as td

from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.stages.impossible import impossible_values

SHARE = td.Uniform(0.1 * torch.ones(1), 0.9)


def named(simulator, x):
    """What 1,000 simulations from the prior say of x: a pair of values, or trials of such."""
    setup = sabc(lambda theta: simulator(theta.expand(-1, 2)), SHARE).build_posterior()._runs.setup
    setup.simulator.begin_run()
    has_law = isinstance(simulator(torch.ones(1, 2) / 2), td.Distribution)
    observation = Observation.of(torch.as_tensor(x), [2], True)
    problem = Problem(setup, observation, Convention(False, "batch", [2], has_law=has_law), 0)
    table = problem.simulate(setup.prior.draws[:1_000], 0, PRIOR, torch.Generator().manual_seed(0))
    return impossible_values(problem, table, problem.data_o)


def apart(theta):
    parts = td.Uniform(
        theta[..., None] + torch.tensor([0, 3]), theta[..., None] + torch.tensor([1, 4])
    )
    return td.MixtureSameFamily(td.Categorical(torch.ones(*theta.shape, 2)), parts)


@pytest.mark.parametrize(
    ("simulator", "x", "cause"),
    [
        (td.Poisson, [1.0, 3.5], "x[1] is 3.5"),
        (td.Poisson, [-1.0, 2.0], "x[0] is -1"),
        (torch.poisson, [-1.0, 0.5], "x[0] is -1, x[1] is 0.5"),
        (td.Poisson, [[1.0, torch.nan], [0.0, 1], [2, -1]], "x[1] of trial 2 is -1"),
        (lambda p: td.Poisson(50 + p), [-1.0, 50.0], "x[0] is -1"),
        (lambda p: td.Binomial(4, p), [4.0, 5.0], "x[1] is 5"),
        (td.Exponential, [0.5, -0.1], "x[1] is -0.1"),
        (lambda p: td.Multinomial(10, p), [4.0, 5.0], "sum to 9"),
        (apart, [1.0, 2.5], "x[1] is 2.5"),
    ],
)
def test_an_impossible_value_is_named(simulator, x, cause):
    assert cause in named(simulator, x)


def test_a_value_that_is_only_unlikely_is_not():
    assert named(td.Poisson, [40.0, 0.0]) == ""
    assert named(lambda p: td.Normal(p, 0.1), [-50.0, 3.5]) == ""


@given(st.integers(0, 999))
def test_bounded_noise_around_a_hidden_state_rules_nothing_out(seed):
    def simulator(theta):
        state = theta + torch.randn_like(theta)
        return td.Uniform(state - 1e-3, state + 1e-3)

    torch.manual_seed(seed)
    assert named(simulator, simulator(torch.full((5, 2), 0.5)).sample()) == ""
