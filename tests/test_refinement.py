import math

import pytest
import torch
from helpers import PRIOR, assert_moments, draws, result
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

from sbi_sabc.benchmark import c2st
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.fitting import Fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.stages import plan
from sbi_sabc.tasks.problems import get_problem
from sbi_sabc.weighting.kernel import pareto_k


def solve(name, budget, **options):
    problem = get_problem(name)
    found = result(
        problem.task.simulator, problem.task.prior, problem.x, num_simulations=budget, **options
    )
    return found, found.sample((10_000,), seed=0), problem.reference()


@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_the_moment_check_fails_on_a_wrong_width(factor):
    with pytest.raises(AssertionError):
        assert_moments(0.1 * factor * torch.randn(10_000, 2))


@pytest.mark.long
def test_the_gaussian_mixture_keeps_its_width():
    found, own, exact = solve("gaussian_mixture", 100_000)
    assert ((own.std(0) / exact.std(0) - 1).abs() < 0.1).all()
    assert found.effective_sample_size > 1_000 and not found.warnings
    assert "mixed noise" in found.adjustment


@pytest.mark.long
def test_the_small_mode_among_distractors_has_its_mass():
    found, own, _ = solve("distractors", 100_000)
    assert float((own > 0).float().mean()) == pytest.approx(0.052, abs=0.015)
    assert "9 are independent noise" in str(found)


def test_bounds_survive_the_adjustment_in_ten_dimensions():
    _, own, exact = solve("gaussian_linear_uniform", 20_000)
    assert_moments(own, exact.mean(0), exact.std(0))
    assert own.abs().max() < 1


def test_without_the_adjustment_the_tolerance_shows():
    found, own, exact = solve("gaussian_linear", 10_000, adjust=False)
    assert found.adjustment == "none (switched off)" and (own.std(0) / exact.std(0)).mean() > 1.1


@pytest.mark.long
def test_four_modes_have_equal_mass():
    own = draws(lambda t: t**2 + 0.1 * torch.randn_like(t), x=torch.ones(2), num_simulations=30_000)
    shares = ((own[:, 0] > 0) * 2 + (own[:, 1] > 0)).bincount() / len(own)
    assert shares.tolist() == pytest.approx([0.25] * 4, abs=0.04)
    assert_moments(own.abs(), 0.996, 0.0505)


@pytest.mark.parametrize("name", ["two_moons", "hyperboloid"])
def test_the_density_follows_thin_curves(name):
    problem, generator = get_problem(name), torch.Generator().manual_seed(0)
    prior, exact = Prior(problem.task.prior), problem.task.reference_posterior(problem.x, seed=1)
    fitted = Approximation.fit(prior, Sample.of(exact, generator), generator)
    assert c2st(problem.reference()[:3_000], fitted.sample(3_000, prior, generator)) < 0.525


def test_sample_and_log_prob_are_one_normalised_distribution():
    found = result(x=torch.tensor([2.0, 0]), num_particles=200)
    own, axis = found.sample((10_000,)), (torch.arange(1_000) + 0.5) / 250 - 2
    grid = torch.cartesian_prod(axis, axis)
    mass = found.log_prob(grid).exp() / 250**2
    assert float(mass.sum()) == pytest.approx(1, abs=0.01)
    assert (mass @ grid).tolist() == pytest.approx(own.mean(0).tolist(), abs=0.02)
    assert len(own.unique(dim=0)) == 10_000 and PRIOR.support.check(own).all()
    assert found.log_prob(torch.tensor([2.01, 0])) == -math.inf


@pytest.mark.parametrize("prior_sd", [0.5, 3.0])
def test_the_evidence_matches_its_closed_form(prior_sd):
    x = torch.tensor([0.4, -0.2])
    found = result(prior=Normal(torch.zeros(2), prior_sd), x=x, num_simulations=20_000)
    for tolerance in (None, 0.1):
        value, error, used = found.evidence(tolerance)
        exact = Normal(0, (prior_sd**2 + 0.1**2 + used**2).sqrt()).log_prob(x).sum()
        assert abs(value - exact) < 4 * error < 0.3
    with pytest.warns(UserWarning, match="rests on about"):
        found.evidence(1e-4)


def test_the_evidence_is_refused_where_it_would_mislead():
    with pytest.raises(ValueError, match="refine=True"):
        result(refine=False, num_simulations=1_000).evidence()


def test_thinning_the_table_changes_no_estimate(monkeypatch):
    monkeypatch.setattr(plan, "capacity", lambda width: 3_000)
    found = result(num_simulations=40_000)
    assert len(found._state.table) <= 6_000
    assert_moments(found.sample((10_000,)))
    value, error, _ = found.evidence(0.05)
    assert abs(value - math.log(1 / 16)) < 4 * error < 0.3


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = torch.from_numpy(stats.genpareto(shape).rvs(200_000, random_state=0))
    assert pareto_k(weights) == pytest.approx(shape, abs=0.35 * shape + 0.05)


@given(st.integers(0, 10**6), st.integers(200, 1_000))
def test_thinning_keeps_the_total_weight(seed, count):
    generator = torch.Generator().manual_seed(seed)
    weights = torch.randn(5_000, generator=generator).double().exp()
    thin = Sample(weights[:, None], weights, weights > 1).thinned(count, generator)
    assert len(thin.weights) < 1.3 * count
    assert float(thin.weights.sum() / weights.sum()) == pytest.approx(1, abs=4 / count**0.5)


def test_a_mixture_separates_modes_that_lie_across_its_long_axis():
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(8_000, 13, generator=generator)
    peaks = noise[:, :2].sign() + 0.1 * noise[:, 2:4]
    ridge = noise[:, 4:5].exp() + 0.3 * noise[:, 5:]
    mixture = Fit(Sample.of(torch.cat([peaks, ridge], 1), generator), 4).complete()
    between = (mixture.sample(10_000, generator)[:, :2].abs() < 0.5).any(1)
    assert between.float().mean() < 0.005


@pytest.mark.parametrize("seed", range(6))
def test_many_copies_of_one_particle_do_not_merge_the_modes(seed):
    generator = torch.Generator().manual_seed(seed)
    large, small = torch.randn(9_000, 1, generator=generator).tensor_split([8_600])
    points = torch.cat([0.25 * large - 5, 0.7 * small + 5, torch.full((1_000, 1), 5.3)])
    prior = Prior(Normal(torch.zeros(1), 10.0))
    density = Approximation.fit(prior, Sample.of(points, generator), generator)
    drawn = density.sample(10_000, prior, generator)
    assert (drawn.abs() < 2).float().mean() < 0.005
    assert (drawn > 0).float().mean() == pytest.approx(0.14, abs=0.02)
