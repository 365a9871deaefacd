"""SABC without a simulator."""

import pickle
import warnings

import pytest
import torch
from helpers import PRIOR, X_O, assert_moments, assert_right, noisy, result, sabc
from matplotlib import pyplot
from sbi.analysis import plot_summary
from sbi.diagnostics import check_sbc, run_sbc, run_tarp
from sbi.diagnostics.misspecification import calc_misspecification_mmd
from sbi.inference import NPE_C, DirectPosterior
from sbi.utils import BoxUniform
from torch.distributions import Normal

from sbi_sabc import SABC, Result, SABCWarning
from sbi_sabc.comparison.baselines import NoTracker


def squares(theta):
    return theta**2 + 0.1 * torch.randn_like(theta)


def trainer(simulator=noisy, n=2_000, prior=PRIOR, **options):
    torch.manual_seed(0)
    theta = PRIOR.sample((n,))
    inference = SABC(prior, seed=0, show_progress_bars=False, **options)
    return inference.append_simulations(theta, simulator(theta))


@pytest.fixture(scope="module")
def trained():
    inference = trainer()
    return inference, inference.train()


@pytest.fixture(scope="module")
def bent():
    return trainer(squares, 4_000).build_posterior()


def test_appended_rows_alone_give_the_posterior(trained):
    posterior = trained[0].build_posterior(trained[1]).set_default_x(X_O)
    assert_moments(posterior.sample((10_000,)))
    assert float(posterior.log_prob(X_O)) == pytest.approx(2.77, abs=0.15)
    found = posterior.result()
    assert found.num_simulations == 0 and "Means are good to" in str(found).splitlines()[0]
    found.save("run.sabc")
    assert str(Result.load("run.sabc")) == str(found)


def test_a_batch_keeps_every_mode_and_its_density(bent):
    x = torch.tensor([[1.0, 1.0], [2.25, 1.0]])
    own = bent.sample_batched((4_000,), x)
    for draws, mean, sd in zip(own.unbind(1), (0.996, 1.499), (0.0505, 0.0334), strict=True):
        shares = ((draws[:, 0] > 0) * 2 + (draws[:, 1] > 0)).bincount() / len(draws)
        assert shares.tolist() == pytest.approx([0.25] * 4, abs=0.07)
        assert_right(draws[:, 0].abs(), mean, sd)
    axis = (torch.arange(200) + 0.5) / 50 - 2
    grid = torch.cartesian_prod(axis, axis)[:, None].expand(-1, 2, -1)
    mass = bent.log_prob_batched(grid, x).exp().sum(0) / 50**2
    assert mass.tolist() == pytest.approx([1, 1], abs=0.1)


@pytest.mark.long
def test_sbis_calibration_checks_pass(bent):
    theta = PRIOR.sample((200,))
    x = squares(theta)
    ranks, average = run_sbc(theta, x, bent, num_posterior_samples=200)
    assert (check_sbc(ranks, theta, average, 200)["ks_pvals"] > 1e-3).all()
    # TARP's coverage is an empirical CDF, so Kolmogorov's bound at the level 0.001 holds for it.
    bound = 1.95 / len(theta) ** 0.5
    coverage, level = run_tarp(theta, x, bent, num_posterior_samples=200)
    assert (coverage - level).abs().max() < bound
    coverage, level = run_tarp(theta, x / 4, bent, num_posterior_samples=200)  # wrong posteriors
    assert (coverage - level).abs().max() > bound

    def log_prob(draws, observation):
        return bent.log_prob_batched(draws.view(-1, 1, 2), observation)[:, 0]

    ranks, _ = run_sbc(theta, x, bent, num_posterior_samples=200, reduce_fns=log_prob)
    assert abs(ranks.mean() - 100) < 4 * 58 / 200**0.5


def test_an_observation_out_of_reach_warns(trained):
    posterior = trained[0].build_posterior()
    with pytest.warns(SABCWarning, match="outside the appended simulations' reach"):
        posterior.sample((1,), torch.tensor([0.0, 3.5]))
    with pytest.warns(SABCWarning, match="1 of 2 observations are outside"):
        posterior.sample_batched((1,), torch.tensor([[0.0, 0], [0, 3.5]]))


def test_a_posterior_between_the_rows_of_a_linear_model_is_right():
    sharp = trainer(lambda theta: theta + 1e-3 * torch.randn_like(theta)).build_posterior()
    assert not sharp.result(X_O).warnings
    assert_right(sharp.sample((10_000,), X_O), 0, 1e-3)


@pytest.mark.long
def test_a_posterior_between_the_rows_of_a_curved_model_warns():
    sharp = trainer(lambda theta: (3 * theta).sin() + theta + 1e-4 * torch.randn_like(theta), 300)
    with pytest.warns(SABCWarning, match="best drawn from this posterior"):
        sharp.sample((1,), torch.tensor([1.0, 1.0]))


def test_a_density_does_not_depend_on_the_calls_before():
    x, theta = torch.tensor([[0.5, 0.0], [0.0, 1.0]]), torch.tensor([[0.4, 0.0], [0.1, 1.0]])
    fresh, used = (trainer(n=500).build_posterior() for _ in range(2))
    used.sample_batched((10,), x)
    assert torch.equal(used.log_prob(theta, x[0]), fresh.log_prob(theta, x[0]))
    tracked = used.log_prob(theta, x[0], track_gradients=True)
    assert torch.equal(tracked.detach(), fresh.log_prob(theta, x[0]))
    used.log_prob_batched(theta[:1], x[:1])
    assert torch.equal(used.log_prob_batched(theta, x), fresh.log_prob_batched(theta, x))


