"""An ensemble of small MLPs, evaluated as one batch. Rows lie along the last axis."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

_INNER_LAYERS = 2


def frozen(weights: Tensor) -> nn.Parameter:
    """Return the weights as a parameter that records no gradient until a training asks for one."""
    return nn.Parameter(weights, requires_grad=False)


class Network(nn.Module):
    """M MLPs with three hidden layers of H units. The last column of each matrix is its bias.

    Args:
        first: (M, H, f + 1). The input layer.
        inner: (2 M, H, H + 1). The second layer of all members, and then their third.
        last: (M, P, H + f + 1). The output layer. It also sees the inputs, and this skip connection
            is the network's linear path.
    """

    def __init__(self, first: Tensor, inner: Tensor, last: Tensor) -> None:
        super().__init__()
        self.first, self.inner, self.last = frozen(first), frozen(inner), frozen(last)

    @classmethod
    def new(
        cls, members: int, inputs: Tensor, width: int, outputs: int, generator: torch.Generator
    ) -> "Network":
        """Return networks with random hidden layers, whose outputs all start at zero.

        Args:
            members: The number M of networks.
            inputs: (n, f). Example inputs, which give f, the dtype and the device.
            width: The number H of units in a hidden layer.
            outputs: The number P of outputs.
            generator: The source of the random weights.
        """
        f = inputs.shape[1]
        first = inputs.new_empty(members, width, f + 1).normal_(0, f**-0.5, generator=generator)
        inner = inputs.new_empty(_INNER_LAYERS * members, width, width + 1)
        inner.normal_(0, 1.3 * width**-0.5, generator=generator)
        return cls(first, inner, inputs.new_zeros(members, outputs, width + f + 1))

    @property
    def members(self) -> int:
        return len(self.first)

    def forward(self, inputs: Tensor, is_linear: bool = False) -> Tensor:
        """Return the outputs (M, P, n).

        Args:
            inputs: (f, n), or (M, f, n) if each member has its own.
            is_linear: Whether to evaluate only the linear path. That is enough for a network that
                was never trained, whose other output weights are zero.
        """
        inputs = pad(inputs, (0, 0, 0, 1), value=1.0).expand(self.members, -1, -1)
        if is_linear:
            return torch.bmm(self.last[..., -inputs.shape[1] :], inputs)
        hidden = silu(torch.bmm(self.first, inputs))
        for layer in self.inner.split(self.members):
            hidden = silu(torch.bmm(layer, torch.cat([hidden, inputs[:, -1:]], 1)))
        return torch.bmm(self.last, torch.cat([hidden, inputs], 1))
