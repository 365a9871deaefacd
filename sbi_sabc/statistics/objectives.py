"""Losses whose minimum makes statistics s (n, K) most informative about θ (n, d)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from sbi_sabc.statistics.networks import mlp


def _jensen_shannon(critic: nn.Module, s: Tensor, theta: Tensor) -> Tensor:
    """The critic's loss on true pairs and on pairs shuffled along the first axis.

    It is 2 log 2 at independence. Any further axis is shuffled on its own.
    """
    order = torch.rand_like(theta[..., :1]).argsort(0).expand_as(theta)
    joint = critic(torch.cat([s, theta], -1))
    shuffled = critic(torch.cat([s, theta.gather(0, order)], -1))
    return softplus(-joint).mean() + softplus(shuffled).mean()


class Critic(nn.Module):
    """Chen et al. 2021: a critic tells (s, θ) from (s, another θ)."""

    def __init__(self, size: int, d: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.critic = mlp([size + d, *hidden, 1])

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        return _jensen_shannon(self.critic, s, theta)


class Slices(nn.Module):
    """Chen et al. 2023: the same for h(s, φ) and φᵀθ, along random directions φ."""

    def __init__(
        self, size: int, d: int, hidden: Sequence[int], critic: Sequence[int], count: int
    ) -> None:
        super().__init__()
        self.h, self.critic, self.count = mlp([size + d, *hidden, 1]), mlp([2, *critic, 1]), count

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        directions = normalize(theta.new_empty(self.count, theta.shape[1]).normal_(), dim=1)
        pairs = [s[:, None].expand(-1, self.count, -1), directions.expand(len(s), -1, -1)]
        z = self.h(torch.cat(pairs, -1))
        return _jensen_shannon(self.critic, z, (theta @ directions.T)[..., None])


class DistanceCorrelation(nn.Module):
    """Chen et al. 2021: minus the bias-corrected distance correlation (Székely and Rizzo 2014)."""

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        a, b = self._centred(s), self._centred(theta)
        return -(a * b).sum() / (a.norm() * b.norm() + 1e-12)

    @staticmethod
    def _centred(x: Tensor) -> Tensor:
        n, distances = len(x), torch.cdist(x, x)
        rows = distances.sum(1) / max(n - 2, 1)
        centred = distances - rows - rows[:, None] + rows.sum() / max(n - 1, 1)
        return centred * (1 - torch.eye(n, device=x.device))


class Variational(nn.Module):
    """−log q(θ | s), with q a Gaussian mixture: the bound of Barber and Agakov (2003).

    Unlike a critic's loss it does not saturate, so it still rewards precision when s tells much.
    """

    def __init__(self, size: int, d: int, components: int = 8) -> None:
        super().__init__()
        self.components, self.full = components, 1 < d <= 16
        self.sizes = [1, d, d, d * d * self.full]
        self.head = mlp([size, 64, 64, components * sum(self.sizes)])

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        n, d = theta.shape
        # The batch is the last axis: reductions over short last axes are slow.
        out = self.head(s).T.contiguous().view(self.components, -1, n)
        logits, means, log_precisions, couplings = out.split(self.sizes, 1)
        residuals = (theta - s[:, :d] if s.shape[1] >= d else theta).T - means
        log_precisions = 7 * (log_precisions / 3).tanh()
        if self.full:
            below = s.new_ones(d, d).tril(-1)[..., None]
            couplings = couplings.view(-1, d, d, n) * below
            residuals = residuals + (couplings * residuals[:, None]).sum(2)
        terms = (log_precisions - (residuals * log_precisions.exp()).square() / 2).sum(1)
        return -(logits[:, 0].log_softmax(0) + terms).logsumexp(0).mean()
