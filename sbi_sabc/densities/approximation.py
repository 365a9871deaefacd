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
_REACH_DRAWS = 2_000  # that show how near to the prior's bounds the density comes
_SPREAD_DRAWS = 1_000  # that show the posterior's location and spread
_HOLE_DRAWS = 10_000  # that show whether the density reaches beyond the prior's support
_MASS_DRAWS = 100_000  # that measure the mass which remains after the cuts
_LEAST_MASS = 1e-3  # with less, rejection sampling is refused
_MOST_EMPTY_BATCHES = 100  # in a row, before rejection sampling gives up
_MOST_IDLE_STEPS = 100  # without a gain, before the search for the mode stops


class SuccessModel(Protocol):
    """A model of the probability that a simulation does not fail."""

    def log_chance(self, free: Tensor) -> Tensor:
        """Return the log probability (n,) of success at θ (n, f), in free coordinates."""


@dataclass(frozen=True)
class Edge:
    """The boundary of a region in which simulations fail.

    Attributes:
        success: The model of whether a simulation succeeds.
        level: The log probability of success below which the density is cut off.
    """

    success: SuccessModel
    level: float

    @classmethod
    def around(cls, success: SuccessModel, sample: Sample) -> "Edge":
        """Return the edge for a weighted sample of the posterior.

        It lies where success is `EDGE_ODDS` times as likely as at the sample's median, or further
        out if that would cut off more than `EDGE_MASS` of the sample.
        """
        log_chances = sample.at(success.log_chance(sample.points)[:, None])
        median, rare = log_chances.quantiles(log_chances.points.new_tensor([0.5, EDGE_MASS]))[0]
        return cls(success, min(float(median) + math.log(EDGE_ODDS), float(rare)))

    def admits(self, free: Tensor) -> Tensor:
        """Return a mask (n,) of the points (n, f) that are not cut off."""
        return self.success.log_chance(free) >= self.level


