"""Adam, built on torch's function for a single step.

The class `torch.optim.Adam` imports torch's compiler on first use. That takes seconds, which is
longer than most of our trainings. It also changes global state: it sets TORCHINDUCTOR_CACHE_DIR and
replaces `torch.manual_seed`.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam


class Adam:
    """Adam with torch's default settings, and a learning rate that is given at each step."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parameters = list(parameters)
        self._means = [torch.zeros_like(p) for p in self._parameters]
        self._squares = [torch.zeros_like(p) for p in self._parameters]
        # sbi's RNN has complex weights, which the fused step does not take.
        self._is_fused = all(p.is_floating_point() for p in self._parameters)
        self._counts = [
            torch.zeros((), dtype=torch.float32, device=p.device if self._is_fused else "cpu")
            for p in self._parameters
        ]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update the parameters that have a gradient, and then clear all gradients."""
        used = [i for i, p in enumerate(self._parameters) if p.grad is not None]
        parameters, means, squares, counts = (
            [each[i] for i in used]
            for each in (self._parameters, self._means, self._squares, self._counts)
        )
        gradients = [p.grad for p in parameters if p.grad is not None]
        adam(
            *(parameters, gradients, means, squares, [], counts),
            fused=self._is_fused,
            has_complex=not self._is_fused,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
        for parameter in parameters:
            parameter.grad = None
