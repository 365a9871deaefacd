"""How many rows a run gives its simulator at a time."""

import time
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import assert_right, noisy, result

from sbi_sabc.benchmark.cluster import busy_share, waits_of
from sbi_sabc.simulation import probe
from sbi_sabc.simulation.calls import Convention, Job
from sbi_sabc.simulation.dispatch import Dispatcher
from sbi_sabc.tasks.problems import get_problem


def calls_of(**options):
    """Return the sizes of a run's calls after the trial calls, and its samples."""
    sizes = []

    def simulator(theta):
        sizes.append(len(theta))
        return noisy(theta)

    samples = result(simulator, num_simulations=1_600, **options).sample((5_000,), seed=0)
    return [size for size in sizes if size > probe.PROBE_ROWS], samples


def test_slow_calls_are_few_and_large_and_a_batch_size_repeats_them(monkeypatch, capsys):
    assert max(calls_of()[0]) == 100
    large, samples = calls_of(simulation_batch_size=1_600)
    assert len(large) <= 8 and max(large) > 400
    assert_right(samples)
    fixed = calls_of(simulation_batch_size=150)

    monkeypatch.setattr(probe._TrialCalls, "costs", lambda self: (0.01, 30.0))
    sizes, slow = calls_of()
    assert sizes == large and torch.equal(slow, samples)
    assert "few, large calls" in capsys.readouterr().err
    sizes, slow = calls_of(simulation_batch_size=150)  # then time must not count
    assert max(sizes) == 150 and torch.equal(slow, fixed[1])


def test_calls_stay_small_if_it_is_the_rows_that_are_slow(monkeypatch):
    monkeypatch.setattr(probe._TrialCalls, "costs", lambda self: (10.0, 30.0))
    assert max(calls_of()[0]) == 100


class Queue:
    """A back end whose one job ends only after a second worker has joined and got the other."""

    def __init__(self):
        self.counts, self.submitted, self.waits = iter([1, 1]), 0, 0

    def workers(self):
        return next(self.counts, 2)

    def submit(self, job):
        self.submitted += 1
        return job.first_row

    def wait(self, futures, seconds):
        self.waits += 1
        assert self.waits < 100, "the second worker got no job"
        time.sleep(0.001)
        return set(futures) if self.submitted == 2 and self.waits > 3 else set()

    def outcome(self, future):
        return [[float(future)]], None

    def stop(self, futures):
        pass


def test_a_step_uses_workers_that_join_and_can_save_while_it_waits(monkeypatch):
    monkeypatch.setattr("sbi_sabc.simulation.dispatch._JOB_SECONDS", 0.0)
    dispatcher, chances = Dispatcher(Queue(), None), []
    dispatcher.while_waiting = partial(chances.append, None)
    job = Job(torch.zeros(2, 1), 0, 0, 1, Convention(False, "row"), False, "cpu")
    assert dispatcher(replace(job, first_row=5)).x.tolist() == [[5.0], [6.0]]
    assert len(chances) >= 3


@pytest.mark.long
def test_a_thousand_workers_are_busy():
    problem = get_problem("gaussian_linear")
    assert busy_share(waits_of(problem, problem.task.simulator, 100_000), 1_000) >= 0.8
