"""Fit a program's parameters on Slurm, with job arrays and no process that waits.

Start it once, in a folder that all nodes share: `python slurm_sbatch.py`. Each time it runs, it
collects what has returned, submits the next batch, and submits itself to run after that batch.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from sbi.utils import BoxUniform

from sbi_sabc import SABC

BATCHES, JOBS, TASKS = 4, 200, 4  # each batch has so many jobs, shared among so many array tasks
PRIOR = BoxUniform(-2 * torch.ones(2), 2 * torch.ones(2))
OBSERVED = [1.0, -0.5]
STATE, RESULTS = Path("inference.pkl"), Path("results")
PROGRAM = Path(__file__).absolute().with_name("program.py")


def submit(command: list, *options: str) -> str:
    """Submit a command to Slurm, and return the id of its job."""
    wrapped = shlex.join([sys.executable, *map(str, command)])
    arguments = ["sbatch", "--parsable", *options, "--wrap", wrapped]
    return subprocess.check_output(arguments, text=True).strip().split(";")[0]


RESULTS.mkdir(exist_ok=True)
inference = SABC.load(STATE) if STATE.exists() else SABC(PRIOR, parameter_names=["a", "b"], seed=0)

for job in inference.pending.index:
    if (file := RESULTS / f"{job}.txt").exists():
        inference.tell(job, np.loadtxt(file))

batch = len(list(Path().glob("batch_*.csv")))
if batch < BATCHES:
    jobs = inference.ask(JOBS, x=OBSERVED)
    inference.save(STATE)  # before any job starts, so that no id is ever handed out twice
    jobs.to_csv(f"batch_{batch}.csv")
    array = submit([PROGRAM, f"batch_{batch}.csv", RESULTS], f"--array=0-{TASKS - 1}")
    submit([Path(__file__).absolute()], f"--dependency=afterany:{array}")
else:
    inference.save(STATE)
    result = inference.build_posterior().result(OBSERVED)
    result.save("result.sabc")
    print(result)
