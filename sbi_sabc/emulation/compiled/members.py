"""What the twins of both networks share: a kernel for each member, and all of them side by side."""

from itertools import product
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.compiling.vectors import LANES, Array
from sbi_sabc.emulation.compiled.layers import numbers
from sbi_sabc.emulation.steps import Batches, Trainable
from sbi_sabc.threads import shares, side_by_side, threads_for

NO_SIGNS = np.zeros((0, 0), np.float32)
_VALUES_FOR_A_THREAD = 20_000  # fewer are done sooner than a thread is started


class MemberKernel(Protocol):
    def __call__(self, batches: Batches, rows: Array, step: int | None, out: Array) -> None:
        """Fill `out` (n, taken) with the log probabilities of these n rows, as that `step` of a
        training sees them. Values of a single row serve all. Unless the signs are empty, add the
        gradients of the rows' mean loss."""


def log_probs(model: Trainable, inputs: Tensor, values: Tensor) -> Tensor:
    """(M, T, n) for inputs (n, f) and values (n or 1, T, 1 or 3, D)."""
    twin, theta, x = model.twin(inputs), numbers(inputs), numbers(values)
    assert twin
    kernels = []
    for m in range(model.members):
        weights = [numbers(stack) for stack in model.member_weights(m)]
        kernels.append(twin.member_kernel(model, weights, weights))
    batches, rows = Batches(theta, x, NO_SIGNS, x.shape[1]), np.arange(len(theta))
    out = np.zeros((model.members, len(theta), x.shape[1]), np.float32)

    def work(part: tuple[int, slice]) -> None:
        m, own = part
        kernels[m](batches, rows[own], None, out[m, own])

    threads = threads_for(out.size * x.shape[3], _VALUES_FOR_A_THREAD)
    side_by_side(work, product(range(model.members), shares(len(theta), threads, LANES)), threads)
    return torch.from_numpy(out).mT
