"""Simulators that return the law of their data."""

import math

import numpy as np
import pytest
import torch
from helpers import PRIOR, X_O, Counted, assert_moments, assert_right, result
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


@pytest.mark.parametrize("validates", [False, True])
def test_a_mixture_is_possible_wherever_a_component_is(validates, monkeypatch):
    monkeypatch.setattr(td.Distribution, "_validate_args", validates)
    centre, widths = torch.tensor([[0.0], [1.0], [3.0]]), torch.tensor([0.1, 2.0])
    parts = td.Uniform(centre - widths, centre + widths)
    law = td.MixtureSameFamily(td.Categorical(torch.ones(3, 2)), parts)
    found = log_likelihood(law, law.sample(), 3, torch.zeros(1, 1))
    assert found.exp().tolist() == pytest.approx([2.625, 0.125, 0])


@pytest.mark.parametrize(
    ("law", "possible", "impossible"),
    [
        (td.Poisson(torch.ones(2, 1)), [3.0], [3.5]),
        (td.Exponential(torch.ones(2, 1), validate_args=True), [0.1], [-0.1]),
        (td.Categorical(torch.ones(2, 3)), [2.0], [3.0]),
        (td.Multinomial(5, torch.ones(2, 2)), [2.0, 3], [2.0, 2]),
        (
            td.TransformedDistribution(td.Poisson(torch.ones(2, 1)), td.AffineTransform(0, 0.1)),
            [0.7],
            [0.75],
        ),
    ],
)
def test_the_likelihood_is_zero_outside_the_support(law, possible, impossible):
    inside, outside = (
        log_likelihood(law, law.sample(), 2, torch.tensor([x])) for x in (possible, impossible)
    )
    assert inside.isfinite().all() and (outside == -math.inf).all()


class OwnNormal:
    """It has only `sample` and `log_prob`, which does not broadcast."""

    def __init__(self, mean):
        self.mean = mean

    def sample(self):
        return self.mean + 0.1 * torch.randn_like(self.mean)

    def log_prob(self, x):
        assert x.shape == self.mean.shape
        return (-50 * (x - self.mean) ** 2 - math.log(0.1 * math.tau**0.5)).sum(1)


class OwnInNumpy(OwnNormal):
    def sample(self):
        return np.random.normal(self.mean, 0.1)


class OwnSubclass(OwnNormal, td.Distribution):
    mean = None


@pytest.mark.parametrize("kind", [OwnNormal, OwnInNumpy, OwnSubclass])
def test_a_users_own_law_gives_the_likelihood_of_trials(kind):
    mean, trials = 0.1 * torch.randn(5, 2), 0.1 * torch.randn(3, 2)
    law = kind(mean.numpy() if kind is OwnInNumpy else mean)
    exact = td.Normal(mean[:, None], 0.1).log_prob(trials).sum((1, 2))
    torch.testing.assert_close(log_likelihood(law, law.sample(), 5, trials).float(), exact)


def test_a_log_prob_that_sums_over_the_batch_is_not_used():
    law = OwnNormal(torch.zeros(4, 2))
    law.log_prob = lambda x: OwnNormal.log_prob(law, x).sum()
    assert log_likelihood(law, law.sample(), 4, torch.zeros(1, 2)).isnan().all()


def test_a_simulator_may_return_a_law_of_its_own():
    found = result(lambda theta: OwnNormal(theta), num_simulations=3_000)
    assert_right(found.sample((5_000,)))
    evidence = found.evidence()
    assert abs(evidence.log_evidence - math.log(1 / 16)) < 4 * evidence.standard_error < 0.3
