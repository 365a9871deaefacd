"""A stand-in for your program: `python program.py JOBS.csv FOLDER`, as one task of a job array."""

import csv
import os
import random
import sys
from pathlib import Path

task, tasks = int(os.environ["SLURM_ARRAY_TASK_ID"]), int(os.environ["SLURM_ARRAY_TASK_COUNT"])
with open(sys.argv[1]) as table:
    jobs = list(csv.DictReader(table))

for job in jobs[task::tasks]:
    noise = random.Random(int(job["seed"]))
    data = [noise.gauss(float(job[name]), 0.1) for name in ("a", "b")]
    # The file gets its name only once it is whole, so a task that is killed leaves no half result.
    unfinished = Path(sys.argv[2], f"{job['id']}.part")
    unfinished.write_text(" ".join(map(repr, data)))
    unfinished.rename(unfinished.with_suffix(".txt"))
