"""Files of format version 4, as commit 07f0882 wrote them.

`expected.json` has the numbers that the same commit read from them. Never regenerate either.
"""

import json
import tarfile
from pathlib import Path

import pytest
import torch
from helpers import Counted, assert_right, result
from stored_models import RUNS

from sbi_sabc import SABC, Result
from sbi_sabc.thresholds import SPARE_ROWS

OLD = Path(__file__).parent / "data" / "version_4"
EXPECTED = json.loads((OLD / "expected.json").read_text())
AT = torch.tensor([[0.05, -0.05], [0, 0.02]])
BUDGETS = {"emulator": 4_000, "trials": 1_500}


@pytest.fixture(autouse=True)
def files_in_the_tests_folder():
    with tarfile.open(OLD / "files.tar.xz") as archive:
        archive.extractall(filter="data")


def test_a_result_opens_and_can_be_stored_again():
    Result.load("emulator.sabc").save("again.sabc")
    for found in map(Result.load, ("emulator.sabc", "again.sabc")):
        assert found.log_prob(AT).tolist() == pytest.approx(EXPECTED["log_prob"], abs=1e-4)
        assert found.summary()["error"].between(1e-4, 0.02).all()


def test_a_trainer_gives_the_stored_numbers():
    inference, expected = SABC.load("trainer.pkl"), EXPECTED["trainer"]
    x = torch.tensor(expected["x"])
    log_prob = inference.build_posterior().log_prob(AT, x)
    assert log_prob.tolist() == pytest.approx(expected["log_prob"], abs=1e-4)
    log_likelihood = inference.likelihood(AT).log_prob(x)
    assert log_likelihood.tolist() == pytest.approx(expected["likelihood"], rel=1e-4)


@pytest.mark.parametrize("name", EXPECTED["checkpoints"])
def test_a_checkpoint_resumes_to_the_right_posterior(name):
    kind = name.partition("_at_")[0]
    simulator, budget = Counted(), BUDGETS[kind]
    options = RUNS[kind] | {"simulator": simulator, "num_simulations": budget}
    found = result(**options, checkpoint=f"{name}.sabc")
    assert simulator.rows <= budget - EXPECTED["checkpoints"][name] + SPARE_ROWS
    assert 0.9 * budget < found.num_simulations <= budget
    assert_right(found.sample((10_000,), seed=0), sd=0.05 if kind == "trials" else 0.1)
