"""Draws from several proposals, weighted against their mixture (Cornuet et al. 2012)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample, effective_size

_MOST_STEPS = 16
_FIRST_SOURCES = 3  # by then a fit to the flattened weights has found any broad mode
_HEAVIEST, _ZOOMS = 3, (0.3, 0.1, 0.03, 0.01)  # points, and widths around each in the sample's sds


class Source(NamedTuple):
    """A normalised density of unbounded coordinates (n, f)."""

    sample: Callable[[int, torch.Generator], Tensor]
    log_prob: Callable[[Tensor], Tensor]


class WeightedDraws:
    """All draws so far for one `target`, a log density that need not be normalised."""

    def __init__(self, target: Callable[[Tensor], Tensor]) -> None:
        self._target = target
        self._sources: list[tuple[Source, int]] = []

    def add(self, source: Source, count: int, generator: torch.Generator) -> None:
        y = source.sample(count, generator)
        self._sources.append((source, len(y)))
        log_target, log_mixture = self._target(y), self._log_counts(y).logsumexp(0)
        if len(self._sources) > 1:
            older = self._log_mixture.logaddexp(source.log_prob(self.points) + math.log(len(y)))
            y, log_target = torch.cat([self.points, y]), torch.cat([self.log_target, log_target])
            log_mixture = torch.cat([older, log_mixture])
        self.points: Tensor = y
        self.log_target: Tensor = log_target
        self._log_mixture: Tensor = log_mixture

    def _log_counts(self, y: Tensor) -> Tensor:
        return torch.stack([source.log_prob(y) + math.log(n) for source, n in self._sources])

    @property
    def log_weights(self) -> Tensor:
        """Their exponentials sum to an estimate of the target's mass."""
        return (self.log_target - self._log_mixture).nan_to_num(-1e30, -1e30, -1e30)

    @property
    def size(self) -> float:
        """The effective one."""
        return effective_size(self.log_weights.softmax(0))

    def claims(self) -> Tensor:
        """The share of the target that each source is the likeliest origin of."""
        return self._log_counts(self.points).softmax(0).nan_to_num(0) @ self.log_weights.softmax(0)

    def sample(self, least: float = 0) -> Sample:
        """With the weights flattened by a power, if it takes that to have this effective size."""
        log_weights, power = self.log_weights, 1.0
        while power > 1e-12 and effective_size((power * log_weights).softmax(0)) < least:
            power *= 0.7
        held = torch.arange(len(log_weights), device="cpu") % 4 == 0
        return Sample(self.points, (power * log_weights).softmax(0), held)

    def adapt(
        self, wanted: float, step: int, most: int, generator: torch.Generator, components: int = 8
    ) -> None:
        """Draw `step` points at a time from a fit to the weights so far, until their effective size
        is as `wanted`, or there are `most` of them."""
        least = min(step / 4, 20 * self.points.shape[1])
        for _ in range(_MOST_STEPS):
            size, room = self.size, most - len(self.points)
            if size >= wanted or room <= 0:
                return
            sample = self.sample(least)
            fitted = defensive(rough_fit(sample, generator, components))
            if size < self.points.shape[1] + 2 and len(self._sources) > _FIRST_SOURCES:
                fitted = blend((0.5, fitted), (0.5, self._near_heaviest(sample)))
            count = (
                step if size < 2 * least else max(step, min(len(self.points), 2 * (wanted - size)))
            )
            self.add(Source(fitted.sample, fitted.log_prob), int(min(count, room)), generator)

    def _near_heaviest(self, sample: Sample) -> Mixture:
        """A narrow mode that a single draw has hit gets no component in any fit. This looks around
        such draws at several scales."""
        means = self.points[self.log_weights.topk(_HEAVIEST).indices]
        variances = sample.mean((sample.points - sample.mean(sample.points)).square())
        shapes = means.new_tensor(_ZOOMS).square()[:, None, None] * (variances + 1e-100).diag()
        weights = means.new_full((_HEAVIEST * len(_ZOOMS),), 1 / (_HEAVIEST * len(_ZOOMS)))
        return Mixture(
            weights, means.repeat_interleave(len(_ZOOMS), 0), shapes.repeat(_HEAVIEST, 1, 1)
        )
