"""Stored simulations are used again by the problem that made them, and by no other."""

import os
import stat
import subprocess
import sys
import warnings
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import PRIOR, X_O, Counted, assert_right, noisy, result, sabc
from hypothesis import given
from hypothesis import strategies as st
from sbi.utils import BoxUniform

from sbi_sabc import SABC, Result, compare
from sbi_sabc.atomic import FileInUse, sole_writer, write_whole
from sbi_sabc.simulation.agreement import agrees_with_stored
from sbi_sabc.simulation.calls import Convention, Job
from sbi_sabc.simulation.journal import Journal
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.stages.sequence import step
from sbi_sabc.storage import files, rescue

FILE = Path("run.sabc")
SMALL = {"num_simulations": 1_000, "checkpoint": FILE}
QUICK = {"num_simulations": 600, "refine": False, "statistics": "identity"}


def unseeded(sd=0.5, shift=0.0, stream=0):
    """Return a simulator whose noise our seeds cannot govern, as with `default_rng()` inside."""
    seeds = count(stream * 10**6)

    def simulator(theta):
        noise = np.random.default_rng(next(seeds)).normal(size=theta.shape)
        return np.asarray(theta) + shift + sd * noise

    return simulator


def interrupted(after, error=KeyboardInterrupt):
    counted = Counted()

    def simulator(theta):
        if counted.rows > after:
            raise error
        return counted(theta)

    return simulator


def test_an_edit_to_a_file_that_the_simulator_reads_is_noticed():
    def simulator(theta):
        return noisy(theta) + float(Path("offset.txt").read_text())

    Path("offset.txt").write_text("0")
    first = Counted(simulator)
    result(first, checkpoint=FILE, **QUICK)
    result(again := Counted(simulator), checkpoint=FILE, **QUICK)
    assert again.rows > 0 and first.rows + again.rows <= 600
    before = FILE.read_bytes()
    Path("offset.txt").write_text("0.01")
    with pytest.raises(ValueError, match="another simulator"):
        result(Counted(simulator), checkpoint=FILE, **QUICK)
    Path("offset.txt").unlink()
    with pytest.raises(FileNotFoundError):  # which is no reason to delete the checkpoint
        result(simulator, checkpoint=FILE, **QUICK)
    with pytest.raises(ValueError, match="another simulator"):
        result(lambda theta: noisy(theta)[:, :1], checkpoint=FILE, **QUICK)
    assert FILE.read_bytes() == before


@pytest.mark.parametrize(("sd", "other"), [(0.5, 5), (5, 0.5)])
def test_two_models_with_unseeded_noise_cannot_share_a_folder(sd, other):
    options = {"num_simulations": 1_000, "checkpoint": "runs/"}
    found = result(first := Counted(unseeded(sd)), **options)
    assert not found._state.info.probe.repeatable
    result(again := Counted(unseeded(sd, stream=1)), **options)
    assert again.rows >= 20 and first.rows + again.rows <= 1_000
    for simulator in (unseeded(other, stream=2), unseeded(sd, shift=3 * sd, stream=3)):
        with pytest.raises(ValueError, match="another simulator"):
            result(simulator, **options)


def test_counts_that_looked_repeatable_by_chance_are_not_refused():
    def counts(seeds):
        return lambda theta: np.random.default_rng(next(seeds)).poisson(np.exp(theta.tolist()))

    options = SMALL | {"x": [1, 1], "simulation_batch_size": 1, "adjust": False}
    assert result(counts(chain([1, 1], count(2))), **options)._state.info.probe.repeatable
    result(again := Counted(counts(count(10**6))), **options)
    assert 10 < again.rows <= 24


def test_a_run_goes_on_under_another_default_dtype():
    def simulator(theta):
        return theta + 0.1 * torch.randn(theta.shape)

    first = result(simulator, checkpoint=FILE, **QUICK)
    torch.set_default_dtype(torch.float64)
    try:
        again = result(simulator, checkpoint=FILE, **QUICK)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(first.particles, again.particles)


LAWS = {
    "normal": lambda t: t + 0.1 * torch.randn_like(t),
    "heavy tails": lambda t: t.sin() + t[:, :1].exp() * torch.empty_like(t).cauchy_(),
    "binary": lambda t: t.sigmoid().bernoulli(),
    "failures": lambda t: noisy(t).where(torch.rand_like(t) < 0.7, torch.nan),
    "no noise": lambda t: torch.cat([t.square(), torch.ones_like(t)], 1),
}


