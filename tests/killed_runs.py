"""Kills checkpointed runs at random moments, resumes them, and prints what came of it.

Each attempt is a fork, so that the moments fall in the run and not in the imports.
"""

import json
import os
import random
import signal
import time
import warnings
from pathlib import Path

import torch
from helpers import X_O, sabc

from sbi_sabc import VariationalInfomax
from sbi_sabc.runs import checkpoint, storage


def run(path):
    inference = sabc(num_simulations=4_000, statistics=VariationalInfomax(), checkpoint=path)
    inference.train(max_num_epochs=8)
    return inference.build_posterior().result(X_O).sample((1_000,), seed=0)


def was_killed(path, seconds):
    if not (child := os.fork()):
        run(path)
        os._exit(0)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    status = os.waitpid(child, 0)[1]
    assert status in (0, signal.SIGKILL)
    return status != 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    checkpoint._MIN_SECONDS = checkpoint._PATIENCE = 0  # kills also strike in the midst of saving
    run(None)
    began = time.perf_counter()
    expected, moments = run(None), random.Random(0)
    length = time.perf_counter() - began
    report = {"runs": 0, "kills": 0, "identical": 0, "stages": []}
    while report["kills"] < 20:
        path = Path(f"run-{report['runs']}.sabc")
        for _ in range(8):
            killed = was_killed(path, moments.uniform(0, 0.4 * length))
            if killed and path.exists() and (agenda := storage.load(path).agenda):
                report["kills"] += 1
                report["stages"].append(agenda[0].name)
        report["runs"] += 1
        report["identical"] += torch.equal(run(path), expected)
    print(json.dumps(report))
