"""`Result.given` and `build_posterior(prior=other)` answer from simulations that were paid for."""

import math
import pickle
import warnings

import pytest
import torch
from helpers import PRIOR, X_O, Counted, assert_right, exact_moments, noisy, result, sabc
from sbi.utils import BoxUniform
from torch import distributions as td

from sbi_sabc import SABC, Result, SABCPosterior, SABCWarning, VariationalInfomax

pytestmark = pytest.mark.filterwarnings("error::sbi_sabc.SABCWarning")
NAMES = {"parameter_names": ["a", "b"], "num_simulations": 2_000}
# Under this prior the usual problem's posterior is N((0.05, −0.05), 0.1² / 2).
NEAR = td.Normal(torch.tensor([0.1, -0.1]), 0.1)
UNDER_NEAR = [0.05, -0.05], 0.1 / 2**0.5


def mixed(theta):
    """Return a + b and b with noise. Given x = 0 and a, b is N(−a / 2, 0.1² / 2)."""
    return noisy(torch.stack([theta.sum(1), theta[:, 1]], 1))


def assert_given_a(found, a):
    draws = found.sample((10_000,), seed=0)
    assert draws.shape == (10_000, 2) and (draws[:, 0] == a).all()
    assert_right(draws[:, 1], -a / 2, 0.1 / 2**0.5)


def appended(simulator=noisy, prior=PRIOR, rows=2_000, **options):
    theta = PRIOR.sample((rows,))
    inference = SABC(prior, seed=0, show_progress_bars=False, **options)
    return inference.append_simulations(theta, simulator(theta))


@pytest.fixture(scope="module")
def run():
    simulator = Counted(mixed)
    return result(simulator, **NAMES), simulator


def test_given_is_the_conditional_posterior_and_simulates_nothing(run):
    found, simulator = run
    spent = simulator.rows
    given = found.given({"a": 0.2})
    assert_given_a(given, 0.2)
    assert simulator.rows == spent
    error = given.summary()["error"]
    assert error["a"] == 0 and 0 < error["b"] < 0.02 and "Means are good to" in given.verdict
    at_mode, elsewhere = given.log_prob([[0.2, -0.1], [0.0, -0.1]])
    assert at_mode == pytest.approx(-math.log(0.1 * math.pi**0.5), abs=0.2)
    assert elsewhere == -math.inf
    assert (given.particles[:, 0] == 0.2).all()


def test_predictions_and_figures_follow_the_fixed_value(run):
    given = run[0].given({0: 0.2})
    for predictions in (given.predict(2_000, seed=0), given._predictions(None, 0)[:, 0]):
        assert_right(predictions, [0.1, -0.1], 0.1 * 1.5**0.5)
    assert given.plot_posterior(prior=True).axes
    with pytest.raises(ValueError, match="compare_models"):
        given.evidence()


