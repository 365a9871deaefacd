import contextlib
import os
import random
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from distributed import Client, LocalCluster
from helpers import X_O, sabc
from hypothesis import given
from hypothesis import strategies as st

from sbi_sabc.simulation import dispatch, journal
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.seeding import nth_seed
from sbi_sabc.simulation.simulator import Simulator

SMALL = {"num_simulations": 1_000, "simulation_batch_size": 16, "refine": False}


def mixed_noise():
    """A lambda that draws from every kind of generator."""
    own = np.random.default_rng()
    return lambda theta: (
        np.asarray(theta)
        + 0.05
        * (
            np.random.randn(*theta.shape)
            + own.normal(size=theta.shape)
            + torch.randn(theta.shape).numpy()
            + np.reshape([random.gauss(0, 1) for _ in theta.flatten()], theta.shape)
        )
    )


def troubled(action, marker=None):
    """Takes `action` where θ_0 > 1.9; with a `marker` file, only once."""

    def simulator(theta):
        if (theta[..., 0] > 1.9).any() and not (marker and marker.exists()):
            if marker:
                marker.touch()
            action()
        return theta + 0.1 * torch.randn_like(theta)

    return simulator


def sample(simulator, **options):
    return sabc(simulator, **SMALL | options).sample((100,), X_O)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.long
def test_every_back_end_gives_the_same_samples(client):
    alone = sample(mixed_noise(), refine=True)
    assert torch.equal(alone, sample(mixed_noise(), refine=True, num_workers=2))
    assert torch.equal(alone, sample(mixed_noise(), refine=True, client=client))
    assert alone.std(0).tolist() == pytest.approx([0.1, 0.1], abs=0.035)


def test_a_dask_workers_heartbeat_takes_none_of_the_simulators_numbers(client):
    def noise(seconds, **options):
        simulator = Simulator(lambda theta: time.sleep(seconds) or [random.random()], **options)
        simulator.begin_run()
        return simulator(torch.zeros(2, 1), Convention(numpy=False, form="row"), 0, 0)

    assert torch.equal(noise(1.5, client=client), noise(0))


def test_no_two_batches_share_noise(tmp_path):
    def simulator(theta):
        noise = np.random.randn(*theta.shape)
        with open(tmp_path / str(os.getpid()), "a") as file:
            file.write(f"{theta.flatten()[0]} {noise.flatten()[0]}\n")
        return np.asarray(theta) + 0.1 * noise

    sample(simulator, num_workers=2)
    # The set merges the one call that is repeated on purpose, to know the simulator again.
    calls = {line for path in tmp_path.iterdir() for line in path.read_text().splitlines()}
    assert len({call.split()[1] for call in calls}) == len(calls) > 30


@given(st.integers(0, 2**63), st.integers(0, 2**31), st.integers(1, 2**31))
def test_the_seeds_of_a_run_never_repeat(seed, n, gap):
    assert nth_seed(seed, n) != nth_seed(seed, n + gap)


def test_a_workers_exception_loses_no_call_that_had_ended(tmp_path, monkeypatch):
    def simulator(theta):
        if (tmp_path / "broken").exists() and int(theta) == 5:
            raise ZeroDivisionError
        with open(tmp_path / "calls", "a") as file:
            file.write(str(int(theta)))
        return theta

    def run():
        calls.begin_run()
        return calls(theta, Convention(False, "row", [1]), 0, 0)

    monkeypatch.setattr(journal, "_CHEAP_ROW_SECONDS", 0)
    calls, theta = Simulator(simulator, timeout=10**6), torch.arange(8.0)[:, None]
    calls.journal = journal.Journal()
    (tmp_path / "broken").touch()
    with pytest.raises(ZeroDivisionError):
        run()
    (tmp_path / "broken").unlink()
    assert torch.equal(run(), theta) and (tmp_path / "calls").read_text() == "01234567"


def test_a_workers_exception_is_the_users_own(client):
    for options in ({"num_workers": 2}, {"client": client}):
        with pytest.raises(ZeroDivisionError) as caught:
            sample(troubled(lambda: 1 / 0), **options)
        assert (caught.value.theta[:, 0] > 1.9).any()


