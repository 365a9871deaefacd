import contextlib
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import Counted, assert_moments, assert_right, noisy, result, sabc
from hypothesis import given
from hypothesis import strategies as st
from sbi.utils import BoxUniform

from sbi_sabc import Result, VariationalInfomax
from sbi_sabc.storage import files
from sbi_sabc.storage.schema import VERSION
from sbi_sabc.thresholds import SPARE_ROWS

FILE = Path("run.sabc")
FIXTURES = Path(__file__).parent / "data"
SMALL = {"num_simulations": 2_000, "checkpoint": FILE}

LEARNER = VariationalInfomax(hidden_features=(4,))
TRIALS = torch.tensor([[0.1, -0.1], [-0.1, 0.1], [0.05, 0], [-0.05, 0]])
# The runs behind the files of each format version.
KINDS = {
    "plain": {"num_simulations": 1_500},
    "learned": {"num_simulations": 1_500, "statistics": LEARNER},
    "paper": {"num_simulations": 1_500, "refine": False, "statistics": "identity"},
    "trials": {"num_simulations": 4_000, "x": TRIALS, "statistics": LEARNER},
}


def fingerprint(found):
    """What a stored run must give in every release."""
    values = {
        "log_prob": found.log_prob(torch.tensor([[0.05, -0.05], [0, 0.02]])).tolist(),
        "particles": float(found.particles.square().sum()),
        "history": [float(part.double().sum()) for part in vars(found.history).values()],
        "num_simulations": found.num_simulations,
        "adjustment": found.adjustment,
        "effective_sample_size": found.effective_sample_size,
        "samples": found.sample((2,), seed=0).tolist(),
        "misfit": found.misfit.table["score"].tolist(),
        "evidence": None,
    }
    with contextlib.suppress(ValueError):
        values["evidence"] = list(found.evidence(0.1)[:2])
    return values


def same(a, b):
    return torch.equal(a.sample((50,), seed=0), b.sample((50,), seed=0)) and torch.equal(
        a.particles, b.particles
    )


def test_a_result_loads_whole_without_the_simulator():
    found = result(parameter_names=["a", "b"])
    found.save(FILE)
    loaded = Result.load(FILE)
    assert same(found, loaded) and str(found) == str(loaded)
    assert loaded.evidence(0.1)[:2] == found.evidence(0.1)[:2]
    assert torch.equal(loaded.history.temperatures, found.history.temperatures)


def test_files_of_version_1_open():
    expected = json.loads((FIXTURES / "version_1.json").read_text())
    for name, values in expected.items():
        loaded = Result.load(FIXTURES / name)
        assert float(loaded.log_prob([0.05, -0.05])) == pytest.approx(values["log_prob"], abs=1e-4)
        assert float(loaded.particles.sum()) == pytest.approx(values["particles"], abs=1e-4)
        assert loaded.num_simulations == values["num_simulations"] and "SABC result" in str(loaded)


@pytest.mark.parametrize("version", ["version_1", "version_2"])
@pytest.mark.parametrize("name", KINDS)
def test_a_finished_file_opens_whole(version, name):
    expected = json.loads((FIXTURES / version / "expected.json").read_text())[name]
    loaded = Result.load(FIXTURES / version / f"{name}.sabc")
    loaded.save(FILE)
    for found in (loaded, Result.load(FILE)):
        own = fingerprint(found)
        for key, values in expected.items():
            if isinstance(values, float | list):
                np.testing.assert_allclose(own[key], values, 1e-4, 1e-5, err_msg=key)
            else:
                assert own[key] == values
        assert "SABC result" in str(found)


@pytest.mark.long
@pytest.mark.parametrize(
    "path",
    sorted(p for kind in KINDS for p in FIXTURES.glob(f"version_?/{kind}_at_*.sabc")),
    ids=lambda p: f"{p.parent.name}/{p.stem}",
)
def test_an_unfinished_file_resumes(path):
    FILE.write_bytes(path.read_bytes())
    options, spent = KINDS[path.stem.partition("_at_")[0]], files.load(FILE).info.spent
    if path.match("version_2/trials_at_*"):  # this one learns from single trials
        options = options | {"statistics": "auto"}
    found = result(simulator := Counted(), checkpoint=FILE, **options)
    assert simulator.rows <= options["num_simulations"] - spent + SPARE_ROWS
    assert found.num_simulations > 0.9 * options["num_simulations"]
    if path.stem.startswith("paper"):
        assert torch.equal(found.particles, Result.load(path.with_stem("paper")).particles)
    else:
        assert_right(found.sample((10_000,)), sd=0.05 if "x" in options else 0.1)


