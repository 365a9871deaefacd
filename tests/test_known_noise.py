"""Simulators that return the law of their data."""

import math

import pytest
import torch
from helpers import PRIOR, X_O, Counted, assert_moments, result
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as td

from sbi_sabc import PyroModel
from sbi_sabc.simulation.noise import log_likelihood

LARGE = {"num_simulations": 40_000}


def squares(theta):
    return td.Normal(theta**2, 0.02)


def test_narrow_modes_and_the_evidence_are_exact():
    found = result(simulator := Counted(squares), x=[1.0, 2.25], **LARGE)
    own = found.sample((20_000,))
    shares = ((own[:, 0] > 0) * 2 + (own[:, 1] > 0)).bincount() / len(own)
    assert shares.tolist() == pytest.approx([0.25] * 4, abs=0.04)
    assert_moments(own.abs(), [1, 1.5], [0.01, 0.02 / 3], size=1_000)
    evidence = found.evidence()
    assert abs(evidence.log_evidence - math.log(1 / 16 / 1.5)) < 4 * evidence.standard_error < 0.1
    assert "exact weights" in str(found) and not found.warnings and simulator.rows <= 40_000


def test_an_interrupted_run_and_workers_give_the_same_samples():
    counted = Counted(squares)

    def interrupted(theta):
        if counted.rows > 12_000:
            raise KeyboardInterrupt
        return counted(theta)

    options = LARGE | {"x": [1.0, 1.0], "simulation_batch_size": 500}
    with pytest.raises(KeyboardInterrupt):
        result(interrupted, checkpoint="run.sabc", **options)
    resumed = result(squares, checkpoint="run.sabc", **options)
    parallel = result(lambda t: td.Normal(t**2, 0.02), num_workers=2, **options)
    assert torch.equal(resumed.sample((50,), seed=0), parallel.sample((50,), seed=0))


def test_missing_values_and_trials():
    x = torch.tensor([[0.1, torch.nan], [-0.1, 0.3], [0.0, torch.nan], [0.2, torch.nan]])
    found = result(lambda theta: td.Normal(theta, 0.1), x=x)
    assert_moments(found.sample((10_000,)), [0.05, 0.3], [0.05, 0.1])
    assert "exact weights" in str(found)


def test_hidden_randomness_leaves_the_answer_to_the_emulator():
    found = result(lambda t: td.Normal(t + 0.1 * torch.randn_like(t), 1e-4), num_simulations=3_000)
    assert_moments(found.sample((10_000,)), size=300)
    assert "emulator" in found.adjustment


def test_a_pyro_model_knows_its_noise():
    pyro = pytest.importorskip("pyro")

    def model():
        pyro.sample(
            "y", pyro.distributions.Normal(pyro.sample("a", pyro.distributions.Normal(0, 1)), 0.5)
        )

    wrapped = PyroModel(model, "y")
    found = result(wrapped.simulator, wrapped.prior, [1.0], num_simulations=3_000)
    exact = td.Normal(0, 1.25**0.5).log_prob(torch.tensor(1.0))
    assert found.evidence().log_evidence == pytest.approx(float(exact), abs=0.05)


def test_the_papers_algorithm_takes_draws_from_the_law():
    options = {"refine": False, "statistics": "identity", "num_simulations": 2_000}
    plain = result(lambda t: td.Normal(t, 0.1).sample(), PRIOR, X_O, **options)
    assert torch.equal(result(lambda t: td.Normal(t, 0.1), **options).particles, plain.particles)


@given(st.lists(st.booleans(), min_size=3, max_size=3).filter(any))
def test_missing_values_are_integrated_out(seen):
    seen, mean, x = torch.tensor(seen), torch.randn(4, 3), torch.randn(3)
    covariance, observed = torch.eye(3) + 0.5, x.where(seen, torch.nan)[None]
    pairs = [
        (
            td.MultivariateNormal(mean, covariance),
            td.MultivariateNormal(mean[:, seen], covariance[seen][:, seen]),
        ),
        (
            td.Independent(td.Laplace(mean, 2.0), 1),
            td.Independent(td.Laplace(mean[:, seen], 2.0), 1),
        ),
    ]
    for law, marginal in pairs:
        found = log_likelihood(law, law.sample(), 4, observed)
        torch.testing.assert_close(found, marginal.log_prob(x[seen]), atol=1e-4, rtol=1e-4)