@dataclass(frozen=True)
class Approximation:
    """A fitted density, cut off outside the prior's support and where simulations fail.

    The methods take the prior in order to find holes in its support. It may be None unless
    `needs_prior` is set.

    Attributes:
        density: The density before it is cut.
        mass: The share of its mass that remains after the cuts.
        double: Whether float32 is too coarse for the draws.
        needs_prior: Whether the density has mass where the prior has none.
        edges: The boundaries of the regions in which simulations fail.
    """

    density: Density
    mass: float
    double: bool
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
        """Return the approximation of a weighted sample.

        Args:
            prior: The prior, whose support bounds the density.
            sample: Weighted draws (n, f) from the posterior, in free coordinates.
            generator: The source of randomness.
            success: Models of where simulations succeed. Each gives one edge.

        Raises:
            RuntimeError: If almost none of the fitted density remains after the cuts.
        """
        space = prior.space
        if space.discrete.any():
            sample = sample.at(centred(space, sample.points, generator))
        density = fit_density(space, sample, generator)
        double = needs_double(space.to_theta(density.sample(_SPREAD_DRAWS, generator)))
        whole, mass = cls(density, 1.0, double, False, []), 1.0
        has_holes = (
            prior.box is None and len(whole._draw(_HOLE_DRAWS, prior, generator)) < _HOLE_DRAWS
        )
        edges = [Edge.around(factor, sample) for factor in success]
        whole = replace(whole, needs_prior=has_holes, edges=edges)
        if has_holes or edges:
            mass = len(whole._draw(_MASS_DRAWS, prior, generator)) / _MASS_DRAWS
        if mass < _LEAST_MASS:
            raise RuntimeError(
                "The prior's support is too thin for a density. Put the prior on coordinates that "
                "vary freely, and transform them inside the simulator."
            )
        return replace(whole, mass=mass)

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.double else torch.float32

    def _draw(self, n: int, prior: Prior | None, generator: torch.Generator) -> Tensor:
        """Draw n points from the uncut density, and return those that survive the cuts."""
        free = self.density.space.clamp(self.density.sample(n, generator), self.dtype)
        return free[self._admits(free, prior)]

    def _admits(self, free: Tensor, prior: Prior | None) -> Tensor:
        """Return a mask (n,) of the points (n, f) inside the prior's support and every edge."""
        inside = free[:, 0].isfinite() if prior is None else prior.log_prob(free).isfinite()
        for edge in self.edges:
            inside &= edge.admits(free)
        return inside

    def sample_free(self, n: int, prior: Prior | None, generator: torch.Generator) -> Tensor:
        """Return n draws (n, f) in free coordinates, by rejection sampling."""
        most = _CHUNK // len(self.density.space.discrete)
        parts: list[Tensor] = []
        missing, empty = n, 0
        while missing > 0 or not parts:
            size = min(most, math.ceil(missing / self.mass) + 16)
            parts.append(self._draw(size, prior, generator)[:missing])
            missing -= len(parts[-1])
            empty = 0 if len(parts[-1]) else empty + 1
            if empty > _MOST_EMPTY_BATCHES:
                raise ValueError("The prior excludes the posterior: it is not this run's prior.")
        return torch.cat(parts)

    def sample(self, n: int, prior: Prior | None, generator: torch.Generator) -> Tensor:
        """Return n draws of θ (n, d), on the CPU."""
        return self.density.space.to_theta(self.sample_free(n, prior, generator))

    @cached_property
    def _reach(self) -> Tensor:
        """Return the lowest and highest values (2, f) that draws reach towards the prior's bounds.

        They are infinite for integers, and on a side with no bound. The map to unbounded
        coordinates can turn the mixture's tail into a spike at a bound. That spike has no mass to
        speak of, so beyond this reach `log_prob` lets the density fall but not rise.
        """
        space, generator = self.density.space, torch.Generator().manual_seed(0)
        ends = torch.stack(self.density.sample(_REACH_DRAWS, generator).aminmax(dim=0))
        ends = space.clamp(ends, torch.float64)
        is_bounded = space.bounds.isfinite() & ~space.discrete
        return ends.where(is_bounded, ends.new_tensor([[-math.inf], [math.inf]]))

    def log_prob(self, theta: Tensor, prior: Prior | None) -> Tensor:
        """Return the normalised log density (n,) of θ (n, d), which must be on the CPU.

        The result is in float64, and is differentiable with respect to θ.
        """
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
        """Search for the mode with Adam, and return the θ (1, d) of the highest density seen.

        Args:
            starts: The starting points θ (n, d).
            prior: The prior, or None.
            steps: The largest number of steps.
            rate: The learning rate, in posterior standard deviations of the unbounded coordinates.
                Integers do not move.
        """
        space = self.density.space
        origin = space.unbound(space.to_free(starts.double()))[0]
        spread = self.density.sample(_SPREAD_DRAWS, torch.Generator().manual_seed(0))
        scale = space.unbound(spread)[0].std(0) * ~space.discrete
        shift = torch.zeros_like(origin, requires_grad=True)
        optimiser = Adam([shift])
        best, highest, best_step = starts[:1], -math.inf, 0
        with torch.enable_grad():
            for step in range(steps + 1):
                theta = space.to_theta(space.clamp(space.bound(origin + scale * shift), self.dtype))
                log_prob = self.log_prob(theta, prior)
                top = float(log_prob.detach().max())
                if top > highest + 1e-7:
                    best, highest, best_step = theta.detach()[log_prob.argmax()][None], top, step
                if step - best_step > _MOST_IDLE_STEPS or not log_prob.requires_grad:
                    break
                (gradient,) = torch.autograd.grad(-log_prob[log_prob.isfinite()].sum(), shift)
                shift.grad = gradient.nan_to_num(0.0)
                optimiser.step(rate)
        return best
