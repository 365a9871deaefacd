"""The summary network, and its standardisation."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from sbi_sabc.statistics.features import features_of
from sbi_sabc.statistics.scaling import centre_and_spread, quantiles, some
from sbi_sabc.statistics.structure import PADDING, Structure

_MANY_COUNTS = 20  # so many are one kind of measurement, repeated in time or space


def mlp(sizes: Sequence[int]) -> nn.Sequential:
    """Linear layers of these sizes, with SiLU between them."""
    layers = [
        (nn.Linear(a, b, device="cpu", dtype=torch.float32), nn.SiLU()) for a, b in pairwise(sizes)
    ]
    return nn.Sequential(*[layer for pair in layers for layer in pair][:-1])


class Standardise(nn.Module):
    """Robust z-scores of each feature of `x` (n, ...), drawn in by asinh beyond a few units.

    Positive features that span decades, such as spectra, go on a log scale above their `knee`.
    Many counts go in as square roots, on which their noise is even, and so that it stays even, none
    is magnified more than the typical one. Their `knee` is negative.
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
        x = self._evened(x)
        middle, scale = centre_and_spread(x, tail_span=10)
        if counts.any():
            sd = x.std(0)
            scale = sd.clamp_min(sd[counts].median()).where(counts, scale)
        self.register_buffer("centre", middle.clone())
        self.register_buffer("scale", scale.where(scale > 0, middle.abs()).clamp_min(1e-30))

    def _evened(self, x: Tensor) -> Tensor:
        x = (x.clamp_min(0) + 3 / 8).sqrt().where(self.knee < 0, x)  # Anscombe's transform
        return (x / self.knee.clamp_min(1e-300)).asinh().where(self.knee > 0, x)

    def forward(self, x: Tensor) -> Tensor:
        z = (self._evened(x.double()) - self.centre) / self.scale
        return 3 * (z / 3).clamp(-1e6, 1e6).float().asinh()


def _takes_sets(embedding: nn.Module | None) -> bool:
    """sbi's embedding of trials, which also leaves out those that are NaN."""
    return type(embedding).__name__ == "PermutationInvariantEmbedding"


class SummaryNetwork(nn.Module):
    """Data (n, ...) to statistics (n, K): standardise, embed, then a linear path beside an MLP.

    With `trials`, the data are (n, T, ...), and the result is invariant to their order. With a
    `structure`, the features that suit it stand in for the data.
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
        x = features_of(self.structure, x)
        filler = torch.nan if _takes_sets(self.embedding) else 0.0
        return self.standardise(x).where(x != PADDING, filler)

    def _embedded(self, z: Tensor) -> Tensor:
        if self.pools:
            return self.embedding(z.flatten(0, 1)).reshape(*z.shape[:2], -1)
        return self.embedding(z).reshape(len(z), -1)

    def features(self, z: Tensor) -> Tensor:
        """What both paths see of the standardised data."""
        features = self._embedded(z)
        if self.per_trial is not None:
            return torch.cat([features.mean(1), self.per_trial(features).mean(1)], 1)
        return features

    def summarise(self, z: Tensor) -> Tensor:
        """The statistics of standardised data."""
        features = self.features(z)
        return self.linear(features) + self.nonlinear(features)

    def forward(self, x: Tensor) -> Tensor:
        """The statistics, on the device of `x`, wherever the network is."""
        return self.summarise(self.standardised(x.to(self.linear.weight.device))).to(x.device)

    @torch.no_grad()
    def standardise_anew(self, x: Tensor) -> None:
        """Standardise for `x`, and change the first layers to keep the output alike."""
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
        """Begin the first statistics as the ridge regression of θ on what the last layers see.

        Far rows would spoil that fit, and are left out. A trained statistic is replaced only if the
        regression explains most of its parameter, which it cannot with several modes.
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
        slopes = torch.linalg.solve(gram, centred.T @ targets)
        chosen = (centred @ slopes).var(0) >= (0 if is_new else 0.5) * targets.var(0)
        last, outputs = cast(nn.Linear, self.nonlinear[-1]), chosen.nonzero()[:, 0]
        self.linear.weight[outputs], last.weight[outputs] = (
            slopes.T[outputs].float().tensor_split([width], 1)
        )
        self.linear.bias[outputs], last.bias[outputs] = (
            (targets.mean(0) - mean @ slopes)[outputs].float(),
            0,
        )

    @torch.no_grad()
    def anchor_surplus(self, z: Tensor, theta: Tensor) -> None:
        """Turn each statistic beyond the d-th into a small correction to one of the first d.

        The annealing lowers all energies together, so a statistic that is mostly noise stalls it
        while the sharp ones are still far from matched. The correction is as large as the error
        of its anchor, and the map is invertible, so no information is lost.
        """
        s, d = torch.cat([self.summarise(part) for part in z[:10_000].split(512)]), theta.shape[1]
        if s.shape[1] <= d:
            return
        errors = (s[:, :d] - theta[:10_000]).abs().median(0).values
        anchors = torch.arange(s.shape[1] - d, device=s.device) % d
        factors = errors[anchors] / s[:, d:].std(0).clamp_min(1e-6)
        for layer in (self.linear, cast(nn.Linear, self.nonlinear[-1])):
            layer.weight[d:] = layer.weight[anchors] + factors[:, None] * layer.weight[d:]
            layer.bias[d:] = layer.bias[anchors] + factors * layer.bias[d:]
