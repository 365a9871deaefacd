"""A prior given the values of some of its parameters."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.checks.misfit import listed
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.normaliser import log_normaliser
from sbi_sabc.priors.prior import Prior
from sbi_sabc.priors.space import Block, Space
from sbi_sabc.sampling.particles import temper
from sbi_sabc.sampling.starts import with_prior

_PARTICLES, _FINAL_SWEEPS = 6_000, 12  # for a conditional that has no sampler of its own
_ROUNDING = 1e-3  # nats, within which two log densities count as equal


def with_fixed(space: Space, values: Mapping[int, float], names: list[str]) -> Space:
    """Return the space in which some columns of θ are fixed.

    Args:
        space: The space in which they are still free.
        values: The value for the number of each such column.
        names: Those of all d columns, for the errors.
    """
    blocks, first = [], 0
    for block in space.blocks:
        columns, first = range(first, first + block.size), first + block.size
        chosen = [column for column in columns if column in values]
        own_names = listed([names[column] for column in chosen])
        if chosen and block.kind == "fixed":
            raise ValueError(f"{own_names} is fixed already. Start from a result where it is free.")
        if 0 < len(chosen) < block.size:
            raise ValueError(
                f"The prior binds {listed([names[column] for column in columns])} together, as in "
                f"a simplex, so {own_names} cannot be fixed alone. Give values for all of them."
            )
        if chosen:
            theta = torch.tensor([[values[i] for i in columns]], dtype=torch.float64, device="cpu")
            if not Space([block], True).contains(theta):
                raise ValueError(
                    f"The prior excludes {own_names} = {listed([f'{v:g}' for v in theta[0]])}. "
                    "Give a value in its support, or pass a wider prior to build_posterior."
                )
            if block.is_discrete:
                theta = block.to_theta(block.to_free(theta).round())
            block = Block("fixed", block.size, [], [], theta[0].tolist())
        blocks.append(block)
    if all(block.kind == "fixed" for block in blocks):
        raise ValueError("These values fix every parameter. Leave at least one of them free.")
    return replace(space, blocks=blocks)


class ConditionalPrior(Prior):
    """p(the free parameters | the fixed ones), which is a normalised slice of the joint density.

    If the two groups are independent, its draws are the joint prior's. Otherwise they come from
    particles that were tempered to the slice.

    Args:
        joint: The user's prior.
        space: Its space, with some blocks fixed, as `with_fixed` gives it.
    """

    def __init__(self, joint: Prior, space: Space) -> None:
        self.source, self.space, self.box, self._joint = joint.source, space, None, joint
        pairs = zip(joint.space.blocks, space.blocks, strict=True)
        is_free = [new.kind != "fixed" for old, new in pairs for _ in old.low]
        self._is_free = torch.tensor(is_free, device="cpu")
        marginal = joint.draws[:, self._is_free]
        example = space.to_theta(marginal[:1].double())
        self._template = joint.space.clamp(joint.space.to_free(example))

        self._particles = None if self._is_independent() else self._tempered()
        self.draws = marginal
        if self._particles is not None:
            draws = self._particles[: len(marginal)]
            self.draws = (draws.floor() + 0.5).where(space.discrete, draws)
        self.log_normaliser = log_normaliser(space, self.draws, self.log_prob)

    def log_prob(self, free: Tensor) -> Tensor:
        whole = self._template.to(free.device).repeat(len(free), 1)
        whole[:, self._is_free] = free.to(whole)
        return self._joint.log_prob(whole) - self.log_normaliser

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        if self._particles is None:
            return self._joint.sample(n, generator)[:, self._is_free]
        chosen = torch.randint(len(self._particles), (n,), generator=generator, device="cpu")
        return self._particles[chosen]

    def _is_independent(self) -> bool:
        """Return whether log p(a, b) − log p(a′, b) is the same for drawn b as for the fixed b."""
        joint, own = self._joint, self._joint.draws
        swapped = own.roll(1, 0).where(self._is_free, own)
        at_drawn = joint.log_prob(own) - joint.log_prob(swapped)
        at_fixed = self.log_prob(own[:, self._is_free]) - self.log_prob(swapped[:, self._is_free])
        return torch.allclose(at_drawn, at_fixed, rtol=_ROUNDING, atol=_ROUNDING)

    def _tempered(self) -> Tensor:
        """Return particles (n, f) of the slice, tempered from a fit to the marginal prior."""
        generator, space = torch.Generator().manual_seed(0), self.space
        marginal = self._joint.sample(_PARTICLES, generator)[:, self._is_free]
        start = defensive(rough_fit(Sample.of(space.unbound(marginal)[0], generator), generator))

        def log_start(y: Tensor, which: Tensor) -> Tensor:
            return start.log_prob(y[0])[None]

        def log_slice(y: Tensor, which: Tensor | None = None) -> Tensor:
            return with_prior(self, y[0])[1].nan_to_num(-1e30, neginf=-1e30)[None]

        points = start.sample(3 * _PARTICLES, generator)[None]
        if log_slice(points).max() <= -1e30:
            raise ValueError(
                "The prior has no density at these values, whatever the other parameters are. "
                "Give values that it can draw."
            )
        found = temper(points, log_start, log_slice, _PARTICLES, _FINAL_SWEEPS, generator)
        free, log_prior = with_prior(self, found.points[0])
        free = space.clamp(free[log_prior > -math.inf])
        return free[torch.randperm(len(free), generator=generator, device="cpu")]