@pytest.mark.parametrize("law", LAWS)
def test_the_same_simulator_is_refused_no_more_often_than_the_level(law, monkeypatch):
    level, repeats, simulate = 0.1, 150, LAWS[law]
    monkeypatch.setattr("sbi_sabc.simulation.agreement._LEVEL", level)
    refusals = 0
    for _ in range(repeats):
        theta = PRIOR.sample((200,))
        agrees = agrees_with_stored(theta, simulate(theta), simulate, 20, torch.default_generator)
        refusals += not agrees
    assert refusals <= repeats * level + 3 * (repeats * level * (1 - level)) ** 0.5


def test_a_saved_run_is_not_extended_with_another_simulator():
    inference = sabc(**QUICK)
    inference.sample((1,), X_O)
    inference.save("trainer")
    edited = SABC.load("trainer", simulator=lambda theta: noisy(theta) + 1).build_posterior()
    with pytest.raises(ValueError, match="another simulator"):
        edited.extend(1_200, X_O)
    assert SABC.load("trainer").build_posterior().extend(1_200, X_O).num_simulations > 1_100


def test_a_loaded_trainer_takes_up_what_its_checkpoint_has_gained():
    inference = sabc(checkpoint=FILE, **QUICK)
    inference.sample((1,), X_O)
    inference.save("trainer")
    longer = inference.build_posterior().extend(2_000, X_O)
    posterior = SABC.load("trainer", simulator=(again := Counted())).build_posterior()
    assert torch.equal(posterior.extend(2_000, X_O).particles, longer.particles)
    assert again.rows <= 2_000 - longer.num_simulations


def test_a_comparison_knows_its_simulator_by_behaviour():
    def run(simulator, out):
        options = {"methods": "sabc_single", "num_samples": 100, "show_progress_bars": False}
        return compare(PRIOR, simulator, X_O, 500, out=out, **options).table

    assert run(unseeded(), "a").equals(run(unseeded(stream=1), "a"))
    run(noisy, "b")
    for simulator, out in (
        (unseeded(5, stream=2), "a"),
        (lambda theta: noisy(theta) + (theta > 1.9), "b"),
    ):
        with pytest.raises(ValueError, match="another simulator"):
            run(simulator, out)


