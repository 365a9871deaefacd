"""Trainers, posteriors and estimators in files and pickles, of this release and of earlier ones."""

import json
import pickle
import random
import stat
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch
from helpers import PRIOR, X_O, assert_right, noisy, result, sabc
from stand_in import stand_in

from sbi_sabc import SABC, Result, SABCPosterior, SABCWarning, VariationalInfomax

OLD = Path(__file__).parent / "data" / "version_2"
EXPECTED = json.loads((OLD / "expected_pickles.json").read_text())
AT, BATCH = torch.tensor([[0.05, -0.05], [0, 0.02]]), torch.tensor([[0.1, 0], [0, 0.1]])
pytestmark = pytest.mark.filterwarnings("ignore:.*unsettled")


def opened(name):
    if name.endswith(".pt"):
        return SABCPosterior.load(OLD / name)
    if name.startswith("trainer"):
        return SABC.load(OLD / name)
    return pickle.loads((OLD / name).read_bytes())


def assert_as_stored(found, expected):
    def close(values, key):
        torch.testing.assert_close(values, torch.tensor(expected[key]), atol=1e-4, rtol=1e-4)

    if isinstance(found, SABC):
        sums = [float(part.double().square().sum()) for part in found.get_simulations()]
        close(torch.tensor([*sums, len(found.get_simulations(1)[0])]), "rows")
        assert found.summary["epochs_trained"] == expected.get("epochs", [12])
        if "statistics" in expected:
            close(found._neural_net(BATCH).detach(), "statistics")
        found = found.build_posterior()
    if isinstance(found, Result):
        close(found.log_prob(AT), "log_prob")
    elif isinstance(found, SABCPosterior):
        if "log_prob" in expected:
            close(found.log_prob(AT, X_O), "log_prob")
        if "batched" in expected:
            close(found.log_prob(AT, torch.tensor(expected.get("x", [0.1, 0]))), "batched")
    else:
        close(found(BATCH).detach(), "statistics")


@pytest.mark.parametrize("name", EXPECTED)
def test_what_version_2_stored_opens_whole_and_can_be_stored_again(name):
    found = opened(name)
    twin = pickle.loads(pickle.dumps(found))
    for each in (found, twin):
        assert_as_stored(each, EXPECTED[name])


def test_old_trainers_and_posteriors_go_on_working():
    x = torch.tensor([0.5, 0.5])
    assert_right(opened("posterior_appended.pkl").sample((5_000,), x), 0.5)
    assert_right(opened("posterior_simulator.pt").sample((5_000,), x), 0.5)
    inference, theta = opened("trainer_plain.pkl"), PRIOR.sample((500,))
    inference.append_simulations(theta, noisy(theta)).train()
    assert_right(inference.sample((5_000,), x), 0.5)


def test_an_old_trainer_opens_without_the_module_of_its_simulator():
    content = (OLD / "trainer_simulator.pkl").read_bytes()
    Path("moved.pkl").write_bytes(content.replace(b"helpers", b"nowhere"))
    inference = SABC.load("moved.pkl")
    assert len(inference.get_simulations()[0]) == len(
        opened("trainer_simulator.pkl").get_simulations()[0]
    )
    assert_as_stored(SABC.load("moved.pkl", simulator=noisy), EXPECTED["trainer_simulator.pkl"])


def trainer(prior=PRIOR, **options):
    theta = PRIOR.sample((400,))
    inference = SABC(prior, seed=0, show_progress_bars=False, **options)
    inference.append_simulations(theta, noisy(theta)).train(max_num_epochs=3)
    return inference


@pytest.mark.parametrize(
    "options",
    [{}, {"prior": None}, {"statistics": VariationalInfomax()}, {"statistics": lambda x: 2 * x}],
)
def test_a_loaded_trainer_goes_on_as_the_first_would(options):
    inference = trainer(**options)
    inference.note = {"run": 7}
    inference.save("trainer")
    twin = SABC.load("trainer")
    assert twin.note == {"run": 7}
    assert torch.equal(twin.sample((20,), X_O), inference.sample((20,), X_O))


def test_no_flipped_bit_changes_the_simulations():
    inference, rng, refused = trainer(), random.Random(0), 0
    inference.save("trainer")
    whole = Path("trainer").read_bytes()
    for _ in range(100):
        content = bytearray(whole)
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
        Path("flipped").write_bytes(content)
        try:
            rows = SABC.load("flipped").get_simulations()
        except ValueError as error:
            refused += "flipped" in str(error)
        else:
            assert all(map(torch.equal, rows, inference.get_simulations()))
    assert refused >= 97


def test_simulations_open_when_the_users_module_has_moved(monkeypatch):
    Path("own_model.py").write_text(
        "from helpers import PRIOR\n"
        "class Box:\n    sample = lambda _, shape: PRIOR.sample(shape)\n"
        "    log_prob = lambda _, theta: PRIOR.log_prob(theta)\n"
    )
    monkeypatch.syspath_prepend(".")
    inference = trainer(import_module("own_model").Box())
    log_prob = inference.build_posterior().log_prob(AT, X_O)
    inference.save("trainer")
    monkeypatch.setitem(sys.modules, "own_model", None)
    with pytest.warns(SABCWarning, match="pass prior= to load"):
        twin = SABC.load("trainer")
    assert all(map(torch.equal, twin.get_simulations(), inference.get_simulations()))
    assert torch.equal(twin.build_posterior().log_prob(AT, X_O), log_prob)
    with pytest.raises(ValueError, match="pass prior= to load"):
        twin.sample((1,), torch.ones(2))
    assert_right(SABC.load("trainer", prior=PRIOR).sample((5_000,), torch.ones(2)), 1)
    with pytest.raises(ValueError, match="another prior"):
        SABC.load("trainer", prior=torch.distributions.Normal(torch.zeros(2), 0.1))


def test_map_location_brings_work_back_from_a_gpu(monkeypatch):
    with monkeypatch.context() as patch, stand_in(patch):
        inference = trainer(device="cuda")
        posterior = inference.build_posterior()
        log_prob = posterior.log_prob(AT, X_O).cpu()
        inference.save("trainer")
        posterior.save("posterior")
        assert SABC.load("trainer").sample((2,), torch.ones(2)).is_cuda
    for found in (
        SABC.load("trainer", "cpu").build_posterior(),
        SABCPosterior.load("posterior", "cpu"),
    ):
        assert torch.equal(found.log_prob(AT, X_O), log_prob)
        assert_right(found.sample((5_000,), torch.ones(2)), 1)
    with pytest.warns(SABCWarning, match="goes on the CPU"):
        SABC.load("trainer")


def test_saving_expands_the_home_keeps_permissions_and_spares_results(monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    inference = sabc()
    inference.save("~/trainer")
    Path("trainer").chmod(0o600)
    inference.save("~/trainer")
    assert stat.S_IMODE(Path("trainer").stat().st_mode) == 0o600
    assert isinstance(SABC.load("~/trainer"), SABC)
    result(num_simulations=500).save("~/run")
    for use in (inference.save, inference.build_posterior().save, SABC.load):
        with pytest.raises(ValueError, match="holds a result"):
            use("run")
    assert Result.load("~/run").num_simulations <= 500
