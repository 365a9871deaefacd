"""What each kernel with hand-written gradients saves in a whole run.

Such a kernel repeats torch code, and every change has to be made in both. It is worth that only if
a run that uses it is at least 1.5 times as fast with it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

import pandas as pd
import torch
from torch import Tensor

from sbi_sabc import compiling
from sbi_sabc.benchmark.timing import in_new_process
from sbi_sabc.benchmark.workloads import default_run, workload
from sbi_sabc.emulation.optimiser import Pace, Soap

# For each kernel, a model whose default run uses it.
KERNEL_MODELS = {
    "regression": "two_moons",
    "recurrent": "queue",
    "optimiser": "two_moons",
    "mixture": "two_moons",
}


def kernel_gains(
    kernels: Sequence[str] = tuple(KERNEL_MODELS), budget: int = 3_000
) -> pd.DataFrame:
    """Return the CPU time of a default run with all kernels, and with one of them left to torch.

    Each run has a new process and one thread. Loading the kernels counts; compiling does not.
    """
    with_all = {}
    for model in {KERNEL_MODELS[kernel] for kernel in kernels}:
        job = partial(default_run, workload(model), budget, 0)
        in_new_process(job)  # compiles whatever is not in the cache yet
        with_all[model] = in_new_process(job)["cpu_seconds"]
    rows = []
    for kernel in kernels:
        model = KERNEL_MODELS[kernel]
        without = in_new_process(partial(_run_without, kernel, model, budget))["cpu_seconds"]
        rows.append((kernel, model, with_all[model], without, without / with_all[model]))
    return pd.DataFrame(rows, columns=["kernel", "model", "seconds", "seconds_without", "gain"])


def _run_without(kernel: str, model: str, budget: int) -> dict[str, Any]:
    """Time a default run in which torch does the work of this kernel."""
    load = compiling._load
    module = "densities.compiled" if kernel == "mixture" else f"emulation.compiled.{kernel}"
    switched_off = (
        mock.patch("sbi_sabc.emulation.compiled.steps.CompiledSoap", _TorchSoap)
        if kernel == "optimiser"
        else mock.patch.object(compiling, "_load", lambda name: name != module and load(name))
    )
    with switched_off:
        return default_run(workload(model), budget, 0)


class _TorchSoap:
    """The torch optimiser, behind the interface of the compiled one. It does not clip, which
    saves it a little time."""

    def __init__(self, stacks: list[Tensor], decaying: list[int], clips: bool) -> None:
        from sbi_sabc.compiling.vectors import LANES

        self.weights = [stack.clone(memory_format=torch.contiguous_format) for stack in stacks]
        self.gradients = [
            stack.new_zeros(*stack.shape[:2], -(-stack.shape[2] // LANES) * LANES)
            for stack in stacks
        ]
        self._optimisers = [Soap(*pair) for pair in zip(self.weights, decaying, strict=True)]

    def step(self, pace: Pace) -> None:
        for optimiser, padded in zip(self._optimisers, self.gradients, strict=True):
            if padded.numel():
                optimiser.step(padded[..., : optimiser.weights.shape[2]].nan_to_num(0, 0, 0), pace)
                padded.zero_()
