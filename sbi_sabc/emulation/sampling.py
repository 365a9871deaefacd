"""The posterior under a learned likelihood, for one observation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.densities.mixture import Mixture, choose
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.emulator import Likelihood, TrainingSet
from sbi_sabc.emulation.importance import Source, WeightedDraws
from sbi_sabc.emulation.tempering import KEPT, Particles, move, temper
from sbi_sabc.priors.prior import Prior
from sbi_sabc.statistics.scaling import some

_DRAWS = 40_000  # that the final density is fitted to; they cost no simulation
# A recurrent likelihood gets draws for so many values in all, but at least so many draws. They come
# in steps, and a proposal needs only about one step's worth.
_DEAR_VALUES, _FEWEST_DEAR_DRAWS, _FEW_DRAWS = 2_000_000, 3_000, 400
_FROM_PRIOR = 0.2  # of the first weighted draws: a funnel's neck is found nowhere else
_STEEPNESS = 5.0
# Particles that hardly move lose modes and lag behind necks, a little more with each resampling.
# After so many such steps the annealing is repeated with these particles, and gentler steps. In
# more dimensions all moves are short, and a second annealing would be dear.
_CRAMPED_STEPS, _CAREFUL_SIZE, _CAREFUL_KEPT, _FEW_DIMENSIONS = 3, 3_000, 0.75, 15
_COMPONENTS = 32  # of a proposal for the final draws: several for each mode of a curved ridge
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
    cost: int = 0  # values that a recurrent network works through for each θ
    level: Tensor | float = -math.inf  # on the device

    def around(self, training_set: TrainingSet) -> "TemperedPosterior":
        """With each member's level well below its likelihood of the θ in the training set's focus.

        A power below one swells the tails, so while exploring the best of those θ set the level.
        """
        free = some(training_set.valid.free[training_set.focus], 200 if self.cost else 500)
        free = free.to(self.device)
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

    def __call__(self, y: Tensor, which: Tensor | None = None) -> Tensor:
        terms = [with_prior(self.prior, y[0])[1], *(p.log_prob(y[0]) for p in self.proposals)]
        return torch.stack(terms).logsumexp(0)[None] - math.log(len(terms))

    @property
    def source(self) -> Source:
        return Source(lambda n, generator: self.sample(n, generator)[0], lambda y: self(y[None])[0])


def anneal(
    target: TemperedPosterior, start: InitialDensity, size: int, generator: torch.Generator
) -> Particles:
    """At least `size` particles. If their moves were cramped, it is done again with more care."""
    f = len(target.prior.space.discrete)
    density = replace(start, proposals=[proposal.to(target.device) for proposal in start.proposals])

    def tempered(count: int, kept: float) -> Particles:
        points = start.sample(6 * count, generator).to(target.device)
        return temper(points, density, target, count, 3, generator, kept).cpu()

    particles = tempered(max(size, 20 * f), KEPT)
    if particles.cramped < _CRAMPED_STEPS or f > _FEW_DIMENSIONS or target.cost:
        return particles
    return tempered(_CAREFUL_SIZE, _CAREFUL_KEPT)


def scout(
    target: TemperedPosterior, start: InitialDensity, generator: torch.Generator
) -> Particles:
    """Enough particles to place a proposal by."""
    if target.cost:
        return _thrifty(target, start, _FEW_DRAWS, _FEWEST_DEAR_DRAWS, generator)[1]
    return anneal(target, start, thresholds.SCOUTING_PARTICLES, generator)


def outline(particles: Particles, generator: torch.Generator) -> Mixture:
    """A defensive mixture around the particles."""
    return defensive(rough_fit(Sample.of(particles.points[0], generator), generator))


def _thrifty(
    target: TemperedPosterior,
    start: InitialDensity,
    wanted: float,
    most: int,
    generator: torch.Generator,
) -> tuple[WeightedDraws, Particles]:
    """Adaptive importance sampling, which wastes no evaluation. A short annealing helps it on if
    it is stuck."""
    draws = WeightedDraws(target)
    draws.add(start.source, _FEW_DRAWS, generator)
    draws.adapt(wanted, _FEW_DRAWS, most, generator)
    if draws.size < _FEW_DRAWS / 4:
        nearer = replace(start, proposals=[defensive(rough_fit(draws.sample(100), generator))])
        proposal = outline(anneal(target, nearer, _FEW_DRAWS // 2, generator), generator)
        draws.add(Source(proposal.sample, proposal.log_prob), 2 * _FEW_DRAWS, generator)
        draws.adapt(wanted, _FEW_DRAWS, len(draws.points) + most // 2, generator)
    return draws, _chosen(draws, start, thresholds.SCOUTING_PARTICLES, generator)


def _chosen(
    draws: WeightedDraws, start: InitialDensity, count: int, generator: torch.Generator
) -> Particles:
    """Particles of equal weight from among the draws."""
    chosen = choose(draws.sample(50).weights, count, generator)
    points, log_target = draws.points[chosen], draws.log_target[chosen]
    log_start, one = start.source.log_prob(points), points.new_ones(1)
    history = [(1.0, draws.size / len(draws.points), float((log_target - log_start).median()))]
    log_mass, stride = draws.log_weights.logsumexp(0)[None], points.new_full((1, 2), 0.7)
    return Particles(
        points[None], log_start[None], log_target[None], one, log_mass, stride, history
    )


def draw(
    target: TemperedPosterior, start: InitialDensity, thrift: float, generator: torch.Generator
) -> tuple[Sample, Particles]:
    """A large weighted sample of free coordinates from the target, and particles of equal weight.

    Exact weights on independent draws set the modes' masses best, and find what the annealing has
    missed. In many dimensions they degenerate, and the particles' further path serves instead.
    Both are fewer by the factor `thrift`.
    """
    if target.cost:
        most = max(min(_DEAR_VALUES // target.cost, round(_DRAWS / thrift / 2)), _FEWEST_DEAR_DRAWS)
        draws, particles = _thrifty(target, start, most / 2, most, generator)
        return _in_free_coordinates(draws.sample(50), target.prior), particles
    particles = anneal(target, start, round(thresholds.FINAL_PARTICLES / thrift), generator)
    total = round(_DRAWS / thrift)
    draws = _weighted(target, outline(particles, generator), total, generator)
    if draws.size < _ENOUGH * total:  # the annealing may have lagged behind a narrow ridge
        draws.adapt(2 * _ENOUGH * total, total // 5, 2 * total, generator, _COMPONENTS)
        if draws.size >= _FEW_DRAWS / 4:
            anew = _chosen(draws, start, particles.points.shape[1], generator)
            particles = replace(anew, stride=particles.stride, history=particles.history)
    # In a few dimensions, weights that stay poor must show: the particles are no better there.
    is_small = particles.points.shape[2] <= _FEW_DIMENSIONS
    if draws.size >= _ENOUGH * total or (is_small and draws.size < _FEW_DRAWS / 4):
        particles.log_mass = draws.log_weights.logsumexp(0)[None]
        return _in_free_coordinates(draws.sample(50), target.prior), particles
    return _in_free_coordinates(_path(particles, start, target, generator), target.prior), particles


def _weighted(
    target: TemperedPosterior, proposal: Mixture, total: int, generator: torch.Generator
) -> WeightedDraws:
    """`total` draws from the prior and the proposal, once a pilot has tuned both; or only the
    pilot, if its weights are too poor for that."""
    prior = InitialDensity(target.prior, []).source

    def drawn(count: int, from_prior: float, proposal: Mixture) -> WeightedDraws:
        draws, near = WeightedDraws(target), Source(proposal.sample, proposal.log_prob)
        draws.add(prior, 1 + round(from_prior * count), generator)
        draws.add(near, round((1 - from_prior) * count), generator)
        return draws

    pilot = drawn(total // 5, _FROM_PRIOR, proposal)
    if (share := pilot.size / (total // 5)) < _ENOUGH / 4:
        return pilot
    if share < 0.5:
        proposal = defensive(rough_fit(pilot.sample(), generator, _COMPONENTS))
    return drawn(total, min(0.8, 3 * float(pilot.claims()[0])), proposal)


def _path(
    particles: Particles,
    start: InitialDensity,
    target: TemperedPosterior,
    generator: torch.Generator,
) -> Sample:
    """Where the particles go under further moves. A particle is held out with all of its path."""
    path, first = [], torch.zeros(1, dtype=torch.long, device="cpu")
    for _ in range(12):
        move(particles, start, target, first, 4, generator)
        path.append(particles.points[0].clone())
    y = torch.stack(path[2:], 1)
    held = (torch.arange(len(y), device="cpu") % 4 == 0).repeat_interleave(y.shape[1])
    return Sample(y.flatten(0, 1), y.new_ones(len(held)), held)


def _in_free_coordinates(sample: Sample, prior: Prior) -> Sample:
    sample = sample[sample.weights > 0]
    return sample.at(with_prior(prior, sample.points)[0])


def disagreement(target: TemperedPosterior, sample: Sample, generator: torch.Generator) -> float:
    """How far the members' own posteriors lie from the joint one: a mean divergence in nats."""
    sample = sample.thinned(_FEW_DRAWS if target.cost else 3_000, generator)
    each = target.power * target.likelihood(sample.points)
    return _divergence(each - each.mean(0), sample)


def rivalry(
    target: TemperedPosterior, rival: Likelihood, sample: Sample, generator: torch.Generator
) -> float:
    """The same for the posterior under a `rival` likelihood."""
    sample = sample.thinned(_FEW_DRAWS, generator)
    gaps = rival(sample.points).mean(0) - target.likelihood(sample.points).mean(0)
    return _divergence(target.power * gaps[None], sample)


def _divergence(gaps: Tensor, sample: Sample) -> float:
    """From the sample's density to those that are exp(gaps) (M, n) times it; their mean."""
    shares = sample.weights / sample.weights.sum()
    own = (gaps + shares.log()).log_softmax(1)
    return float(((shares.log() - own) @ shares).mean())
