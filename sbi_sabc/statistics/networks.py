"""The summary network, and its standardisation."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from sbi_sabc.devices import kth_smallest
from sbi_sabc.statistics.features import features_of
from sbi_sabc.statistics.scaling import centre_and_spread, quantiles, some
from sbi_sabc.statistics.structure import PADDING, Structure

_MANY_COUNTS = 20  # so many are one kind of measurement, repeated in time or space


def mlp(sizes: Sequence[int]) -> nn.Sequential:
    """Return linear layers of these sizes, with SiLU between them."""
    layers = [
        (nn.Linear(a, b, device="cpu", dtype=torch.float32), nn.SiLU()) for a, b in pairwise(sizes)
    ]
    return nn.Sequential(*[layer for pair in layers for layer in pair][:-1])


class Standardise(nn.Module):
    """Robust z-scores of each feature, fitted to `x` (n, ...). Large ones are compressed by asinh.

    Two kinds of feature are transformed first, and the buffer `knee` says which:

    - Positive features that span decades, such as spectra, go on a log scale above `knee` > 0.
    - Counts, if there are many, go in as square roots, whose noise does not depend on their size.
      To keep it so, no count is scaled up more than the typical one. They have `knee` < 0.
    """

    knee: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        x = some(x, 5_000).cpu().double()
        low, middle, high = quantiles(x, [0.05, 0.5, 0.95])
        skewed = (x >= 0).all(0) & (high - middle > 4 * (middle - low)) & (high > 3 * middle)
        knee = low.maximum(x.where(x > 0, torch.inf).amin(0))
        counts = ((x >= 0) & (x % 1 == 0)).all(0) & (x > 1).any(0)
        counts &= counts.sum() >= _MANY_COUNTS
        self.register_buffer("knee", knee.where(skewed, 0).where(~counts, -1))
        x = self._transformed(x)
        middle, scale = centre_and_spread(x, tail_span=10)
        if counts.any():
            sd = x.std(0)
            scale = sd.clamp_min(sd[counts].median()).where(counts, scale)
        self.register_buffer("centre", middle.clone())
        self.register_buffer("scale", scale.where(scale > 0, middle.abs()).clamp_min(1e-30))

    def _transformed(self, x: Tensor) -> Tensor:
        x = (x.clamp_min(0) + 3 / 8).sqrt().where(self.knee < 0, x)  # Anscombe's transform
        return (x / self.knee.clamp_min(1e-300)).asinh().where(self.knee > 0, x)

    def forward(self, x: Tensor) -> Tensor:
        z = (self._transformed(x.double()) - self.centre) / self.scale
        return 3 * (z / 3).clamp(-1e6, 1e6).float().asinh()


def _takes_sets(embedding: nn.Module | None) -> bool:
    """Return whether this is sbi's embedding of trials, which itself ignores NaN trials."""
    return type(embedding).__name__ == "PermutationInvariantEmbedding"


