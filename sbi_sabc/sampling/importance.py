"""Adaptive importance sampling: the next proposal is fitted to the pool's weights so far."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.sampling.pool import Pool, every_fourth, log_mixture

_MOST_STEPS = 16
_FIRST_PROPOSALS = 4  # by then a fit to the flattened weights has found any broad mode
_HEAVIEST, _ZOOMS = 3, (0.3, 0.1, 0.03, 0.01)  # draws, and widths around each in the sample's sds
_MOST_FROM_FIRST = 0.8


class NormalisedDensity(Protocol):
    def sample(self, n: int, generator: torch.Generator) -> Tensor: ...

    def log_prob(self, y: Tensor, /) -> Tensor: ...


class ImportanceSampler:
    """It fills a `pool` for one target.

    Args:
        target: It takes points (n, f) to the pool's log targets (M, n).
        first: The first proposal, which must reach all of the target. It is usually the prior.
        count: The number of draws from that.
        generator: A generator of the CPU.
    """

    def __init__(
        self,
        target: Callable[[Tensor], Tensor],
        first: NormalisedDensity,
        count: int,
        generator: torch.Generator,
    ) -> None:
        points = first.sample(count, generator)
        self._target, self._generator = target, generator
        self._proposals, self._counts = [first], [float(len(points))]
        self.pool = Pool(points, target(points), self._mixed(points), every_fourth(len(points)))

    def _mixed(self, points: Tensor) -> Tensor:
        log_densities = torch.stack([proposal.log_prob(points) for proposal in self._proposals])
        return log_mixture(log_densities, self._counts)

    def add(self, proposal: NormalisedDensity, count: int) -> None:
        """Add so many draws from the proposal to the pool."""
        points = proposal.sample(count, self._generator)
        self._proposals.append(proposal)
        self._counts.append(len(points))
        self.pool = self.pool.with_draws(
            points, self._target(points), self._mixed(points), proposal.log_prob(self.pool.points)
        )

    def adapt(self, wanted_size: float, step: int, most: int, components: int) -> None:
        """Draw until the effective sample size is as wanted, or the pool has `most` draws.

        Args:
            wanted_size: That size.
            step: The draws from each proposal while the weights are too poor for a good fit.
            most: The pool's largest size.
            components: The most components of a proposal.
        """
        dimensions = self.pool.points.shape[1]
        least_size = min(step / 4, 20 * dimensions)  # poorer weights are flattened for the fit
        for _ in range(_MOST_STEPS):
            size, room = self.pool.size, most - len(self.pool.points)
            if size >= wanted_size or room <= 0:
                return
            sample = self.pool.sample(least_size)
            proposal = defensive(rough_fit(sample, self._generator, components))
            is_degenerate = size < dimensions + 2
            if is_degenerate and len(self._proposals) > _FIRST_PROPOSALS:
                proposal = blend((0.5, proposal), (0.5, self._around_heaviest(sample)))
            is_well_fitted = size >= max(2 * least_size, step / 5)
            if not is_well_fitted:
                self.add(proposal, min(step, room))
                continue
            # About half of a good proposal's draws are effective. The pool at most triples.
            missing = min(2 * (wanted_size - size), 2 * len(self.pool.points))
            count = int(min(max(step, missing), room))
            from_first = int(
                count * min(_MOST_FROM_FIRST, 3 * self._share_only_the_first_reaches())
            )
            if from_first > count / 20:
                self.add(self._proposals[0], from_first)
                count -= from_first
            self.add(proposal, count)

    def _share_only_the_first_reaches(self) -> float:
        """Return the share of the target that the first proposal, and no later one, has reached.

        No mixture follows the neck of a funnel, but a hierarchical prior draws from it.
        """
        pool = self.pool
        own = log_mixture(self._proposals[0].log_prob(pool.points)[None], self._counts[:1])
        return float((own - pool.log_proposals).exp().nan_to_num(0) @ pool.log_weights.softmax(0))

    def _around_heaviest(self, sample: Sample) -> Mixture:
        """Return a proposal that looks around the heaviest draws, at several scales.

        A narrow mode that a single draw has hit gets no component in any fit.
        """
        means = self.pool.points[self.pool.log_weights.topk(_HEAVIEST).indices]
        variances = sample.mean((sample.points - sample.mean(sample.points)).square())
        shapes = means.new_tensor(_ZOOMS).square()[:, None, None] * (variances + 1e-100).diag()
        count = _HEAVIEST * len(_ZOOMS)
        return Mixture(
            means.new_full((count,), 1 / count),
            means.repeat_interleave(len(_ZOOMS), 0),
            shapes.repeat(_HEAVIEST, 1, 1),
        )
