"""SABC inside sbi's own tools."""

import pytest
import torch
from helpers import PRIOR, X_O, Counted, assert_moments, assert_right, noisy, sabc
from matplotlib import pyplot
from sbi.analysis import conditional_pairplot, pairplot
from sbi.diagnostics import check_sbc, run_sbc, run_tarp
from sbi.inference import NPE_C, NPSE, simulate_for_sbi
from sbi.inference.posteriors import EnsemblePosterior, ImportanceSamplingPosterior, MCMCPosterior
from sbi.utils import RestrictedPrior, get_density_thresholder, process_prior, process_simulator

from sbi_sabc import SABC


@pytest.fixture(scope="module")
def posterior():
    return sabc().build_posterior().set_default_x(X_O)


@pytest.mark.parametrize("method", ["NPE_C", pytest.param("NPSE", marks=pytest.mark.long), "SABC"])
def test_one_script_runs_with_each_method(method):
    prior, _, is_numpy = process_prior(PRIOR)
    simulator = process_simulator(noisy, prior, is_numpy)
    inference = {
        "NPE_C": lambda: NPE_C(prior),
        "NPSE": lambda: NPSE(prior),
        "SABC": lambda: SABC(prior, simulator=simulator),
    }[method]()
    theta, x = simulate_for_sbi(simulator, prior, 1_000, simulation_batch_size=500)
    estimator = inference.append_simulations(theta, x).train(
        training_batch_size=100, max_num_epochs=25
    )
    posterior = inference.build_posterior(estimator).set_default_x(torch.ones(1, 2))
    samples = posterior.sample((100,), show_progress_bars=False)
    assert samples.shape == (100, 2) and posterior.log_prob(samples[:1]).isfinite().all()
    assert (samples.mean(0) - 1).abs().max() < 0.4
    if method == "SABC":
        assert_right(samples, 1.0)


@pytest.mark.long
def test_sbc_and_tarp_find_it_calibrated():
    theta, simulator = PRIOR.sample((30,)), Counted()
    x, posterior = noisy(theta), sabc(simulator, num_simulations=1_000).build_posterior()
    ranks, average = run_sbc(theta, x, posterior, num_posterior_samples=200)
    assert (check_sbc(ranks, theta, average, 200)["ks_pvals"] > 1e-3).all()
    spent = simulator.rows
    coverage, levels = run_tarp(theta, x, posterior, num_posterior_samples=200, num_bins=10)
    assert (coverage - levels).abs().max() < 1.63 / 30**0.5  # Kolmogorov's 1% point
    ranks, _ = run_sbc(
        theta, x, posterior, num_posterior_samples=200, reduce_fns=posterior.log_prob
    )
    assert abs(ranks.mean() - 100) < 4 * 58 / 30**0.5 and simulator.rows == spent


def test_pairplots(posterior):
    assert pairplot(posterior.sample((500,)))[1].shape == (2, 2)
    axes = conditional_pairplot(posterior, X_O[None], torch.tensor([[-0.5, 0.5]] * 2))[1]
    image = axes[0, 1].images[0].get_array()
    assert image[25, 25] > 100 * image[2, 2]
    pyplot.close("all")


def test_ensembles(posterior):
    ensemble = EnsemblePosterior([posterior, sabc(seed=1).build_posterior()]).set_default_x(X_O)
    assert_moments(ensemble.sample((5_000,)))
    assert float(ensemble.log_prob(X_O[None])) == pytest.approx(2.77, abs=0.3)
    assert float(ensemble.potential(X_O[None])) == pytest.approx(2.77, abs=0.3)


def test_a_float64_observation_in_an_ensemble_starts_no_second_run():
    own = sabc(simulator := Counted(), num_simulations=1_000).build_posterior()
    ensemble = EnsemblePosterior([own]).set_default_x(torch.tensor([0.1, 0.3], dtype=torch.float64))
    ensemble.potential(ensemble.sample((5,)))
    assert ensemble.log_prob(X_O[None]).isfinite() and simulator.rows <= 1_000


@pytest.mark.long
def test_sbis_batched_mcmc_keeps_the_observations_apart():
    potential = sabc(num_simulations=1_000).build_posterior().potential_fn
    sampler = MCMCPosterior(potential, PRIOR, num_chains=10, warmup_steps=3, thin=1)
    x = torch.tensor([[-1.0, 0], [1, 1]])
    own = sampler.sample_batched((50,), x, init_strategy="proposal", show_progress_bars=False)
    assert torch.allclose(own.mean(0), x, atol=0.08)


def test_it_truncates_a_prior_and_takes_the_truncated_one(posterior):
    inside = get_density_thresholder(posterior, 1e-4, num_samples_to_estimate_support=100_000)
    restricted = RestrictedPrior(PRIOR, inside, sample_with="rejection")
    assert 0.3 < restricted.sample((500,)).norm(dim=1).max() < 1.2
    assert_moments(sabc(prior=restricted).sample((10_000,), X_O))


def test_it_proposes_for_importance_sampling(posterior):
    def potential(theta, x_o):
        return -(theta - 0.03).square().sum(-1) / (2 * 0.08**2)

    sampler = ImportanceSamplingPosterior(potential, posterior, method="sir").set_default_x(X_O)
    assert_moments(sampler.sample((1_000,)), 0.03, 0.08)


def test_it_proposes_for_a_round_of_npe(posterior):
    theta, x = simulate_for_sbi(noisy, posterior, 500, simulation_batch_size=500)
    assert_moments(theta, size=250)
    npe, first = NPE_C(PRIOR), PRIOR.sample((500,))
    npe.append_simulations(first, noisy(first)).train(max_num_epochs=10)
    npe.append_simulations(theta, x, proposal=posterior).train(max_num_epochs=10)
    assert npe.build_posterior().sample((500,), x=X_O).mean(0).abs().max() < 0.2


def test_a_multi_round_script_pays_for_one_run():
    inference, proposal = sabc(simulator := Counted()), PRIOR
    for _ in range(3):
        theta = proposal.sample((500,))
        inference.append_simulations(theta, noisy(theta), proposal=proposal).train()
        proposal = inference.build_posterior().set_default_x(X_O)
    assert_moments(proposal.sample((10_000,)))
    assert simulator.rows <= 6_000 and len(inference.get_simulations(1)[0].unique(dim=0)) == 1_000
