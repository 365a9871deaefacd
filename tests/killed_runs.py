"""Kills checkpointed runs at random moments, resumes them, and prints what came of it.

Each attempt is a fork, so that the moments fall in the run and not in the imports.
"""

import json
import os
import random
import signal
import threading
import warnings
from collections import defaultdict
from pathlib import Path

import torch
from helpers import X_O, sabc
from tqdm import tqdm

from sbi_sabc import VariationalInfomax, thresholds
from sbi_sabc.storage import checkpoint, files

OFFER = checkpoint.Checkpoint.offer


def run(path):
    """With `max_sweeps`, the run has the paper's annealing as well as the search."""
    options = {"statistics": VariationalInfomax(), "max_sweeps": 1_000, "checkpoint": path}
    inference = sabc(num_simulations=2_000, **options)
    inference.train(max_num_epochs=4)
    return inference.build_posterior().result(X_O).sample((1_000,), seed=0)


def watch(listener):
    """Tell `listener` of each state just before it is saved."""

    def offer(self, state, force=False):
        listener(state)
        OFFER(self, state, force)

    checkpoint.Checkpoint.offer = offer


def was_killed(path, step, seconds):
    """The kill comes `seconds` into the step, so that short stages get theirs on any machine."""

    def arm(state):
        if state.info.steps >= step and not signal.getitimer(signal.ITIMER_REAL)[0]:
            signal.setitimer(signal.ITIMER_REAL, seconds)

    if not (child := os.fork()):
        signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        watch(arm)
        run(path)
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    assert status in (0, signal.SIGKILL)
    return status != 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tqdm.set_lock(threading.RLock())  # forks share its own lock, which a killed one may still hold
    checkpoint._MIN_SECONDS = checkpoint._PATIENCE = 0  # kills also strike in the midst of saving
    thresholds.QUICK_STEPS = thresholds.FINAL_STEPS = 10  # only sameness counts here
    expected, moments, steps = run(None), random.Random(0), defaultdict(list)
    watch(lambda state: steps[type(state).__name__].append(state.info.steps))
    run(Path("watched.sabc"))
    del steps["Finished"]
    report = {"runs": 0, "kills": 0, "identical": 0, "stages": []}
    while report["runs"] < 10 and (report["kills"] < 20 or "Annealing" not in report["stages"]):
        path = Path(f"run-{report['runs']}.sabc")
        for step in sorted(moments.choice(options) for options in steps.values()):
            killed = was_killed(path, step, moments.uniform(1e-4, 0.01))
            stage = type(files.load(path)).__name__ if killed and path.exists() else None
            if stage in steps:
                report["kills"] += 1
                report["stages"].append(stage)
        report["runs"] += 1
        report["identical"] += torch.equal(run(path), expected)
    print(json.dumps(report))