@pytest.mark.parametrize("checkpoint", [None, "run.sabc", "runs/"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_same_numbers_in_another_precision_are_one_observation(checkpoint, order):
    first, second = [torch.tensor([0.1, -0.3]), np.array([0.1, -0.3])][::order]
    simulator = Counted()
    posterior = sabc(simulator, checkpoint=checkpoint, **QUICK).build_posterior()
    particles = posterior.result(first).particles
    if checkpoint:
        posterior = sabc(simulator, checkpoint=checkpoint, **QUICK).build_posterior()
    for x in (second, [0.1, -0.3]):
        assert torch.equal(posterior.result(x).particles, particles)
    assert simulator.rows <= 600


def test_dates_that_float32_cannot_tell_apart_are_two_observations():
    day, simulator = 2_460_000, Counted(lambda theta: noisy(theta).double() + 2_460_000)
    posterior = sabc(simulator, checkpoint="runs/", **QUICK).build_posterior()
    for x in ([day, day], [day + 0.1, day]):
        posterior.result(np.array(x, dtype=float))
    assert simulator.rows > 1_100 and len(os.listdir("runs")) == 2


@pytest.mark.parametrize("prior", [PRIOR, None])
def test_more_rows_and_another_training_keep_the_paid_run(prior):
    simulator, theta = Counted(), PRIOR.sample((350,))
    inference = sabc(simulator, prior, num_simulations=1_000)
    inference.append_simulations(theta[:300], noisy(theta[:300])).sample((1,), X_O)
    spent = simulator.rows
    inference.append_simulations(theta[300:], noisy(theta[300:])).sample((1,), X_O)
    posterior = inference.build_posterior(inference.train(max_num_epochs=7))
    assert_right(posterior.sample((5_000,), X_O))
    assert simulator.rows == spent and len(posterior._runs.setup.appended.theta) == 350


def test_many_new_rows_come_with_a_warning_that_the_run_stays():
    inference, theta = sabc(**QUICK), PRIOR.sample((2_000,))
    inference.sample((1,), X_O)
    with pytest.warns(UserWarning, match="keep their posterior"):
        inference.append_simulations(theta, noisy(theta))


def test_rows_that_widen_a_fitted_prior_start_a_new_run():
    simulator, theta = Counted(), PRIOR.sample((600,))
    inference = sabc(simulator, None, **QUICK)
    inference.append_simulations(theta[:300] / 2, noisy(theta[:300] / 2)).sample((1,), X_O)
    inference.append_simulations(theta[300:], noisy(theta[300:])).sample((1,), X_O)
    assert simulator.rows > 1_100


@pytest.mark.parametrize("batch", [1, 7])
@pytest.mark.parametrize("has_law", [False, True])
def test_an_interrupted_step_loses_no_finished_call(batch, has_law, monkeypatch):
    def simulator(theta):
        if counted.rows >= stop:
            raise KeyboardInterrupt
        x = counted(theta)
        return torch.distributions.Normal(theta, 0.1) if has_law else x

    def run(**more):
        return result(simulator, num_simulations=1_000, simulation_batch_size=batch, **more)

    monkeypatch.setattr("sbi_sabc.simulation.journal._CHEAP_ROW_SECONDS", 0)
    monkeypatch.setattr("sbi_sabc.simulation.simulator._PIECE_SECONDS", 0)
    counted, stop = Counted(), 90
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=FILE)
    state = files.load(FILE)
    theta, x, _ = SABC.load(FILE).get_simulations()
    assert len(theta) - len(state.table) == counted.rows - state.info.spent > 0
    assert (x - theta).abs().max() < 0.5
    stop = 10**9
    resumed = run(checkpoint=FILE)
    assert resumed.num_simulations <= counted.rows <= 1_000
    assert files.load_pending(FILE) is None
    assert torch.equal(resumed.sample((9,), seed=0), run().sample((9,), seed=0))


def test_the_rows_of_an_interrupted_step_identify_the_simulator_too(monkeypatch):
    def simulator(theta):
        if counted.rows >= 90:
            raise KeyboardInterrupt
        return counted(theta)

    monkeypatch.setattr("sbi_sabc.simulation.journal._CHEAP_ROW_SECONDS", 0)
    counted, options = Counted(unseeded(0.1)), SMALL | {"simulation_batch_size": 1}
    with pytest.raises(KeyboardInterrupt):
        result(simulator, **options)
    assert len(files.load(FILE).table) < 8
    with pytest.raises(ValueError, match="another simulator"):
        result(unseeded(0.1, shift=1, stream=1), **options)
    assert_right(result(unseeded(0.1, stream=2), **options).sample((5_000,)))


@given(st.lists(st.booleans(), min_size=1, max_size=12), st.integers(1, 4))
def test_a_journal_fills_in_whichever_calls_had_finished(finished, size):
    simulator = Simulator(counted := Counted(), batch_size=size)
    simulator.begin_run()
    theta, convention = PRIOR.sample((size * len(finished),)), Convention(False, "batch", [2])
    expected = simulator(theta, convention, 0, 50)
    simulator.journal, counted.rows = Journal(), 0
    calls = Job(theta, 0, 50, size, convention, False, "cpu").split(size)
    for call, x, is_finished in reversed(
        [*zip(calls, expected.split(size), finished, strict=True)]
    ):
        # An unfinished call is in the journal too, but for other parameters.
        simulator.journal.record(call if is_finished else replace(call, theta=-call.theta), x, 1.0)
    assert torch.equal(simulator(theta, convention, 0, 50), expected)
    assert counted.rows == size * finished.count(False)


WRITER = """
import sys, time
from helpers import Counted, result
from sbi_sabc.storage import checkpoint, rescue
rescue._WORTH_KEEPING_SECONDS = checkpoint._MIN_SECONDS = checkpoint._PATIENCE = 0
counted = Counted()
def simulator(theta):
    if counted.rows > 500:
        print("waiting", flush=True)
        time.sleep(1e6)
    return counted(theta)
result(simulator, num_simulations=1_000, checkpoint=sys.argv[1] or None)
"""


def start_writer(checkpoint):
    paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, "-c", WRITER, checkpoint]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def test_a_second_process_is_refused_until_the_first_is_dead():
    simulator, other = Counted(), result(**QUICK)
    with start_writer(str(FILE)) as writer:
        try:
            assert writer.stdout.readline() == "waiting\n"
            for write in (lambda: result(simulator, **SMALL), lambda: other.save(FILE)):
                with pytest.raises(FileInUse, match="Another run is writing"):
                    write()
            assert simulator.rows == 0
        finally:
            writer.kill()
    Path(f".{FILE}.0123456789abcdef.part").touch()  # as a kill in the midst of saving leaves
    assert_right(result(simulator, **SMALL).sample((5_000,)))
    assert simulator.rows < 650 and os.listdir() == [FILE.name]