@pytest.mark.long
def test_a_killed_worker_changes_nothing(client, tmp_path):
    expected = sample(troubled(lambda: None))
    for name, options in (("pool", {"num_workers": 2}), ("dask", {"client": client})):
        simulator = troubled(lambda: os.kill(os.getpid(), 9), tmp_path / name)
        assert torch.equal(sample(simulator, **options), expected) and (tmp_path / name).exists()


@pytest.fixture
def hang(tmp_path, monkeypatch):
    """Return an action that hangs. The time limit's clock moves only then, and by a day."""
    hangs = tmp_path / "hangs"
    hangs.touch()
    clock = SimpleNamespace(perf_counter=lambda: 86_400.0 * hangs.stat().st_size)
    monkeypatch.setattr(dispatch, "time", clock)

    def action():
        with open(hangs, "a") as file:
            file.write(".")
        threading.Event().wait()

    return action


def test_a_hung_worker_is_replaced(tmp_path, hang):
    simulator = troubled(hang, tmp_path / "hung")
    assert torch.equal(sample(simulator, simulation_timeout=1), sample(troubled(lambda: None)))
    assert (tmp_path / "hangs").read_text() == "."


@pytest.mark.long
def test_a_simulation_that_always_hangs_is_a_clear_error(hang):
    with pytest.raises(RuntimeError, match="passed its time limit, twice") as caught:
        sample(troubled(hang), simulation_timeout=1)
    assert (caught.value.theta[:, 0] > 1.9).any()


@pytest.mark.long
def test_a_fork_gets_its_own_workers_and_leaves_its_parents_alone():
    code = """
import multiprocessing, os, torch
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.simulator import Simulator
calls = Simulator(lambda theta: [os.getppid(), os.getpid()], num_workers=2)
def workers():
    calls.begin_run()
    parents, found = calls(torch.zeros(4, 1), Convention(False, "row"), 0, 0).long().T
    assert (parents == os.getpid()).all()
    return set(found.tolist())
before = workers()
child = multiprocessing.get_context("fork").Process(target=workers)
child.start()
child.join()
assert child.exitcode == 0
workers()
assert before <= {worker.pid for worker in multiprocessing.active_children()}
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=1_200)


def test_a_generator_in_an_imported_module_repeats_no_noise(tmp_path, monkeypatch):
    Path("shared_noise.py").write_text("import numpy\nrng = numpy.random.default_rng(0)\n")
    monkeypatch.syspath_prepend(tmp_path)
    import shared_noise

    def simulator(theta):
        return shared_noise.rng.normal(size=theta.shape) + 1e-3 * np.asarray(theta)

    run = sabc(simulator, **SMALL, num_workers=2).build_posterior().result(X_O)
    theta, x, _ = run.simulations()
    assert torch.pdist(x - 1e-3 * theta).min() > 1e-5 and len(x) > 900


@pytest.mark.long
def test_a_worker_that_grows_is_not_taken_for_hung():
    def simulator(theta, hoard=[]):  # noqa: B006
        hoard.append(np.ones(50_000_000 if len(hoard) == 1 else 0))
        time.sleep(0.3)
        return [os.getpid()]

    calls = Simulator(simulator, timeout=10**6)
    calls.begin_run()
    assert len(calls(torch.zeros(7, 1), Convention(numpy=False, form="row"), 0, 0).unique()) == 1


@pytest.mark.long
def test_workers_end_with_a_killed_parent():
    code = """
import os, time, torch
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.simulator import Simulator
calls = Simulator(lambda theta: print(os.getpid(), flush=True) or time.sleep(9e5), timeout=1e6)
calls.begin_run()
calls(torch.zeros(1, 1), Convention(numpy=False, form="row"), 0, 0)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(6_000):
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        pytest.fail("The worker outlived its parent.")


def test_on_dask_a_fatal_row_gets_two_tries_and_the_others_one(client, tmp_path):
    def simulator(theta):
        with open(tmp_path / "calls", "a") as file:
            file.write(f"{int(theta)}\n")
        if theta == 3:
            os.kill(os.getpid(), 9)
        return theta

    calls = Simulator(simulator, client=client, reject_errors=True)
    calls.begin_run()
    x = calls(torch.arange(8.0)[:, None], Convention(False, "row", [1]), 0, 0)
    assert x[:, 0].nan_to_num(-1).tolist() == [0, 1, 2, -1, 4, 5, 6, 7]
    assert "".join(sorted((tmp_path / "calls").read_text().split())) == "012334567"
