import copy
import doctest
import pickle
import random
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from helpers import PRIOR, X_O, Counted, assert_moments, noisy, result, sabc
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_sabc import SABC


def test_samples_cost_no_further_simulation():
    simulator = Counted()
    posterior = sabc(simulator).build_posterior().set_default_x(X_O)
    assert simulator.rows == 0
    assert_moments(posterior.sample((1_000_000,)))
    spent = simulator.rows
    for same in (X_O[None], X_O.double(), np.zeros(2), [0, 0], -X_O):
        posterior.log_prob(posterior.sample((3,), x=same), x=same)
    assert 5_900 < spent == simulator.rows == posterior.result().num_simulations <= 6_000


def test_the_example_in_the_docstring_runs():
    (example,) = doctest.DocTestFinder(recurse=False).find(SABC)
    failed, tried = doctest.DocTestRunner().run(example)
    assert failed == 0 < tried


def test_shapes_map_and_gradients():
    posterior, xs = sabc(num_simulations=3_000).build_posterior(), torch.tensor([[0.0, 0], [1, 1]])
    batch = posterior.sample_batched((50, 40), xs)
    assert batch.shape == (50, 40, 2, 2) and batch.dtype == torch.float32
    assert torch.allclose(batch.mean((0, 1)), xs, atol=0.03)
    assert torch.equal(
        posterior.log_prob_batched(batch[0], xs)[:, 1], posterior.log_prob(batch[0, :, 1], xs[1])
    )
    assert posterior.log_prob_batched(xs, xs).shape == (1, 2)
    posterior.set_default_x(xs[1]).to("cpu")
    assert [posterior.sample(s).shape for s in ((), (0,), (2, 3))] == [(2,), (0, 2), (2, 3, 2)]
    assert posterior.log_prob(xs[1]).shape == (1,) and posterior.log_prob(xs[:0]).shape == (0,)
    mode = posterior.map()
    assert mode.shape == (1, 2) and torch.allclose(mode, xs[1], atol=0.06)
    assert posterior.log_prob(mode) >= posterior.log_prob(posterior.sample((1_000,))).max() - 1e-3
    theta = torch.tensor([[1.1, 1.0]], requires_grad=True)
    posterior.log_prob(theta, track_gradients=True).backward()
    assert float(theta.grad[0, 0]) == pytest.approx(-10, rel=0.5)


@settings(max_examples=6)
@given(st.integers(200, 3_000), st.booleans(), st.sampled_from([None, 1, 7]))
def test_the_budget_is_a_hard_cap(budget, refine, batch):
    simulator = Counted()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = result(
            simulator, num_simulations=budget, refine=refine, simulation_batch_size=batch
        )
    assert 0.8 * budget < found.num_simulations == simulator.rows <= budget


@pytest.mark.parametrize("refine", [False, True])
def test_max_sweeps_and_max_time_end_a_large_budget(refine):
    found = result(num_simulations=10**9, num_particles=200, max_sweeps=8, refine=refine)
    assert found.num_sweeps == 8 and found.num_simulations < 20_000
    assert result(num_simulations=10**12, max_time=1, refine=refine).num_simulations < 10**8


@pytest.mark.parametrize("refine", [False, True])
def test_a_finished_run_can_be_extended(refine):
    simulator = Counted()
    posterior = sabc(simulator, num_simulations=3_000, refine=refine).build_posterior()
    before, after = posterior.result(X_O), posterior.extend(20_000, X_O)
    assert 19_000 < after.num_simulations == simulator.rows <= 20_000
    if refine:  # its energies are from an annealing against the emulator, which starts afresh
        kept, old = after.simulations()[0], before.simulations()[0]
        assert torch.equal(kept[: len(old)], old)
        assert after.summary()["sd_error"].max() < before.summary()["sd_error"].max()
    else:
        assert torch.equal(after.history.energies[: before.num_sweeps + 1], before.history.energies)
        assert after.energies.mean() < before.energies.mean()
    assert posterior.result(X_O).num_simulations == after.num_simulations
    assert_moments(posterior.sample((10_000,), X_O), size=500 if refine else 60)
    with pytest.raises(ValueError, match="new total"):
        posterior.extend(1_000, X_O)


@pytest.mark.long
def test_seeds_govern_and_global_state_is_left_alone(tmp_path):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    def sample(seed):
        return sabc(seed=seed, num_simulations=1_000).sample((5,), X_O)

    before, first = states(), sample(1)
    assert states() == before and not list(tmp_path.iterdir())
    assert torch.equal(first, sample(1)) and not torch.equal(first, sample(2))
    unseeded = [(torch.manual_seed(seed), sample(None))[1] for seed in (3, 3, 4)]
    assert torch.equal(unseeded[0], unseeded[1]) and not torch.equal(unseeded[0], unseeded[2])