def test_a_finished_checkpoint_can_be_read_while_it_is_locked():
    first = result(checkpoint=FILE, **QUICK)
    with sole_writer(FILE):
        assert torch.equal(result(checkpoint=FILE, **QUICK).particles, first.particles)
        with pytest.raises(FileInUse):
            result(checkpoint=FILE, **QUICK | {"num_simulations": 2_000})


def test_overlapping_writes_leave_one_whole_file():
    def write_meanwhile(descriptor):
        monkeypatch.undo()
        write_whole(path, b"second, and longer")

    path = FILE.absolute()
    monkeypatch = pytest.MonkeyPatch()
    monkeypatch.setattr(os, "fsync", write_meanwhile)
    write_whole(path, b"first")
    assert path.read_bytes() == b"first" and os.listdir() == [FILE.name]


@pytest.fixture
def rescued(monkeypatch):
    """Count every run as costly. Return a function that lists the rescue files."""
    monkeypatch.setattr(rescue, "_WORTH_KEEPING_SECONDS", 0)
    return lambda: sorted(rescue.rescue_folder().glob("*"))


def test_a_cheap_run_writes_no_rescue_file(monkeypatch):
    monkeypatch.setattr(rescue, "_WORTH_KEEPING_SECONDS", 1e9)
    with pytest.raises(KeyboardInterrupt):
        result(interrupted(300), **QUICK)
    assert not rescue.rescue_folder().exists()


def test_an_interrupted_run_leaves_a_private_file_to_go_on_from(rescued, capsys):
    with pytest.raises(KeyboardInterrupt) as caught:
        result(interrupted(700), num_simulations=1_000)
    (path,) = rescued()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and not os.listdir()
    for text in (capsys.readouterr().err, caught.value.__notes__[-1]):
        assert f"checkpoint={str(path)!r}" in text

    inference = SABC.load(path, prior=PRIOR)
    theta, x, from_prior = inference.get_simulations()
    assert len(theta) > 600 and 0 < from_prior.sum() < len(theta)
    assert float((x - theta).std()) == pytest.approx(0.1, abs=4 * 0.1 / (2 * x.numel()) ** 0.5)
    assert_right(inference.sample((5_000,), X_O, show_progress_bars=False))
    with pytest.raises(ValueError, match="another prior"):
        SABC.load(path, prior=BoxUniform(-torch.ones(2), torch.ones(2)))

    unbroken = result(fresh := Counted(), num_simulations=1_000)
    assert fresh.rows > 900 and rescued() == [path]  # it neither resumed nor left a file
    resumed = result(again := Counted(), num_simulations=1_000, checkpoint=path)
    assert torch.equal(resumed.sample((9,), seed=0), unbroken.sample((9,), seed=0))
    assert again.rows < 400 and Result.load(path).num_simulations > 900


def test_the_cost_before_an_extension_counts_towards_its_rescue(monkeypatch):
    def simulator(theta):
        if counted.rows > 700:
            raise KeyboardInterrupt
        return counted(theta)

    counted = Counted()
    monkeypatch.setattr(Simulator, "seconds", property(lambda _: 0.1 * counted.rows))
    posterior = sabc(simulator, **QUICK).build_posterior()
    posterior.result(X_O)  # just under a minute
    with pytest.raises(KeyboardInterrupt):
        posterior.extend(2_000, X_O)
    assert files.load(*rescue.rescue_folder().glob("*.sabc")).info.spent > 600


def test_an_exception_of_ours_keeps_the_rows_until_the_run_ends_well(rescued):
    def broken(state, problem, rng):
        if state.info.spent > 300:
            raise ZeroDivisionError
        return step(state, problem, rng)

    inference = sabc(**QUICK)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("sbi_sabc.stages.sequence.step", broken)
        inference.sample((1,), X_O)
    assert files.load(*rescued()).info.spent > 300
    inference.sample((1,), X_O)
    assert rescued() == []


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")
def test_the_rescue_file_survives_sigkill():
    with start_writer("") as writer:
        try:
            assert writer.stdout.readline() == "waiting\n"
        finally:
            writer.kill()
    (path,) = rescue.rescue_folder().glob("*.sabc")
    assert len(SABC.load(path).get_simulations()[0]) > 350


def test_a_cache_folder_that_cannot_be_written_only_warns(rescued):
    rescue.rescue_folder().parent.mkdir(parents=True)
    rescue.rescue_folder().touch()
    with warnings.catch_warnings(record=True, action="always") as notices:
        assert result(**QUICK).num_simulations > 500
    assert sum("cannot be kept" in str(notice.message) for notice in notices) == 1
