"""Model comparison, conditions, and the learned likelihood."""

import doctest
import io
import math
import pickle
import warnings

import pandas as pd
import pytest
import torch
from helpers import PRIOR, assert_moments, assert_right, noisy, sabc
from torch import distributions as td

from sbi_sabc import SABC, SABCWarning, compare_models
from sbi_sabc.models import choice as choice_module

X = torch.tensor([0.9, 0.2, 1.4, 0.6, -0.1, 1.1])
STANDARD = td.Normal(torch.zeros(1), 1.0)


def spread(sd):
    return lambda theta: theta + sd * torch.randn(len(theta), 6)


def log_evidence(sd):
    return float(td.MultivariateNormal(torch.zeros(6), 1 + sd**2 * torch.eye(6)).log_prob(X))


def appended(simulator, prior=STANDARD, n=2_000, **options):
    theta = prior.sample((n,))
    inference = SABC(prior, seed=0, show_progress_bars=False, **options)
    return inference.append_simulations(theta, simulator(theta))


def test_probabilities_match_the_exact_ones_with_and_without_a_simulator():
    models = {
        "narrow": sabc(spread(0.5), STANDARD, num_simulations=2_000),
        "wide": appended(spread(1.0)),
    }
    choice = compare_models(models, X, {"narrow": 1, "wide": 3})
    exact = pd.Series({"narrow": log_evidence(0.5), "wide": log_evidence(1.0)})
    assert ((choice.table.log_evidence - exact).abs() < 3 * choice.table.log_evidence_error).all()
    odds = math.exp(exact["narrow"] - exact["wide"]) / 3
    assert choice.probabilities["narrow"] == pytest.approx(odds / (1 + odds), abs=0.05)
    assert_right(choice.posteriors["wide"].sample((5_000,)), X.sum() / 7, 7**-0.5)
    confusion = choice.confusion(60)
    assert (
        0.7 < confusion.loc["narrow", "narrow"] < 1 and confusion.sum(axis=1).round(4).eq(1).all()
    )
    choice.plot().savefig(svg := io.StringIO(), format="svg")
    assert "narrow" in svg.getvalue() and "likeliest model" in str(choice)


def test_statistics_that_cannot_tell_the_models_apart_are_set_aside():
    models = {sd: appended(spread(sd), statistics=lambda x: x.mean(1)) for sd in (0.5, 1.0)}
    with pytest.warns(SABCWarning, match="was run on the raw data"):
        choice = compare_models(models, X)
    assert choice.log_bayes_factors[1.0] == pytest.approx(
        log_evidence(1.0) - log_evidence(0.5), abs=0.3
    )


@pytest.mark.long
def test_if_no_model_fits_that_comes_first():
    with pytest.warns(SABCWarning, match="No model fits"):
        choice = compare_models({"a": appended(spread(0.02)), "b": appended(spread(0.04))}, X)
    assert str(choice).startswith("No model fits")


