"""The posterior under a learned likelihood, for one observation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.emulation.emulator import Likelihood, TrainingSet
from sbi_sabc.emulation.tempering import Particles, move, temper
from sbi_sabc.priors.prior import Prior
from sbi_sabc.statistics.scaling import some

_DRAWS = 40_000  # that the final density is fitted to; they cost no simulation
_CHEAP_NUMBERS = 100
_STEEPNESS = 5.0
_ENOUGH = 0.1  # the share of them that must be effective for their weights to serve


def with_prior(prior: Prior, y: Tensor) -> tuple[Tensor, Tensor]:
    """Free coordinates for unbounded ones (n, f), and the prior's log density of the latter."""
    space, real = prior.space, ~prior.space.discrete.to(y.device, non_blocking=True)
    free = space.bound(y)
    free = space.clamp(free, torch.float64).where(real, free)
    rounded = space.clamp(free).where(real, free.to(space.dtype))
    return free, prior.log_prob(rounded).double() + space.log_stretch(y)


@dataclass(frozen=True)
class TemperedPosterior:
    """prior × likelihood^power, in unbounded coordinates.

    The likelihood is the members' geometric mean. While `exploring` it is their plain mean, which
    keeps whatever any of them believes.

    Below `level` the log likelihood falls steeply. Where an emulator is rough its tails are too
    heavy, and over a prior far wider than the posterior they would add up to a false mode.
    """

    prior: Prior
    likelihood: Likelihood
    power: float
    device: str
    exploring: bool = False
    level: Tensor | float = -math.inf  # on the device

    def around(self, training_set: TrainingSet) -> "TemperedPosterior":
        """With each member's level well below its likelihood of the θ in the training set's focus.

        A power below one swells the tails, so while exploring the best of those θ set the level.
        """
        free = some(training_set.valid.free[training_set.focus], 500).to(self.device)
        each, f = self.likelihood(free).nan_to_num(-1e30, neginf=-1e30), free.shape[1]
        usual = each.quantile(0.95 if self.exploring else 0.25, 1, keepdim=True)
        return replace(self, level=usual - thresholds.tail_nats(f) - f / 2)

    def __call__(self, y: Tensor, which: Tensor | None = None) -> Tensor:
        free, log_prior = with_prior(self.prior, y.reshape(-1, y.shape[-1]).to(self.device))
        each = self.likelihood(free, which)
        each = self.power * each + _STEEPNESS * (each - self.level).clamp_max(0)
        total = each.logsumexp(0) if self.exploring else each.mean(0)
        total = (log_prior + total).nan_to_num(-math.inf, -math.inf, -math.inf)
        return total.view(y.shape[:-1]).to(y.device)


@dataclass(frozen=True)
class InitialDensity:
    """Where the annealing against an emulator begins: the prior, beside any proposals so far."""

    prior: Prior
    proposals: list[Mixture]

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        share = n // (1 + len(self.proposals))
        first = self.prior.space.unbound(self.prior.sample(share, generator))[0]
        return torch.cat([first, *(p.sample(share, generator) for p in self.proposals)])[None]

    def __call__(self, y: Tensor, which: Tensor) -> Tensor:
        terms = [with_prior(self.prior, y[0])[1], *(p.log_prob(y[0]) for p in self.proposals)]
        return torch.stack(terms).logsumexp(0)[None] - math.log(len(terms))


def anneal(
    target: TemperedPosterior, start: InitialDensity, size: int, generator: torch.Generator
) -> Particles:
    size = max(size, 20 * len(target.prior.space.discrete))
    points = start.sample(6 * size, generator).to(target.device)
    start = replace(start, proposals=[proposal.to(target.device) for proposal in start.proposals])
    return temper(points, start, target, size, 3, generator).cpu()


def outline(particles: Particles, generator: torch.Generator) -> Mixture:
    """A defensive mixture around the particles."""
    return defensive(rough_fit(Sample.of(particles.points[0], generator), generator))


def draw(
    target: TemperedPosterior, start: InitialDensity, numbers: int, generator: torch.Generator
) -> tuple[Sample, Particles]:
    """A large weighted sample of free coordinates from the target, and the annealed particles.

    Exact weights on independent draws set the modes' masses best. In many dimensions they
    degenerate, and the particles' further path serves instead. Both are fewer if the likelihood is
    dear, for an observation of many `numbers`.
    """
    thrift = min(max(numbers / _CHEAP_NUMBERS, 1), 3)
    particles = anneal(target, start, round(thresholds.FINAL_PARTICLES / thrift), generator)
    proposal = outline(particles, generator)
    draws = round(_DRAWS / thrift)
    for count in (draws // 5, draws):
        y = proposal.sample(count, generator)
        weights = (target(y) - proposal.log_prob(y)).softmax(0).nan_to_num(0.0)
        sample = Sample(y, weights, torch.arange(count, device="cpu") % 4 == 0)
        share = effective_size(weights) / count
        if share < _ENOUGH / 4:
            break
        if count < draws and share < 0.6:
            proposal = defensive(rough_fit(sample, generator, 32))
    if share < _ENOUGH:
        path, first = [], torch.zeros(1, dtype=torch.long, device="cpu")
        for _ in range(12):
            move(particles, start, target, first, 4, generator)
            path.append(particles.points[0].clone())
        y = torch.stack(path[2:], 1)
        held = (torch.arange(len(y), device="cpu") % 4 == 0).repeat_interleave(y.shape[1])
        sample = Sample(y.flatten(0, 1), y.new_ones(len(held)), held)
    sample = sample[sample.weights > 0]
    return sample.at(with_prior(target.prior, sample.points)[0]), particles


def disagreement(target: TemperedPosterior, sample: Sample, generator: torch.Generator) -> float:
    """How far the members' own posteriors lie from the joint one: a mean divergence in nats."""
    sample = sample.thinned(3_000, generator)
    each = target.power * target.likelihood(sample.points)
    gaps, shares = each - each.mean(0), sample.weights / sample.weights.sum()
    own = (gaps + shares.log()).log_softmax(1)
    return float(((shares.log() - own) @ shares).mean())
