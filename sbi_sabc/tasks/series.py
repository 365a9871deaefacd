"""What the two time-series models share: the choice of kernel and bounded memory."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.compiling import can_compile
from sbi_sabc.threads import side_by_side

LANES = 64  # paths that a compiled kernel steps side by side


def use_kernel(backend: str, theta: Tensor | None = None) -> bool:
    """Return whether `backend` means the compiled kernel, for parameters on this device."""
    if backend not in ("auto", "numba", "torch"):
        raise ValueError(f"backend must be 'auto', 'numba' or 'torch', not {backend!r}.")
    if backend == "numba" and not can_compile():
        raise ImportError(
            "backend='numba' needs a Numba that imports, and NUMBA_DISABLE_JIT must not be set. "
            "Use backend='auto' to simulate in torch."
        )
    on_cpu = theta is None or theta.device.type == "cpu"
    return backend == "numba" or (backend == "auto" and on_cpu and can_compile())


def in_chunks(
    theta: Tensor,
    series: Callable[[Tensor], Tensor],
    rows: int,
    summarise: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Simulate and summarise `rows` paths at a time, so that few raw series are ever held."""
    flat = theta.reshape(-1, theta.shape[-1])
    out = None
    for start in range(0, max(len(flat), 1), rows):
        part = series(flat[start : start + rows])
        part = summarise(part) if summarise else part
        if out is None:
            out = part.new_empty(len(flat), part.shape[1])
        out[start : start + rows] = part
    assert out is not None
    return out.reshape(*theta.shape[:-1], out.shape[1])


def run_kernel(kernel: Callable, theta: Tensor, length: int, *arguments: object) -> Tensor:
    """Call `kernel(theta, seeds, out, *arguments)` on blocks of lanes, in torch's thread count.

    Each path has its own random stream, seeded from torch's global generator, so the
    result does not depend on the number of threads.
    """
    blocks = -(-len(theta) // LANES)
    rows = np.minimum(np.arange(blocks * LANES), len(theta) - 1)
    padded = theta.detach().float().cpu().numpy()[rows].reshape(blocks, LANES, theta.shape[1])
    seeds = torch.randint(1, 2**32, (blocks, 4 * LANES), device="cpu").numpy().astype(np.uint32)
    out = np.empty((len(theta), length), np.float32)

    def work(block: int) -> None:
        kernel(padded[block], seeds[block], out[block * LANES :][:LANES], *arguments)

    side_by_side(work, range(blocks), torch.get_num_threads())
    return torch.from_numpy(out).to(theta)
