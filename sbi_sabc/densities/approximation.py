"""The fitted density as one normalised distribution of θ inside the prior's support."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from sbi_sabc.densities.density import Density, centred, fit_density
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior, needs_double
from sbi_sabc.statistics.adam import Adam
from sbi_sabc.thresholds import EDGE_MASS, EDGE_ODDS

_CHUNK = 2**22  # numbers drawn at a time
_REACH_DRAWS = 2_000


class SuccessModel(Protocol):
    def log_chance(self, free: Tensor) -> Tensor:
        """(n,): the log chance that a simulation at each of the points (n, f) does not fail."""


@dataclass(frozen=True)
class Edge:
    """Where simulations fail: the `success` model's log likelihood is below `level` there."""

    success: SuccessModel
    level: float

    @classmethod
    def around(cls, success: SuccessModel, sample: Sample) -> "Edge":
        typical = sample.at(success.log_chance(sample.points)[:, None])
        median, rare = typical.quantiles(typical.points.new_tensor([0.5, EDGE_MASS]))[0]
        return cls(success, min(float(median) + math.log(EDGE_ODDS), float(rare)))

    def admits(self, free: Tensor) -> Tensor:
        return self.success.log_chance(free) >= self.level


@dataclass(frozen=True)
class Approximation:
    """`density`, cut at the prior's holes and at the `edges`; `mass` is what remains.

    The methods take the prior to find its holes. It may be None unless `needs_prior`.
    """

    density: Density
    mass: float
    double: bool  # whether float32 is too coarse for the draws
    needs_prior: bool
    edges: list[Edge]

    @classmethod
    def fit(
        cls,
        prior: Prior,
        sample: Sample,
        generator: torch.Generator,
        success: Sequence[SuccessModel] = (),
    ) -> "Approximation":
        space = prior.space
        if space.discrete.any():
            sample = sample.at(centred(space, sample.points, generator))
        density = fit_density(space, sample, generator)
        double = needs_double(space.to_theta(density.sample(1_000, generator)))
        whole, mass = cls(density, 1.0, double, False, []), 1.0
        has_holes = prior.box is None and len(whole._draw(10_000, prior, generator)) < 10_000
        edges = [Edge.around(factor, sample) for factor in success]
        whole = replace(whole, needs_prior=has_holes, edges=edges)
        if has_holes or edges:
            mass = len(whole._draw(100_000, prior, generator)) / 100_000
        if mass < 1e-3:
            raise RuntimeError(
                "The prior's support is too thin for a density. Put the prior on coordinates that "
                "vary freely, and transform them inside the simulator."
            )
        return replace(whole, mass=mass)

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.double else torch.float32

    def _draw(self, n: int, prior: Prior | None, generator: torch.Generator) -> Tensor:
        free = self.density.space.clamp(self.density.sample(n, generator), self.dtype)
        return free[self._admits(free, prior)]

    def _admits(self, free: Tensor, prior: Prior | None) -> Tensor:
        inside = free[:, 0].isfinite() if prior is None else prior.log_prob(free).isfinite()
        for edge in self.edges:
            inside &= edge.admits(free)
        return inside

    def sample_free(self, n: int, prior: Prior | None, generator: torch.Generator) -> Tensor:
        most = _CHUNK // len(self.density.space.discrete)
        parts: list[Tensor] = []
        missing, empty = n, 0
        while missing > 0 or not parts:
            size = min(most, math.ceil(missing / self.mass) + 16)
            parts.append(self._draw(size, prior, generator)[:missing])
            missing -= len(parts[-1])
            empty = 0 if len(parts[-1]) else empty + 1
            if empty > 100:
                raise ValueError("The prior excludes the posterior: it is not this run's prior.")
        return torch.cat(parts)

    def sample(self, n: int, prior: Prior | None, generator: torch.Generator) -> Tensor:
        """θ (n, d) on the CPU."""
        return self.density.space.to_theta(self.sample_free(n, prior, generator))

    @cached_property
    def _reach(self) -> Tensor:
        """(2, f): how near to each bound the draws come.

        The stretch to unbounded coordinates can make the mixture's tail a spike at the bound. It
        has no mass to speak of, so beyond this reach the density may fall but not rise.
        """
        space, generator = self.density.space, torch.Generator().manual_seed(0)
        ends = torch.stack(self.density.sample(_REACH_DRAWS, generator).aminmax(dim=0))
        ends = space.clamp(ends, torch.float64)
        return ends.where(
            space.bounds.isfinite() & ~space.discrete, ends.new_tensor([[-math.inf], [math.inf]])
        )

    def log_prob(self, theta: Tensor, prior: Prior | None) -> Tensor:
        """(n,) in float64, for θ (n, d) on the CPU; differentiable."""
        space, theta = self.density.space, theta.double()
        total = theta.new_full((len(theta),), -math.inf)
        inside = space.contains(theta.detach()) & theta.isfinite().all(1)
        if inside.any():
            free = space.clamp(space.to_free(theta.detach()[inside]))
            inside = inside.masked_scatter(inside, self._admits(free, prior))
        if inside.any():
            free = space.to_free(theta[inside])
            log_prob, nearest = self.density.log_mass(free), free.clamp(*self._reach)
            if (nearest != free).any():
                log_prob = log_prob.nan_to_num(math.inf, neginf=-math.inf).minimum(
                    self.density.log_mass(nearest)
                )
            log_prob = log_prob - space.log_jacobian(free)
            total[inside] = log_prob.nan_to_num(-math.inf, neginf=-math.inf) - math.log(self.mass)
        return total

    def climb(self, starts: Tensor, prior: Prior | None, steps: int, rate: float) -> Tensor:
        """The best θ (1, d) on Adam's paths from `starts`; `rate` counts in posterior sds."""
        space = self.density.space
        origin = space.unbound(space.to_free(starts.double()))[0]
        spread = self.density.sample(1_000, torch.Generator().manual_seed(0))
        scale = space.unbound(spread)[0].std(0) * ~space.discrete
        shift = torch.zeros_like(origin, requires_grad=True)
        optimiser = Adam([shift])
        best, highest, found = starts[:1], -math.inf, 0
        with torch.enable_grad():
            for step in range(steps + 1):
                theta = space.to_theta(space.clamp(space.bound(origin + scale * shift), self.dtype))
                log_prob = self.log_prob(theta, prior)
                top = float(log_prob.detach().max())
                if top > highest + 1e-7:
                    best, highest, found = theta.detach()[log_prob.argmax()][None], top, step
                if step - found > 100 or not log_prob.requires_grad:
                    break
                (gradient,) = torch.autograd.grad(-log_prob[log_prob.isfinite()].sum(), shift)
                shift.grad = gradient.nan_to_num(0.0)
                optimiser.step(rate)
        return best
