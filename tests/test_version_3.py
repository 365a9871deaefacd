"""Files of format version 3, as release e86c202 wrote them, used through public names only.

They are in one archive, because they have much in common. `expected.json` has the numbers that the
same release read from them. Never regenerate either.
"""

import json
import pickle
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import X_O, Counted, assert_right, noisy, result
from stored_models import RUNS

from sbi_sabc import SABC, Result, SABCPosterior

OLD = Path(__file__).parent / "data" / "version_3"
EXPECTED = json.loads((OLD / "expected.json").read_text())
AT = torch.tensor([[0.05, -0.05], [0, 0.02]])
SPARE_ROWS = 5  # simulations with which a resumed run recognises its simulator

# The budgets are tiny, so the verdicts may warn. Their words are no part of the format.
pytestmark = pytest.mark.filterwarnings("ignore::sbi_sabc.SABCWarning")


@cache
def contents():
    with tarfile.open(OLD / "files.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def old_file(name):
    """Write a copy of an old file into the test's own folder, and return its path."""
    Path(name).write_bytes(contents()[name])
    return Path(name)


def sum_of_squares(values):
    return float(values.double().nan_to_num().square().sum())


def assert_close(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-4, atol=1e-4)


def assert_result_as_stored(found, expected):
    assert found.num_simulations == expected["num_simulations"]
    assert found.left_out == expected["left_out"]
    assert_close(found.log_prob(AT), expected["log_prob"])
    assert_close(found.with_all_data.log_prob(AT), expected["with_all_data"])
    theta, x, _ = found.simulations()
    assert_close([sum_of_squares(theta), sum_of_squares(x)], expected["simulations"])
    if "energies" in expected:
        assert_close(found.energies.mean(0), expected["energies"])
        assert_close(sum_of_squares(found.particles), expected["particles"])
        assert_close(sum_of_squares(found.history.energies), expected["history"])
        assert str(found)
    if "evidence" in expected:
        assert_close(found.evidence().log_evidence, expected["evidence"])
    assert found.verdict


def opened_twice(name):
    """Return the object in an old file, and the same after it has been stored and read again."""
    kind = {".sabc": Result, ".pkl": SABC, ".pt": SABCPosterior}[Path(name).suffix]
    kind.load(old_file(name)).save("again")
    return kind.load(old_file(name)), kind.load("again")


def posterior_of(found):
    return found.build_posterior() if isinstance(found, SABC) else found


def conditions_of(expected):
    return expected["conditions"] and torch.tensor(expected["conditions"])


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_a_result_opens_whole_and_can_be_stored_again(name):
    for found in opened_twice(f"{name}.sabc"):
        assert_result_as_stored(found, EXPECTED["results"][name])


def test_a_pickled_result_and_a_pickled_estimator_open():
    found = pickle.loads(contents()["result.pkl"])
    assert_result_as_stored(found, EXPECTED["results"]["paper"])
    estimator = pickle.loads(contents()["estimator.pkl"])
    expected = EXPECTED["trained"]["linear"]
    posterior = SABC(show_progress_bars=False).build_posterior(estimator)
    assert_result_as_stored(posterior.result(torch.tensor(expected["x"])), expected["result"])


@pytest.mark.parametrize("name", EXPECTED["checkpoints"])
def test_a_checkpoint_resumes_to_the_right_posterior(name):
    old_file(f"{name}.sabc").rename("run.sabc")
    kind = name.partition("_at_")[0]
    simulator, budget = Counted(RUNS[kind]["simulator"]), RUNS[kind]["num_simulations"]
    found = result(**RUNS[kind] | {"simulator": simulator}, checkpoint="run.sabc")
    assert simulator.rows <= budget - EXPECTED["checkpoints"][name] + SPARE_ROWS
    assert 0.9 * budget < found.num_simulations <= budget
    if kind == "paper":
        assert_close(found.particles, Result.load(old_file("paper.sabc")).particles)
    else:
        assert_right(found.sample((10_000,), seed=0), sd=0.05 if kind == "trials" else 0.1)


def test_a_finished_checkpoint_is_reused_and_can_be_extended():
    old_file("emulator.sabc").rename("run.sabc")
    simulator = Counted()
    options = RUNS["emulator"] | {"simulator": simulator, "checkpoint": "run.sabc"}
    assert_result_as_stored(result(**options), EXPECTED["results"]["emulator"])
    assert simulator.rows <= SPARE_ROWS
    found = result(**options | {"num_simulations": 3_000})
    assert simulator.rows < 1_600 and found.num_simulations > 2_700
    assert_right(found.sample((10_000,), seed=0))


@pytest.mark.parametrize("name", ["simulator_trainer.pkl", "simulator_posterior.pt"])
def test_work_with_a_simulator_keeps_its_run_and_starts_another(name):
    for found in opened_twice(name):
        posterior = posterior_of(found)
        assert_result_as_stored(posterior.result(X_O), EXPECTED["with_simulator"]["result"])
    assert_right(posterior.sample((10_000,), torch.ones(2)), mean=1)


@pytest.mark.parametrize("ending", ["trainer.pkl", "posterior.pt"])
@pytest.mark.parametrize("kind", EXPECTED["trained"])
def test_a_stored_emulator_gives_the_stored_numbers(kind, ending):
    name, expected = f"{kind}_{ending}", EXPECTED["trained"][kind]
    x, conditions = torch.tensor(expected["x"]), conditions_of(expected)
    for found in opened_twice(name):
        posterior = posterior_of(found)
        assert_result_as_stored(posterior.result(x, conditions=conditions), expected["result"])
        if "batch" in expected:
            log_prob = posterior.log_prob_batched(AT, torch.tensor(expected["batch"]))
            assert_close(log_prob, expected["log_prob_batched"])
        if isinstance(found, SABC):
            assert_close([sum_of_squares(z) for z in found.get_simulations()], expected["rows"])
        if isinstance(found, SABC) and "likelihood" in expected:
            law = found.likelihood(AT, None if conditions is None else conditions[0])
            assert_close(law.log_prob(x[0]), expected["likelihood"])


@pytest.mark.parametrize("kind", EXPECTED["trained"])
def test_a_stored_emulator_answers_a_new_observation_as_its_release_did(kind):
    expected = EXPECTED["trained"][kind]
    posterior = SABCPosterior.load(old_file(f"{kind}_posterior.pt"))
    x, conditions = torch.tensor(expected["new_x"]), conditions_of(expected)
    samples = posterior.sample((10_000,), x, conditions=conditions)
    assert_right(samples, expected["new_mean"], expected["new_sd"])


def test_a_result_that_was_stored_before_its_energies_were_read_has_them():
    expected = EXPECTED["trained"]["learned"]
    found = SABCPosterior.load(old_file("learned_posterior.pt")).result(torch.tensor(expected["x"]))
    assert found.energies.shape == (len(found.particles), len(found.statistic_names))
    assert (found.energies.mean(0) < 0.25).all()  # under the prior they are 0.5
    assert str(found)


def test_a_stored_trainer_learns_from_more_simulations():
    inference = SABC.load(old_file("linear_trainer.pkl"))
    theta = 4 * torch.rand(1_000, 2) - 2
    inference.append_simulations(theta, noisy(theta)).train()
    assert len(inference.get_simulations()[0]) == 1_300
    assert_right(inference.sample((10_000,), torch.ones(2)), mean=1)
