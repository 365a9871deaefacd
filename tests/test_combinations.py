"""Features that work alone must work together, on a linear Gaussian model with a known posterior.

The combinations are drawn with a fixed seed, until every two features have been on and off in
every way.
"""

import random
import warnings
from collections import namedtuple
from itertools import combinations, product

import pytest
import torch
from helpers import Counted, assert_right
from torch import distributions as td

from sbi_sabc import SABC, Result, SABCPosterior, SABCWarning

Features = namedtuple(
    "Features", "simulator failures gaps trials conditions known_noise batch checkpoint saved prior"
)
PRIOR = td.Independent(td.Normal(torch.zeros(2), 1.0), 1)
OTHER_PRIOR = td.Independent(td.Normal(torch.full((2,), 0.3), 0.5), 1)
DESIGN = torch.tensor([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
NOISE, FAILURE_RATE, TRIALS, BUDGET = 0.7, 0.1, 3, 1_200


def covering(seed):
    """Return random combinations, each the one of its 200 rivals that adds the most pairs."""
    rng, places = random.Random(seed), list(combinations(range(len(Features._fields)), 2))
    missing, chosen = set(product(places, product((False, True), repeat=2))), []

    def pairs(features):
        return {(place, tuple(features[i] for i in place)) for place in places}

    while missing:
        drawn = [Features(*(rng.random() < 0.5 for _ in Features._fields)) for _ in range(200)]
        chosen.append(max(drawn, key=lambda features: len(pairs(features) & missing)))
        missing -= pairs(chosen[-1])
    return chosen


def name(features):
    return "+".join(feature for feature, is_on in features._asdict().items() if is_on) or "plain"


class Model:
    """x = DESIGN θ + a known shift + noise. Failures are independent of θ, so they tell nothing."""

    def __init__(self, features):
        self.can_fail, self.returns_law = features.failures, features.known_noise

    def law(self, theta, conditions=None):
        mean = theta @ DESIGN.T + (0 if conditions is None else conditions.reshape(-1, 1))
        if self.can_fail:
            mean = mean.where(torch.rand(len(mean), 1) > FAILURE_RATE, torch.nan)
        return td.Normal(mean, NOISE, validate_args=False)

    def __call__(self, theta, conditions=None):
        law = self.law(theta, conditions)
        return law if self.returns_law else law.sample()


def exact(x, conditions, prior):
    """Return the posterior's mean and sd, given the finite values of the trials x (T, 3)."""
    seen = x.isfinite().flatten()
    design = DESIGN.repeat(len(x), 1)[seen]
    values = (x if conditions is None else x - conditions[:, None]).flatten()[seen]
    covariance = (design.T @ design / NOISE**2 + (1 / prior.variance).diag()).inverse()
    mean = covariance @ (design.T @ values / NOISE**2 + prior.mean / prior.variance)
    return mean, covariance.diagonal().sqrt()


def observations(features):
    """Return x (B, T, 3) and the conditions (T,), if any."""
    count, trials = 2 if features.batch else 1, TRIALS if features.trials else 1
    conditions = torch.linspace(0.5, -0.5, trials) if features.conditions else None
    x = (0.5 * torch.randn(count, 1, 2)) @ DESIGN.T + 0.5 * NOISE * torch.randn(count, trials, 3)
    if features.gaps:
        x[0, 0, 1] = torch.nan
    return x if conditions is None else x + conditions[:, None], conditions


def trainer(features, simulator):
    options = {"seed": 0, "show_progress_bars": False, "num_simulations": BUDGET}
    path = {"checkpoint": "runs/" if features.batch else "run.sabc"} if features.checkpoint else {}
    if features.simulator:
        return SABC(PRIOR, simulator=simulator, **options, **path)
    if path:
        with pytest.raises(ValueError, match="checkpoint.*Give simulator="):
            SABC(PRIOR, **options, **path)
    rows = 4 * BUDGET if features.conditions else BUDGET  # only a network takes conditions
    theta = PRIOR.sample((rows,))
    conditions = 2 * torch.rand(rows) - 1 if features.conditions else None
    x = Model(features).law(theta, conditions).sample()
    return SABC(PRIOR, **options).append_simulations(theta, x, conditions=conditions)


def draws(posterior, x, conditions):
    """Return draws (n, B, 2)."""
    x = x if x.shape[1] > 1 or conditions is not None else x[:, 0]
    if len(x) > 1:
        return posterior.sample_batched((4_000,), x, conditions=conditions)
    return posterior.sample((4_000,), x[0], conditions=conditions)[:, None]


@pytest.mark.long
@pytest.mark.parametrize("features", covering(seed=0), ids=name)
def test_a_combination_gives_the_right_posterior(features):
    x, conditions = observations(features)
    model, counter = Model(features), Counted(lambda theta: theta)

    def interrupted(theta, conditions=None):
        if counter.rows > BUDGET / 2:
            raise KeyboardInterrupt
        return model(counter(theta), conditions)

    with warnings.catch_warnings(action="error", category=SABCWarning):
        if features.failures:
            warnings.filterwarnings("ignore", ".* simulations failed|Both the observation and")
        if features.simulator and features.checkpoint:
            with pytest.raises(KeyboardInterrupt):
                draws(trainer(features, interrupted).build_posterior(), x, conditions)
        inference, prior = trainer(features, model), PRIOR
        posterior = inference.build_posterior()
        found = draws(posterior, x, conditions)
        if features.prior:
            posterior, prior = inference.build_posterior(prior=OTHER_PRIOR), OTHER_PRIOR
        if features.saved:
            posterior.save("posterior.pt")
            posterior = SABCPosterior.load("posterior.pt")
        if features.prior or features.saved:
            found = draws(posterior, x, conditions)
        for i, one in enumerate(x):
            assert_right(found[:, i], *exact(one, conditions, prior))
        if features.saved:
            posterior.result(x[0], conditions=conditions).save("result.sabc")
            assert_right(
                Result.load("result.sabc").sample((4_000,)), *exact(x[0], conditions, prior)
            )