@pytest.mark.long
def test_a_checkpoint_of_version_1_resumes():
    FILE.write_bytes((FIXTURES / "version_1_unfinished.sabc").read_bytes())
    options = {"statistics": VariationalInfomax(hidden_features=(4,)), "checkpoint": FILE}
    assert_right(result(**options).sample((10_000,)))


@pytest.mark.parametrize("name", KINDS)
def test_a_finished_file_of_version_1_can_be_extended(name):
    FILE.write_bytes((FIXTURES / "version_1" / f"{name}.sabc").read_bytes())
    budget, old = 4 * KINDS[name]["num_simulations"], Result.load(FILE).history
    found = result(
        simulator := Counted(), checkpoint=FILE, **KINDS[name] | {"num_simulations": budget}
    )
    assert simulator.rows < 0.76 * budget and found.num_simulations > 0.9 * budget
    if name == "paper":
        assert found.history.energies[-1].mean() < old.energies[-1].mean()
    else:
        assert_right(found.sample((10_000,)), sd=0.05 if name == "trials" else 0.1)


def test_a_rerun_costs_nothing_and_a_larger_budget_extends():
    first, simulator = result(**SMALL), Counted()
    assert same(first, result(**SMALL))
    longer = result(simulator, checkpoint=FILE)
    assert 3_900 < simulator.rows <= 4_010 and longer.num_simulations <= 6_000
    assert_moments(longer.sample((10_000,)))
    assert same(longer, result(**SMALL))


def test_a_folder_keeps_a_file_for_each_observation():
    posterior = sabc(num_simulations=1_000, checkpoint="runs/").build_posterior()
    posterior.sample_batched((1,), torch.eye(2))
    assert len(list(Path("runs").iterdir())) == 2


def test_ctrl_c_keeps_the_work():
    counted = Counted()

    def simulator(theta):
        if counted.rows > 1_200:
            raise KeyboardInterrupt
        return counted(theta)

    with pytest.raises(KeyboardInterrupt):
        result(simulator, **SMALL)
    with pytest.raises(ValueError, match="has not finished"):
        Result.load(FILE)
    assert same(result(resumed := Counted(), **SMALL), result(num_simulations=2_000))
    assert resumed.rows < 950


@pytest.mark.long
def test_sigkill_at_twenty_random_moments():
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("killed_runs.py")], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["kills"] >= 20 and report["identical"] == report["runs"]
    assert {"Annealing", "Drawing"} <= set(report["stages"]) and len(set(report["stages"])) >= 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": torch.ones(2)}, "another observation"),
        ({"prior": BoxUniform(-torch.ones(2), torch.ones(2))}, "another prior"),
        ({"simulator": lambda theta: noisy(2 * theta)}, "another simulator"),
        ({"temperatures": "single"}, "temperatures="),
        ({"statistics": lambda x: 2 * x}, "statistics="),
        ({"seed": 1}, "seed=0"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(change, cause):
    options = SMALL | {"num_simulations": 500, "refine": False, "temperatures": "multi"}
    result(**options)
    before = FILE.read_bytes()
    with pytest.raises(ValueError, match=cause):
        result(**options | change)
    assert FILE.read_bytes() == before


def test_a_bad_file_is_refused_and_kept():
    found = result(**SMALL)
    whole = FILE.read_bytes()
    newer = safetensors.torch.save({}, {"format": "sbi_sabc run", "version": str(VERSION + 1)})
    cases = [(whole[:-9], "cut short"), (whole[:99], "cut short"), (newer, "Upgrade")]
    for content, cause in [*cases, (b"my thesis " * 99, "not a file of sbi_sabc")]:
        FILE.write_bytes(content)
        for use in (lambda: result(**SMALL), lambda: Result.load(FILE), lambda: found.save(FILE)):
            with pytest.raises(ValueError, match=cause):
                use()
        assert FILE.read_bytes() == content


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7))
def test_a_flipped_bit_never_gives_another_result(tmp_path_factory, place, bit):
    original, path = FIXTURES / "version_1_plain.sabc", tmp_path_factory.mktemp("flip") / "run"
    content = bytearray(original.read_bytes())
    content[int(place * len(content))] ^= 1 << bit
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged|not a file|newer"):
        Result.load(path)


def test_a_full_disk_leaves_the_last_good_checkpoint(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    first = result(**SMALL)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="last good one stays"):
        assert_moments(result(checkpoint=FILE).sample((10_000,)))
    assert same(first, Result.load(FILE)) and os.listdir() == [FILE.name]
    with pytest.raises(OSError, match="cannot be written"):
        result(checkpoint="other.sabc")