def test_a_value_beyond_the_simulations_warns(run):
    with pytest.warns(SABCWarning, match="do not reach"):
        assert "do not reach" in run[0].given({"a": 1.9}).verdict


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"c": 0}, "The names are a, b"),
        ({}, "values must list"),
        ({"a": 3}, "The prior excludes a = 3"),
        ({"a": math.nan}, "one finite number"),
        ({"a": [0, 1]}, "one finite number"),
        ({"a": 0, 0: 1}, "one finite number"),
        ({"a": 0, "b": 0}, "fix every parameter"),
        ([0.0], "must be a dictionary"),
    ],
)
def test_bad_values_are_refused(run, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run[0].given(values)


def test_given_survives_files_and_pickles(run, tmp_path):
    found, path = run[0], tmp_path / "given.sabc"
    given = found.given({"a": 0.2})
    given.save(path)
    for twin in (Result.load(path), Result.load(path, PRIOR), pickle.loads(pickle.dumps(given))):
        assert torch.equal(twin.sample((50,), seed=1), given.sample((50,), seed=1))
        assert twin.verdict == given.verdict and "another prior" in str(twin)
    with pytest.raises(ValueError, match="belongs to a run with another prior"):
        result(mixed, checkpoint=path, **NAMES)
    found.save(path)
    with pytest.raises(ValueError, match="Pass prior="):
        Result.load(path).given({"a": 0.2})
    assert_given_a(Result.load(path, PRIOR).given({"a": -0.2}), -0.2)


def test_given_conditions_a_correlated_prior():
    prior = td.MultivariateNormal(torch.zeros(3), 0.2 * torch.eye(3) + 0.8)
    found = result(lambda t: t + torch.randn_like(t), prior, torch.ones(3), num_simulations=2_000)
    precision, shift = prior.precision_matrix + torch.eye(3), torch.ones(3)
    once = found.given({0: -0.5})
    for given, values in ((once, [-0.5]), (once.given({1: 0.0}), [-0.5, 0.0])):
        k = len(values)
        covariance = precision[k:, k:].inverse()
        mean = covariance @ (shift[k:] - precision[k:, :k] @ torch.tensor(values))
        assert_right(given.sample((10_000,))[:, k:], mean, covariance.diagonal().sqrt())


class Hierarchy:
    """τ ~ U(0.05, 1), and three effects from N(0, τ²)."""

    def sample(self, shape):
        scale = 0.05 + 0.95 * torch.rand(*shape, 1)
        return torch.cat([scale, scale * torch.randn(*shape, 3)], -1)

    def log_prob(self, theta):
        scale = theta[:, :1]
        log_prob = td.Normal(0, scale.clamp_min(1e-3)).log_prob(theta[:, 1:]).sum(1)
        return log_prob.where((scale[:, 0] > 0.05) & (scale[:, 0] < 1), -math.inf) - math.log(0.95)


def test_given_conditions_a_hierarchical_prior():
    x = torch.tensor([0.5, -0.5, 0.2])
    found = result(
        lambda t: t[:, 1:] + 0.4 * torch.randn(len(t), 3), Hierarchy(), x, num_simulations=2_000
    )
    share = 0.2**2 / (0.2**2 + 0.4**2)
    assert_right(found.given({0: 0.2}).sample((10_000,))[:, 1:], share * x, 0.4 * share**0.5)


def known_noise(theta):
    return td.Normal(torch.stack([theta.sum(1), theta[:, 1]], 1), 0.1)


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        (known_noise, {"num_simulations": 6_000}),
        (mixed, {"adjust": False}),
        (mixed, {"refine": False}),
        (mixed, {"statistics": lambda x: 2 * x}),
    ],
)
def test_given_serves_every_kind_of_run_also_from_a_file(simulator, options):
    with warnings.catch_warnings(action="ignore", category=SABCWarning):  # ABC's error is large
        result(simulator, **NAMES | options).save("run.sabc")
    assert_given_a(Result.load("run.sabc", PRIOR).given({"a": 0.1}), 0.1)


def test_given_fixes_an_integer_and_imputes():
    def simulator(theta):
        return noisy(torch.stack([0.1 * theta[:, 0] + theta[:, 1], theta[:, 0]], 1))

    prior = [td.Binomial(4, 0.5), td.Uniform(-2.0, 2.0)]
    found = result(simulator, prior, [0.0, math.nan], num_simulations=2_000)
    given = found.given({0: 3})
    assert_right(given.sample((10_000,))[:, 1], -0.3, 0.1)
    assert_right(given.impute(2_000)[:, 1], 3.0, 0.1)
    with pytest.raises(ValueError, match="The prior excludes"):
        found.given({0: 2.5})