class SummaryNetwork(nn.Module):
    """Maps data (n, ...) to statistics (n, K).

    The data are standardised and embedded. The statistics are the sum of a linear layer and an MLP
    on that embedding.

    Args:
        x: Simulations (n, ...), to which the standardisation is fitted.
        size: The number K of statistics.
        hidden: The sizes of the MLP's hidden layers.
        embedding: The user's embedding net, if any. It is copied.
        trials: Whether the data are trials (n, T, ...), whose order must not matter.
        structure: The kind of data. Its hand-made features take the place of the data.
    """

    structure = Structure()  # for networks that were pickled without one

    def __init__(
        self,
        x: Tensor,
        size: int,
        hidden: Sequence[int],
        embedding: nn.Module | None,
        trials: bool,
        structure: Structure,
    ) -> None:
        super().__init__()
        self.structure, x = structure, features_of(structure, some(x, 5_000))
        x, takes_sets = x.where(x != PADDING, x[:, :1]), _takes_sets(embedding)
        self.pools = trials and not takes_sets
        self.standardise = Standardise(x.flatten(0, 1) if trials or takes_sets else x)
        self.embedding = (
            nn.Identity() if embedding is None else copy.deepcopy(embedding).cpu().float()
        )
        with torch.no_grad():
            width = self._embedded(self.standardise(x[:2].cpu())).shape[-1]
        self.per_trial = mlp([width, 64, 32]) if self.pools else None
        if self.pools:
            width += 32
        self.linear = nn.Linear(width, size, device="cpu", dtype=torch.float32)
        self.nonlinear = mlp([width, *hidden, size])

    def standardised(self, x: Tensor) -> Tensor:
        """Return the standardised features of raw data, which is what `summarise` takes."""
        x = features_of(self.structure, x)
        filler = torch.nan if _takes_sets(self.embedding) else 0.0
        return self.standardise(x).where(x != PADDING, filler)

    def _embedded(self, z: Tensor) -> Tensor:
        if self.pools:
            return self.embedding(z.flatten(0, 1)).reshape(*z.shape[:2], -1)
        return self.embedding(z).reshape(len(z), -1)

    def features(self, z: Tensor) -> Tensor:
        """Return the input (n, width) of the linear layer and the MLP, for standardised data."""
        features = self._embedded(z)
        if self.per_trial is not None:
            return torch.cat([features.mean(1), self.per_trial(features).mean(1)], 1)
        return features

    def summarise(self, z: Tensor) -> Tensor:
        """Return the statistics (n, K) of standardised data."""
        features = self.features(z)
        return self.linear(features) + self.nonlinear(features)

    def forward(self, x: Tensor) -> Tensor:
        """Return the statistics (n, K) of raw data, on the device of the data."""
        return self.summarise(self.standardised(x.to(self.linear.weight.device))).to(x.device)

    @torch.no_grad()
    def standardise_anew(self, x: Tensor) -> None:
        """Fit the standardisation to `x`, and adapt the first layers to keep the output alike."""
        if self.pools or not isinstance(self.embedding, nn.Identity):
            return
        x = features_of(self.structure, some(x, 5_000).to(self.linear.weight.device))
        before = self.standardise(x).flatten(1)
        self.standardise = Standardise(x).to(x.device)
        after = self.standardise(x).flatten(1)
        core = (after.abs() < 2).float()
        centres = [(core * z).sum(0) / core.sum(0).clamp_min(1) for z in (before, after)]
        u, v = core * (before - centres[0]), core * (after - centres[1])
        slope = (u * v).sum(0) / (v.square().sum(0) + 1e-6)
        for layer in (self.linear, cast(nn.Linear, self.nonlinear[0])):
            layer.bias.add_(layer.weight @ (centres[0] - slope * centres[1]))
            layer.weight.mul_(slope)

    @torch.no_grad()
    def start_by_regression(self, z: Tensor, theta: Tensor, is_new: bool) -> None:
        """Set the last layers so that the first d statistics are a ridge regression of θ.

        The 30% of the rows with the most extreme θ would spoil that fit, and are left out.

        Args:
            z: The standardised data (n, ...).
            theta: The standardised parameters (n, d).
            is_new: Whether the network is untrained. If not, a statistic is replaced only where the
                regression explains half of its parameter's variance, which it cannot do if the
                posterior has several modes.
        """
        norms = theta[:30_000].norm(dim=1)
        rows = (norms <= norms.quantile(0.7)).nonzero()[:, 0]
        width, count = self.linear.in_features, min(theta.shape[1], self.linear.out_features)
        if width > 2_000:
            return
        features = torch.cat([self.features(z[part]) for part in rows.split(512)])
        hidden = self.nonlinear[:-1](features)
        if is_new:  # untrained units carry nothing
            hidden = torch.zeros_like(hidden)
        inputs, targets = torch.cat([features, hidden], 1).double(), theta[rows, :count].double()
        mean, centred = inputs.mean(0), inputs - inputs.mean(0)
        gram = centred.T @ centred
        gram.diagonal().add_(width)
        coefficients = torch.linalg.solve(gram, centred.T @ targets)
        chosen = (centred @ coefficients).var(0) >= (0 if is_new else 0.5) * targets.var(0)
        last, outputs = cast(nn.Linear, self.nonlinear[-1]), chosen.nonzero()[:, 0]
        self.linear.weight[outputs], last.weight[outputs] = (
            coefficients.T[outputs].float().tensor_split([width], 1)
        )
        self.linear.bias[outputs], last.bias[outputs] = (
            (targets.mean(0) - mean @ coefficients)[outputs].float(),
            0,
        )

    @torch.no_grad()
    def anchor_surplus(self, z: Tensor, theta: Tensor) -> None:
        """Replace each statistic after the d-th by one of the first d plus a small multiple of it.

        The annealing lowers all energies together. A statistic that is mostly noise would stall it
        while the informative ones are still far from matched. The added part is as large as the
        error with which the informative statistic predicts its parameter. The map is invertible, so
        no information is lost.
        """
        s, d = torch.cat([self.summarise(part) for part in z[:10_000].split(512)]), theta.shape[1]
        if s.shape[1] <= d:
            return
        errors = kth_smallest((s[:, :d] - theta[:10_000]).abs(), (len(s) + 1) // 2, 0)  # median
        anchors = torch.arange(s.shape[1] - d, device=s.device) % d
        factors = errors[anchors] / s[:, d:].std(0).clamp_min(1e-6)
        for layer in (self.linear, cast(nn.Linear, self.nonlinear[-1])):
            layer.weight[d:] = layer.weight[anchors] + factors[:, None] * layer.weight[d:]
            layer.bias[d:] = layer.bias[anchors] + factors * layer.bias[d:]
