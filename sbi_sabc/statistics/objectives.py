"""Losses whose minimum makes statistics s (n, K) most informative about θ (n, d)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from sbi_sabc.statistics.networks import mlp

# A slice's critic resolves differences down to the inverse of this, in sds of θ.
_RESOLUTION = 30.0
_CORRECTION = 0.1  # of h, so that training starts from the regression of θ


def _jensen_shannon(true: Tensor, false: Tensor) -> Tensor:
    """Return a critic's loss from its logits for true and false pairs. Chance gives 2 log 2."""
    return softplus(-true).mean() + softplus(false).mean()


def _nearby_values(t: Tensor) -> Tensor:
    """Return for each value of t (n, m) another one of its column, from 1 to n / 2 ranks away.

    These make the critic's false pairs. The distance in ranks is log-uniform. Shuffled values would
    nearly all be easy to tell from the true one, so more precise statistics would not lower the
    loss.
    """
    ordered, order = t.sort(0)
    reach = (len(t) / 2) ** torch.rand_like(t) * torch.randn_like(t).sign()
    return ordered.gather(0, (order.argsort(0) + reach.long()) % len(t))


class Critic(nn.Module):
    """The loss of a critic that tells (s, θ) from (s, another θ), as in Chen et al. 2021."""

    def __init__(self, size: int, d: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.critic = mlp([size + d, *hidden, 1])

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        shuffled = theta[torch.rand_like(theta[:, 0]).argsort()]
        return _jensen_shannon(*(self.critic(torch.cat([s, t], 1)) for t in (theta, shuffled)))


class Slices(nn.Module):
    """The loss of a critic of h(s, φ) and φᵀθ along random directions φ, as in Chen et al. 2023.

    Two things differ from the paper. False pairs take a nearby value of φᵀθ instead of a shuffled
    one, and the critic sees φᵀθ through its difference from h.
    """

    def __init__(
        self, size: int, d: int, hidden: Sequence[int], critic: Sequence[int], count: int
    ) -> None:
        super().__init__()
        self.h, self.critic, self.count = mlp([size + d, *hidden, 1]), mlp([2, *critic, 1]), count

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        directions = normalize(theta.new_empty(self.count, theta.shape[1]).normal_(), dim=1)
        pairs = [s[:, None].expand(-1, self.count, -1), directions.expand(len(s), -1, -1)]
        z, d = self.h(torch.cat(pairs, -1))[..., 0], theta.shape[1]
        if s.shape[1] >= d:
            z = s[:, :d] @ directions.T + _CORRECTION * z

        def logits(t: Tensor) -> Tensor:
            return self.critic(torch.stack([z, (_RESOLUTION * (t - z)).asinh()], -1))

        true = theta @ directions.T
        return _jensen_shannon(logits(true), logits(_nearby_values(true)))


class DistanceCorrelation(nn.Module):
    """Minus the unbiased distance correlation (Székely and Rizzo 2014), as in Chen et al. 2021."""

    def forward(self, s: Tensor, theta: Tensor) -> Tensor:
        a, b = self._centred(s), self._centred(theta)
        return -(a * b).sum() / (a.norm() * b.norm() + 1e-12)

    @staticmethod
    def _centred(x: Tensor) -> Tensor:
        """Return the U-centred matrix (n, n) of the distances between the rows of x."""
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
