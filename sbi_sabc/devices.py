"""Operations that a GPU wants done in another way than the CPU.

The host queues a GPU's work and runs ahead of it. Reading a value makes the host wait until the
queue is empty, and so does a plain copy in either direction. Some of CUDA's operations also raise
an error under `torch.use_deterministic_algorithms(True)`.
"""

import torch
from torch import Tensor

# A chunk that fits the CPU's cache would leave most of a GPU idle. With this factor, the
# temporary tensors of a chunk take some hundreds of MB.
_LARGER_CHUNKS = 32
_WHOLE_UNITS = 2.0**62  # a sum of weights, counted in the units of `running_sums`


def moved(tensor: Tensor, to: Tensor | torch.device | str) -> Tensor:
    """Return `tensor.to(to)`, without waiting if the copy goes to a GPU.

    CUDA reads ordinary host memory before the call returns, so `tensor` may change afterwards.
    """
    if (
        isinstance(to, str) and to == "cpu" and tensor.is_cpu
    ):  # a long annealing would notice the cost of the rest
        return tensor
    device = to.device if isinstance(to, Tensor) else torch.device(to)
    return tensor.to(to, non_blocking=device.type != "cpu")


def on_host(*tensors: Tensor) -> list[Tensor]:
    """Return the tensors on the CPU, with one wait for all. They may differ in shape and dtype."""
    remote = [tensor.detach() for tensor in tensors if not tensor.is_cpu and tensor.numel()]
    dense = [tensor.clone(memory_format=torch.contiguous_format) for tensor in remote]
    as_bytes = [tensor.view(-1).view(torch.uint8) for tensor in dense]
    parts = iter(torch.cat(as_bytes).cpu().split(list(map(len, as_bytes))) if remote else ())

    def arrived(tensor: Tensor) -> Tensor:
        if not tensor.numel():
            return torch.empty_like(tensor, device="cpu")
        return next(parts).clone().view(tensor.dtype).view(tensor.shape)

    return [tensor if tensor.is_cpu else arrived(tensor) for tensor in tensors]


def chunk_size(on_cpu: int, like: Tensor) -> int:
    """Return how much to compute at a time on the device of `like`, given the CPU's amount."""
    return on_cpu if like.is_cpu else _LARGER_CHUNKS * on_cpu


def in_one_block(tensors: list[Tensor]) -> list[Tensor]:
    """Return copies of the tensors that lie one after the other in memory.

    cuDNN wants an LSTM's weights so, and warns at each call otherwise. Gradients pass through.
    """
    block = torch.cat([tensor.flatten() for tensor in tensors])
    parts = block.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def running_sums(weights: Tensor, dim: int) -> Tensor:
    """Return `weights.cumsum(dim)` for finite weights that are not negative.

    CUDA sums floats in an order that varies. So a GPU sums whole numbers of a tiny unit instead.
    """
    if weights.is_cpu:
        return weights.cumsum(dim)
    total = weights.sum(dim, keepdim=True, dtype=torch.float64).clamp_min(1e-300)
    units = (weights / total * _WHOLE_UNITS).long()
    return (units.cumsum(dim).double() / _WHOLE_UNITS * total).to(weights.dtype)


def kth_smallest(values: Tensor, k: int, dim: int) -> Tensor:
    """Return `values.kthvalue(k, dim).values`.

    On CUDA, `kthvalue` and `median` count as not deterministic, because they also give an index.
    """
    if values.is_cpu:
        return values.kthvalue(k, dim).values
    return values.sort(dim).values.select(dim, k - 1)