@pytest.mark.long
def test_a_mass_is_not_compared_with_a_density():
    models = {
        "counts": appended(lambda t: (3 * spread(1.0)(t)).round()),
        "reals": appended(lambda t: 3 * spread(1.0)(t)),
    }
    with pytest.raises(ValueError, match="mass cannot be compared"):
        compare_models(models, (3 * X).round())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(({"a": sabc()}, X), "at least two"), (({"a": sabc(), "b": sabc()}, X, {"a": 1}), "names")],
)
def test_bad_arguments_say_what_to_change(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        compare_models(*arguments)


def response(theta, dose):
    return theta[:, 0] + theta[:, 1] * dose + 0.5 * torch.randn_like(dose)


def experiment():
    torch.manual_seed(3)
    dose = torch.linspace(-1, 2, 30)
    x, design = response(torch.tensor([[0.5, -0.8]]), dose), torch.stack([dose**0, dose], 1)
    covariance = (design.T @ design).inverse()
    return dose, x, covariance @ design.T @ x, 0.5 * covariance.diagonal().sqrt()


@pytest.mark.long
def test_a_regression_on_known_conditions():
    dose, x, mean, sd = experiment()
    posterior = sabc(response, num_simulations=10_000).build_posterior().set_default_x(x, dose)
    assert_right(posterior.sample((10_000,)), mean, sd)
    theta, outcomes, proposal = posterior.result().simulations()
    assert (
        outcomes.shape == proposal.conditions.shape and torch.isin(proposal.conditions, dose).all()
    )
    twin = pickle.loads(pickle.dumps(posterior))
    assert torch.equal(twin.log_prob(theta[:3], x, conditions=dose), posterior.log_prob(theta[:3]))


@pytest.fixture(scope="module")
def doses():
    torch.manual_seed(0)
    theta, dose = PRIOR.sample((8_000,)), 3 * torch.rand(8_000) - 1
    table = pd.DataFrame({"dose": dose, "hour": torch.rand(8_000)})
    inference = SABC(PRIOR, seed=0, show_progress_bars=False)
    return inference.append_simulations(theta, response(theta, dose), conditions=table)


@pytest.mark.long
def test_appended_conditions_go_by_label_and_warn_beyond_their_range(doses):
    dose, x, mean, sd = experiment()
    own = doses.sample((10_000,), x, conditions={"hour": dose * 0 + 0.5, "dose": dose})
    assert_right(own, mean, sd)
    with pytest.warns(SABCWarning, match="conditions of 1 trial.* lie outside"):
        doses.sample((1,), x[:2], conditions={"dose": [0.0, 2.5], "hour": [0.5, 0.5]})
    with pytest.raises(ValueError, match="Pass conditions= to both"):
        doses.sample((1,), x)


def test_the_likelihood_is_normalised_and_differentiable_and_draws(doses):
    theta = torch.tensor([0.5, -0.8], requires_grad=True)
    conditions = {"dose": torch.tensor([0.0, 1.0]), "hour": torch.ones(2) / 2}
    law = doses.likelihood(theta, conditions)
    assert law.batch_shape == (2,) and law.event_shape == ()
    assert_moments(law.sample((4_000,)), [0.5, -0.3], 0.5, size=300)
    mass = law.log_prob(torch.linspace(-5, 5, 501)[:, None]).exp().sum(0) / 50
    assert mass.tolist() == pytest.approx([1, 1], abs=0.01)
    grid = torch.tensor([0.75, -0.05]) + torch.linspace(-0.7, 0.7, 50)[:, None]
    (slope,) = torch.autograd.grad(law.log_prob(grid).sum(), theta)

    def secant(step):
        shifted = (
            theta.detach() + step * torch.stack([torch.eye(2), -torch.eye(2)])[..., None, None, :]
        )
        ahead, behind = doses.likelihood(shifted, conditions).log_prob(grid).sum((2, 3))
        return ((ahead - behind) / (2 * step) / len(grid)).tolist()

    assert (slope / len(grid)).tolist() == pytest.approx(secant(0.01), abs=0.01)
    # The true log density is quadratic in θ. A learned slope is noisy, but not one over a whole sd.
    assert secant(0.5) == pytest.approx([2, 1], abs=0.5)


def test_the_likelihood_serves_under_a_plate_in_pyro():
    pyro = pytest.importorskip("pyro")
    inference, x = appended(noisy, PRIOR), noisy(torch.zeros(5, 3, 2))

    def model(theta):
        with pyro.plate("subjects", 3, dim=-1), pyro.plate("trials", 5, dim=-2):
            pyro.sample("x", inference.likelihood(theta), obs=x)

    theta = 0.05 * torch.randn(3, 2)
    found = pyro.poutine.trace(model).get_trace(theta).log_prob_sum()
    assert float(found) == pytest.approx(float(td.Normal(theta, 0.1).log_prob(x).sum()), abs=1)


def test_a_likelihood_of_statistics_says_so():
    inference = appended(spread(1.0), statistics=lambda x: x.mean(1, keepdim=True))
    with pytest.warns(SABCWarning, match="Only the statistics were emulated"):
        law = inference.likelihood(torch.ones(1))
    assert_moments(law.sample((5_000,)), 1, 6**-0.5, size=300)


def test_the_example_runs():
    outcome = doctest.testmod(choice_module)
    assert outcome.attempted and not outcome.failed


def returning(law, budget=1_000):
    return sabc(lambda t: law((t + 1).exp().expand(-1, 3)), STANDARD, num_simulations=budget)


@pytest.mark.long
def test_a_model_that_cannot_give_the_data_has_probability_zero():
    models = {"counts": returning(td.Poisson), "reals": returning(lambda m: td.Normal(m, 2.0))}
    with pytest.warns(SABCWarning, match=r"'counts' is ruled out.* x\[1\] is 3.5"):
        choice = compare_models(models, torch.tensor([2.0, 3.5, 4.0]))
    assert choice.probabilities.to_dict() == {"counts": 0, "reals": 1}
    assert not choice.table.isna().any(axis=None)
    with pytest.raises(ValueError, match="x.1. is 3.5.* no model is left"):
        compare_models(dict.fromkeys("ab", models["counts"]), torch.tensor([2.0, 3.5, 4.0]))


@pytest.mark.long
def test_a_returned_mass_is_not_compared_with_a_returned_density():
    laws = {"counts": td.Poisson, "reals": lambda mean: td.Normal(mean, 2.0)}
    models = {name: returning(law, 3_000) for name, law in laws.items()}
    with pytest.raises(ValueError, match="mass cannot be compared"):
        compare_models(models, torch.tensor([2.0, 3.0, 4.0]))
    x = torch.tensor([2.0, 3.0, 4.0])
    assert all("exact" in m.build_posterior().result(x).adjustment for m in models.values())


def test_the_likelihood_takes_integers_and_warns_outside_the_rows():
    inference = appended(noisy, td.Uniform(-2 * torch.ones(1), 2), n=500)
    with warnings.catch_warnings(action="error"):
        at_one = inference.likelihood(torch.ones(1)).log_prob(1.0)
        for theta in (1, [1], torch.tensor([1])):
            assert float(inference.likelihood(theta).log_prob(1.0)) == pytest.approx(float(at_one))
        inference.likelihood(torch.tensor([[-2.0], [2.0]]))
    with pytest.warns(SABCWarning, match=r"outside the appended .* theta\[0\] from -(2|1.9)"):
        inference.likelihood(torch.tensor([[0], [5]]))


def test_the_likelihood_warns_off_the_band_of_correlated_rows():
    prior = td.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.99], [0.99, 1]]))
    inference = appended(noisy, prior, n=500)
    with warnings.catch_warnings(action="error"):
        inference.likelihood(torch.tensor([2.0, 2.0]))
    with pytest.warns(SABCWarning, match="none of them is near it"):
        inference.likelihood(torch.tensor([1.0, -1.0]))


def test_the_likelihood_matches_values_by_label():
    inference = appended(lambda t: pd.DataFrame(noisy(t).numpy(), columns=["a", "b"]), PRIOR, 300)
    law = inference.likelihood(torch.tensor([1.0, -1.0])).expand((1,))
    swapped = law.log_prob(pd.DataFrame({"b": [-1.0], "a": [1.0]}))
    torch.testing.assert_close(swapped, law.log_prob(torch.tensor([[1.0, -1.0]])))
