"""Run a Python simulator on Slurm's nodes, through Dask. It needs the package dask-jobqueue.

Start it where it may run for long, such as in a job of its own: `python slurm_dask.py`. If it is
interrupted, start it again, and it goes on from its checkpoint.
"""

import torch
from dask_jobqueue import SLURMCluster
from distributed import Client
from sbi.utils import BoxUniform

from sbi_sabc import SABC

WORKERS = 2
PRIOR = BoxUniform(-2 * torch.ones(2), 2 * torch.ones(2))
OBSERVED = [1.0, -0.5]


def simulator(theta: torch.Tensor) -> torch.Tensor:
    return theta + 0.1 * torch.randn_like(theta)


if __name__ == "__main__":
    # A worker has one thread, since calls in one process share its generators and take turns.
    cluster = SLURMCluster(cores=1, processes=1, memory="2GB", walltime="01:00:00")
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=WORKERS)
        inference = SABC(
            PRIOR,
            simulator=simulator,
            num_simulations=2_000,
            client=client,
            checkpoint="run.sabc",
            seed=0,
        )
        print(inference.build_posterior().result(OBSERVED))