def test_another_prior_reuses_finished_runs_and_runs_the_rest():
    inference = sabc(simulator := Counted(), num_simulations=2_000)
    inference.build_posterior().result(X_O)
    spent, posterior = simulator.rows, inference.build_posterior(prior=NEAR)
    assert_right(posterior.sample((10_000,), X_O), *UNDER_NEAR)
    assert posterior.result(X_O).summary()["error"].between(1e-4, 0.02).all()
    assert_right(posterior.result(X_O).given({0: 0.1}).sample((10_000,))[:, 1], -0.05, 0.1 / 2**0.5)
    fixed = inference.build_posterior(prior=[0.1, td.Uniform(-2.0, 2.0)]).sample((10_000,), X_O)
    assert (fixed[:, 0] == 0.1).all()
    assert_right(fixed[:, 1])

    posterior.save("posterior.pt")
    expected = posterior.result(X_O).sample((50,), seed=0)
    twins = SABCPosterior.load("posterior.pt", prior=NEAR), pickle.loads(pickle.dumps(posterior))
    for twin in twins:
        assert torch.equal(twin.result(X_O).sample((50,), seed=0), expected)
    assert simulator.rows == spent

    assert_right(posterior.sample((10_000,), [0.1, -0.1]), [0.1, -0.1], 0.1 / 2**0.5)
    assert spent + 1_000 < (spent := simulator.rows)
    assert_right(posterior.extend(2_500, X_O).sample((10_000,)), *UNDER_NEAR)
    assert simulator.rows - spent == posterior.result(X_O).num_simulations > 2_000
    assert_right(inference.sample((10_000,), X_O))


def test_a_prior_that_the_simulations_do_not_cover_warns():
    inference = sabc(num_simulations=2_000)
    edge = torch.tensor([2.0, 0.0])
    inference.build_posterior().sample_batched((1,), torch.stack([X_O, edge]))
    wider = inference.build_posterior(prior=BoxUniform(-4 * torch.ones(2), 4 * torch.ones(2)))
    with pytest.warns(SABCWarning, match=r"No simulations cover 7\d% of this prior"):
        assert_right(wider.sample((10_000,), X_O))
    with pytest.warns(SABCWarning, match="do not reach this posterior"):
        wider.result(edge)


@pytest.mark.parametrize("own", [PRIOR, None])
def test_a_narrow_prior_learns_from_all_appended_rows(own):
    narrow = BoxUniform(torch.zeros(2), torch.full((2,), 0.12))
    posterior = appended(prior=own).build_posterior(prior=narrow)
    theta, batch = narrow.sample((200_000,)), torch.tensor([[0.0, 0.1], [0.2, -0.1]])
    twin = pickle.loads(pickle.dumps(posterior))
    together = twin.sample_batched((2_000,), batch)
    for i, x in enumerate(batch):
        exact = exact_moments(theta, td.Normal(theta, 0.1).log_prob(x).sum(1))
        assert_right(posterior.sample((10_000,), x), *exact)
        assert_right(together[:, i], *exact)
    density = twin.log_prob_batched(theta[:5_000, None].expand(-1, 2, -1), batch).exp()
    assert (density.mean(0) * 0.12**2).tolist() == pytest.approx([1, 1], abs=0.15)


def test_failures_and_logarithmic_coordinates_carry_over():
    def failing(theta):
        return noisy(theta).where(theta[:, :1] < 0.3, math.nan)

    prior = [td.Normal(0.2, 0.2), td.LogNormal(-3.0, 3.0)]
    theta = torch.stack([part.sample((400_000,)) for part in prior], 1)
    x = torch.tensor([0.25, 0.5])
    fits = td.Normal(theta, 0.1).log_prob(x).sum(1).where(theta[:, 0] < 0.3, -math.inf)
    with warnings.catch_warnings(action="ignore", category=SABCWarning):
        found = appended(failing, rows=6_000).build_posterior(prior=prior).result(x)
    found.save("result.sabc")
    assert_right(Result.load("result.sabc").sample((10_000,)), *exact_moments(theta, fits))


def test_learned_statistics_of_appended_rows_are_measured_from_the_observation():
    inference = appended(statistics=VariationalInfomax(), rows=4_000)
    with warnings.catch_warnings(action="ignore", category=SABCWarning):
        found = inference.build_posterior().result(torch.ones(2))
        given = found.given({0: 1.0})
    assert "statistics" in given.adjustment
    assert_right(given.sample((10_000,))[:, 1], 1.0)