def test_importing_loads_nothing_heavy():
    code = "import sbi_sabc, sys; assert 'torch' not in sys.modules; sbi_sabc.SABC; "
    code += "assert not {'numba', 'pyro', 'distributed', 'arviz'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pickles_keep_their_runs_and_their_simulator():
    posterior = sabc(lambda theta: noisy(theta), num_simulations=2_000).build_posterior()
    theta = posterior.set_default_x(X_O).sample((5,))
    for twin in (pickle.loads(pickle.dumps(posterior)), copy.deepcopy(posterior)):
        assert torch.equal(twin.log_prob(theta), posterior.log_prob(theta))
    assert torch.allclose(twin.sample((500,), torch.ones(2)).mean(0), torch.ones(2), atol=0.05)


def test_a_simulator_that_cannot_be_pickled_loses_no_run():
    lock = threading.Lock()
    posterior = sabc(lambda t: lock and noisy(t), num_simulations=1_000).build_posterior()
    theta = posterior.sample((5,), X_O)
    with pytest.warns(UserWarning, match="cannot be pickled"):
        twin = pickle.loads(pickle.dumps(posterior))
    assert torch.equal(twin.log_prob(theta, X_O), posterior.log_prob(theta, X_O))
    with pytest.raises(ValueError, match="without its simulator"):
        twin.sample((1,), torch.ones(2))


def test_neural_arguments_get_one_notice_and_unknown_ones_an_error():
    with pytest.warns(UserWarning, match="ignores density_estimator, sde_type") as notices:
        inference = SABC(PRIOR, "maf", simulator=(simulator := Counted()), sde_type="vp")
    assert len(notices) == 1
    with pytest.warns(UserWarning, match="num_atoms") as notices:
        inference.train(num_atoms=10)
        inference.train(num_atoms=10, training_batch_size=50)
    assert len(notices) == 1
    posterior = inference.build_posterior()
    for call in (inference.train, inference.build_posterior, posterior.sample, sabc):
        with pytest.raises(TypeError, match="colour"):
            call(colour="red")
    assert simulator.rows == 0


@pytest.mark.parametrize(
    "options",
    [
        {"num_simulations": 0},
        {"num_simulations": 1e3 + 0.5},
        {"num_particles": 3},
        {"temperatures": "both"},
        {"move": "leap"},
        {"speed": -1},
        {"max_time": 0},
        {"statistics": "learn"},
        {"distance": "l7"},
        {"device": "cuda:99"},
        {"num_workers": 0},
        {"on_error": "ignore"},
        {"parameter_names": ["a"]},
    ],
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sabc(**options)


def test_a_bad_observation_is_refused_before_any_simulation():
    simulator, theta = Counted(), PRIOR.sample((100,))
    posterior = sabc(simulator).append_simulations(theta, noisy(theta)).build_posterior()
    bad = ([np.nan, np.nan], "nothing but NaN"), ([0, np.inf], "infinity")
    for x, cause in (*bad, ([0, 0, 0], "shape"), (None, "no observation")):
        with pytest.raises(ValueError, match=cause):
            posterior.sample((1,), x)
    assert simulator.rows == 0
    with pytest.raises(ValueError, match="shape"):
        result(simulator, x=torch.zeros(3))
    assert simulator.rows < 100


def test_appended_prior_draws_replace_paid_ones():
    theta = PRIOR.sample((3_000,))
    inference = sabc().append_simulations(theta[:1_000], noisy(theta[:1_000]), proposal=PRIOR)
    inference.append_simulations(theta[1_000:].numpy(), noisy(theta[1_000:]).numpy())
    found = inference.build_posterior(inference.train()).result(X_O)
    assert torch.equal(inference.get_simulations()[0], theta) and found.history.simulations[0] < 100
    assert_moments(found.sample((10_000,)))


@pytest.mark.parametrize("declared", [True, False])
def test_draws_from_a_proposal_are_never_taken_for_prior_draws(declared):
    proposal = torch.distributions.Normal(0.1 * torch.ones(2), 0.03)
    theta, inference = proposal.sample((3_000,)), sabc()
    if declared:
        inference.append_simulations(theta, noisy(theta), proposal=proposal)
    else:
        with pytest.warns(UserWarning, match="does not look drawn from the prior"):
            inference.append_simulations(theta, noisy(theta))
    assert not inference.get_simulations()[2].any()
    assert_moments(inference.sample((10_000,), X_O))


def test_degenerate_requests_say_what_to_change():
    theta = PRIOR.sample((100,)) * torch.tensor([1.0, 0])
    with pytest.raises(ValueError, match="Column 1 of theta is constant"):
        sabc().append_simulations(theta, noisy(theta))
    with pytest.raises(ValueError, match="24 parameters, num_particles .* at least 50"):
        sabc(prior=torch.distributions.Normal(torch.zeros(24), 1), num_particles=10)
    with pytest.raises(ValueError, match="Raise num_simulations, or lower num_particles"):
        result(num_particles=5_000)
    with pytest.raises(MemoryError, match="GB"):
        result(simulator := Counted(), num_particles=10**11, num_simulations=10**13)
    assert simulator.rows == 0


def test_the_progress_bar_shows_stage_budget_and_time_left(capsys):
    result(num_simulations=1_000, show_progress_bars=True)
    shown = capsys.readouterr().err
    assert "/1,000 simulations, energy" in shown and "<00:00" in shown
    assert all(f"SABC, {stage}" in shown for stage in ("annealing", "simulating", "checking"))
