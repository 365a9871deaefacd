"""The paper's algorithm as a stage of a run."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing import sweep
from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.metropolis import Metropolis, Outcome, Population, Target
from sbi_sabc.annealing.moves import Move, Proposal, Randomness
from sbi_sabc.compiling import kernels
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.priors.prior import Prior
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.simulation.table import ANNEALING, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import Aiming, Annealing, Chain, Concluding, Goal, Log, RunInfo
from sbi_sabc.statistics.fitted import Statistics

_PATIENCE = 50  # sweeps for each one that the budget pays in full; a stuck one spends nothing


class _Meter:
    """The distances of the annealing, with a count of the rows that they cost, and those rows."""

    def __init__(self, info: RunInfo, problem: Problem, statistics: Statistics) -> None:
        self.spent, self._statistics, self._problem = info.spent, statistics, problem
        self.target = Target(problem.prior.log_prob, self._distances, problem.prior.box)
        self.kept: list[Table] = []
        self.keeps: torch.Generator | None = None

    def _distances(self, free: Tensor) -> Tensor:
        problem, parts = self._problem, []
        for part, x in problem.outputs(free, self.spent):
            if self.keeps:
                self.kept.append(problem.rows(part, x, ANNEALING, self.keeps))
            data = self.kept[-1].data if self.keeps else problem.data(x)
            parts.append(problem.offsets(data, self._statistics).abs_())
        self.spent += len(free) * problem.observation.cost
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def first_population(
    info: RunInfo, problem: Problem, draws: Table, statistics: Statistics, rng: Randomness
) -> Chain:
    """From the valid prior draws."""
    size = plan.population_size(problem.settings, draws.free.shape[1], plan.affordable(info))
    draws = draws[: max(size, thresholds.MOST_PRIOR_DRAWS)]
    theta, distances = draws.free, draws.offsets.T.abs().contiguous()
    target, rules = _Meter(info, problem, statistics).target, problem.settings.rules
    annealing, outcome = sweep.start(
        theta.to(problem.device), distances.to(problem.device), size, target, rules, rng
    )
    log = Log(torch.empty(0, 2 + 3 * len(distances), dtype=torch.float64, device="cpu"))
    if problem.distance or statistics.weights:
        names = [
            f"{'distance' if problem.distance else 'learned'}[{i}]" for i in range(len(distances))
        ]
    else:
        names = problem.data_names()
    return Chain(annealing, logged(log, info.spent, annealing, outcome), statistics, names)


def anneal(state: Annealing, problem: Problem, rng: Randomness) -> Annealing | Aiming | Concluding:
    """One sweep. If `max_sweeps` ends the stage early, the rounds shrink in proportion."""
    info, chain, table = state.info, state.chain, state.table
    size, cost = len(chain.annealing.population.log_prior), info.observation.cost
    budget = plan.allowance(info, state.goal)
    if not budget or chain.sweeps > _PATIENCE * (info.spent / size + 2):
        return _onward(state, state.later)
    if chain.sweeps >= info.limits[-1].max_sweeps:
        return _onward(state, plan.shortened(state.later, max(info.spent, 4 * size * cost)))
    meter = _Meter(info, problem, chain.statistics)
    # Keeping a row costs more than a cheap simulator does, so long annealings keep some sweeps.
    room = min(thresholds.ANNEALING_ROWS, plan.capacity(problem.data_o.numel()) // 4)
    expected = min(
        (state.goal.rows - chain.log.buffer.numpy()[0, 0]) / cost,
        info.limits[-1].max_sweeps * size,
    )
    if chain.sweeps % max(1, round(expected / room + 0.49)) == 0 and size <= room:
        meter.keeps = torch.Generator().manual_seed(info.seed + info.steps)
    is_guided = problem.emulates and state.search.rounds and chain.sweeps % 2 == 0
    move = drawing_from(state.search.rounds[-1].proposal, info.space) if is_guided else None
    metropolis = _metropolis(chain.annealing, expected)
    annealing, outcome = sweep.sweep(
        chain.annealing, meter.target, problem.settings.rules, rng, budget, move, metropolis
    )
    if meter.kept:
        table = table + problem.measured(Table.joined(meter.kept), state.search.statistics)
    chain = Chain(
        annealing,
        logged(chain.log, meter.spent, annealing, outcome),
        chain.statistics,
        chain.names,
    )
    info = info.charged((meter.spent - info.spent) // cost, outcome.failed)
    return Annealing(info, table, chain, state.search, state.goal, state.later)


def _metropolis(annealing: sweep.Ensemble, updates: float) -> type[Metropolis]:
    """The compiled step, where it can run and repays its loading."""
    if annealing.energy.table is None or updates < thresholds.COMPILED_UPDATES:
        return Metropolis
    fused = kernels("annealing.fused", annealing.population.theta)
    return fused.FusedMetropolis if fused else Metropolis


def _onward(state: Annealing, goals: list[Goal]) -> Aiming | Concluding:
    """The energy's tables and the log's spare rows are no longer needed."""
    annealing, log = state.chain.annealing, state.chain.log
    annealing = replace(annealing, energy=Energy(annealing.energy.distances))
    chain = replace(state.chain, annealing=annealing, log=Log(log.rows.clone(), log.length))
    parts = state.info, state.table, chain, state.search
    return Aiming(*parts, goals) if goals else Concluding(*parts)


def drawing_from(guide: Mixture, space: Space) -> Move:
    """Independent proposals. The Hastings correction keeps the target whatever the guide is."""

    def move(own: Tensor, others: Tensor, rng: Randomness) -> Proposal:
        old = own.T
        new = space.drawn(guide.sample(len(old), rng.cpu))
        y, log_slope = space.unbound(torch.cat([old.cpu(), new]))
        before, after = (guide.log_prob(y) + log_slope).float().chunk(2)
        return new.T.contiguous().to(old.device), (before - after).to(old.device)

    return move


def logged(log: Log, spent: int, annealing: sweep.Ensemble, outcome: Outcome) -> Log:
    counts = spent, outcome.accepted / len(annealing.population.log_prior)
    parts = counts, outcome.energies, outcome.distances, annealing.beta.numpy()
    return log.with_row(np.concatenate(parts))


def chain_of(particles: Particles, prior: Prior, spent: int) -> Chain:
    """An annealing against an emulator, in the paper's terms.

    Its one distance is how far a particle's log ratio of target to start lies below the best.
    """
    free = prior.space.clamp(prior.space.bound(particles.points[0]))
    ratios = particles.log_target[0] - particles.log_start[0]
    progress, acceptance, medians = torch.tensor(
        particles.history, dtype=torch.float64, device="cpu"
    ).T
    distances, means = (ratios.max() - ratios).float()[None], (ratios.max() - medians).clamp_min(0)
    population = Population(
        free.T.contiguous(),
        prior.log_prob(free),
        distances,
        distances / (distances + means[0].float() + 1e-9),
    )
    columns = (
        torch.full_like(means, spent),
        acceptance,
        means / (means + means[0] + 1e-9),
        means,
        progress,
    )
    annealing = sweep.Ensemble(population, Energy.from_prior(distances), progress[-1:])
    log = Log(torch.stack(columns, 1), len(means))
    return Chain(annealing, log, Statistics.of(None), ["emulator"])