def test_trials_and_gaps_need_no_simulator(trained):
    posterior, x = trained[0].build_posterior(), noisy(torch.zeros(8, 2))
    assert_right(posterior.sample((10_000,), x), x.mean(0), 0.1 / 8**0.5)
    own = posterior.sample((10_000,), torch.tensor([1.0, torch.nan]))
    assert_moments(own, [1, 0], [0.1, 4 / 12**0.5])


@pytest.mark.long
def test_the_rounds_of_an_external_program_go_through_files():
    def simulator(theta):
        return (3 * theta).sinh() + 0.03 * torch.randn_like(theta)

    SABC(PRIOR, seed=0, show_progress_bars=False).save("inference.pkl")
    proposal = PRIOR
    for _ in range(3):
        with warnings.catch_warnings(action="ignore", category=SABCWarning):
            theta = proposal.sample((400,))
        inference = SABC.load("inference.pkl")
        inference.append_simulations(theta, simulator(theta), proposal=proposal).train()
        proposal = inference.build_posterior().set_default_x(X_O)
        inference.save("inference.pkl")
    assert_right(proposal.sample((10_000,)), sd=0.01)
    assert inference.get_simulations()[2].sum() == 400


def test_the_estimator_serves_sbis_tools(trained):
    inference, estimator = trained
    theta, x, _ = inference.get_simulations()
    assert (estimator.input_shape, estimator.condition_shape) == ((2,), (2,))
    assert estimator.sample((3,), x[:4]).shape == (3, 4, 2)
    assert float(estimator.loss(theta[:300], x[:300]).mean()) == pytest.approx(-1.82, abs=0.25)
    assert_moments(DirectPosterior(estimator, PRIOR).sample((5_000,), X_O[None]))
    options = {"inference": inference, "x": x, "mode": "embedding", "n_shuffle": 100}
    assert calc_misspecification_mmd(x_obs=x[:20] + 3, **options)[0] < 0.02
    assert plot_summary(inference, tags=["validation_loss"])[0].axes[0].lines
    pyplot.close("all")
    with pytest.raises(AttributeError, match="Use its sample"):
        _ = estimator.score


def test_the_prior_may_come_later_or_never():
    inference = trainer(prior=None)
    estimator = inference.train()
    assert_moments(inference.build_posterior(estimator).sample((10_000,), X_O))
    half = BoxUniform(torch.tensor([0.0, -2]), torch.tensor([2.0, 2]))
    own = inference.build_posterior(estimator, prior=half).sample((10_000,), X_O)
    assert_moments(own, [0.0798, 0], [0.0603, 0.1], size=250)


def test_a_pickled_posterior_answers_new_observations(trained):
    twin = pickle.loads(pickle.dumps(trained[0].build_posterior()))
    assert_moments(twin.sample((10_000,), torch.ones(2)), 1.0)


@pytest.mark.parametrize("option", [{"checkpoint": "run"}, {"adjust": False}, {"distance": "mmd"}])
def test_what_needs_a_simulator_says_so(option):
    with pytest.raises(ValueError, match="Give simulator="):
        SABC(PRIOR, **option)


def test_an_option_that_would_change_the_posterior_is_refused(trained):
    with pytest.raises(ValueError, match="guidance_method would change"):
        trained[0].build_posterior().sample((1,), X_O, guidance_method="affine_classifier_free")
    with pytest.raises(ValueError, match="append_simulations"):
        SABC(PRIOR).train()


@pytest.mark.long
def test_a_runs_simulations_serve_again_and_not_as_prior_draws():
    prior = Normal(torch.zeros(2), 0.2)
    found = result(prior=prior, x=0.3 * torch.ones(2), num_simulations=3_000)
    theta, x, proposal = found.simulations()
    assert 2_950 < len(theta) == len(x) <= found.num_simulations
    assert {0, 1, 2, -4} <= set(proposal.origin.tolist()) and not proposal.failed.any()
    inference = SABC(prior, seed=0).append_simulations(theta, x, proposal)
    assert not inference.get_simulations()[2].any()
    assert_moments(inference.sample((10_000,), X_O), sd=(1 / 0.04 + 100) ** -0.5)
    npe = NPE_C(found._prior.for_sbi(), show_progress_bars=False, tracker=NoTracker())
    npe.append_simulations(*found.simulations()).train(max_num_epochs=1)
    assert not npe.get_simulations()[2].any()


@pytest.mark.long
def test_a_long_run_is_announced_once_for_a_batch(capsys, monkeypatch):
    monkeypatch.setattr("sbi_sabc.thresholds.NOTICE_SECONDS", 15)
    posterior = sabc(num_simulations=1_000).build_posterior()
    posterior.sample((1,), X_O)
    assert not capsys.readouterr().err
    posterior.sample_batched((1,), torch.eye(2))
    notice = capsys.readouterr().err
    assert notice.count("up to 2,000 simulations") == 1 and "To spend less" in notice
    assert posterior.result(torch.eye(2)[1]).history.simulations[0] < 100  # shared prior draws


def test_a_handful_of_rows_give_an_answer_and_a_warning():
    with pytest.warns(SABCWarning, match="too few simulations"):
        assert trainer(n=10).sample((1_000,), X_O).mean(0).abs().max() < 0.3


def test_several_rows_for_each_parameter_set():
    theta = PRIOR.sample((200,)).repeat_interleave(7, 0)
    inference = SABC(PRIOR, seed=0).append_simulations(theta, noisy(theta))
    assert_moments(inference.sample((10_000,), X_O), size=250)
