"""Several small MLPs as one batched computation. Rows lie along the last axis."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

_INNER_LAYERS = 2


def frozen(weights: Tensor) -> nn.Parameter:
    """A parameter that records no gradient until a training asks for one."""
    return nn.Parameter(weights, requires_grad=False)


class Network(nn.Module):
    """M members with three hidden layers of H units. The last column of a matrix is its bias.

    Args:
        first: (M, H, f + 1).
        inner: (2 M, H, H + 1).
        last: (M, P, H + f + 1). It also sees the inputs, which gives a linear path.
    """

    def __init__(self, first: Tensor, inner: Tensor, last: Tensor) -> None:
        super().__init__()
        self.first, self.inner, self.last = frozen(first), frozen(inner), frozen(last)

    @classmethod
    def new(
        cls, members: int, inputs: Tensor, width: int, outputs: int, generator: torch.Generator
    ) -> "Network":
        """For conditions like `inputs` (n, f). All outputs start at zero."""
        f = inputs.shape[1]
        first = inputs.new_empty(members, width, f + 1).normal_(0, f**-0.5, generator=generator)
        inner = inputs.new_empty(_INNER_LAYERS * members, width, width + 1)
        inner.normal_(0, 1.3 * width**-0.5, generator=generator)
        return cls(first, inner, inputs.new_zeros(members, outputs, width + f + 1))

    @property
    def members(self) -> int:
        return len(self.first)

    def forward(self, inputs: Tensor, is_linear: bool = False) -> Tensor:
        """(M, P, n) for the inputs (f, n), or (M, f, n) if each member has its own.

        If it `is_linear`, it was never trained, and only its linear path counts.
        """
        inputs = pad(inputs, (0, 0, 0, 1), value=1.0).expand(self.members, -1, -1)
        if is_linear:
            return torch.bmm(self.last[..., -inputs.shape[1] :], inputs)
        hidden = silu(torch.bmm(self.first, inputs))
        for layer in self.inner.split(self.members):
            hidden = silu(torch.bmm(layer, torch.cat([hidden, inputs[:, -1:]], 1)))
        return torch.bmm(self.last, torch.cat([hidden, inputs], 1))
