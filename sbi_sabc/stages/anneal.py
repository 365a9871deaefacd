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
from sbi_sabc.devices import moved
from sbi_sabc.priors.prior import Prior
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.simulation.table import ANNEALING, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import Aiming, Annealing, Chain, Concluding, Goal, Log, RunInfo
from sbi_sabc.statistics.fitted import Statistics

# A sweep whose proposals all fall outside the prior costs no simulations, so the budget alone would
# not end a stuck annealing. It may make this many sweeps for each full sweep that it has paid for.
_MOST_SWEEPS_PER_PAID_SWEEP = 50
_FARTHEST = 1e38  # the distance of a value that has overflowed


class _SimulatedDistances:
    """The annealing's target, which simulates the distances and counts what they cost.

    Attributes:
        spent: The simulations that the run has spent so far.
        target: The prior and the distance function, as a sweep takes them.
        kept: The simulations that were kept for the table.
        ticket_generator: Draws the tickets of kept rows. If it is None, no rows are kept.
    """

    def __init__(self, info: RunInfo, problem: Problem, statistics: Statistics) -> None:
        self.spent, self._statistics, self._problem = info.spent, statistics, problem
        self.target = Target(problem.prior.log_prob, self._distances, problem.prior.box)
        self.kept: list[Table] = []
        self.ticket_generator: torch.Generator | None = None

    def _distances(self, free: Tensor) -> Tensor:
        """Simulate at θ (n, f), in free coordinates, and return the distances (k, n)."""
        problem, parts = self._problem, []
        for part, x in problem.outputs(free, self.spent):
            if self.ticket_generator:
                self.kept.append(problem.rows(part, x, ANNEALING, self.ticket_generator))
            data = self.kept[-1].data if self.ticket_generator else problem.data(x)
            parts.append(moved(problem.offsets(data, self._statistics).abs_(), problem.device))
        self.spent += len(free) * problem.observation.cost
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def first_population(
    info: RunInfo, problem: Problem, draws: Table, statistics: Statistics, rng: Randomness
) -> Chain:
    """Return the start of the annealing, made from the valid prior `draws`."""
    size = plan.population_size(problem.settings, draws.free.shape[1], plan.affordable(info))
    draws = draws[: max(size, thresholds.MOST_PRIOR_DRAWS)]
    theta, distances = draws.free, _distances(draws)
    target = _SimulatedDistances(info, problem, statistics).target
    rules = problem.settings.rules
    annealing, outcome = sweep.start(
        theta.to(problem.device), distances.to(problem.device), size, target, rules, rng
    )
    log_columns = 2 + 3 * len(distances)  # as `logged` writes them
    log = Log(torch.empty(0, log_columns, dtype=torch.float64, device="cpu"))
    if problem.distance or statistics.weights:
        label = "distance" if problem.distance else "learned"
        names = [f"{label}[{i}]" for i in range(len(distances))]
    else:
        names = problem.data_names()
    return Chain(annealing, logged(log, info.spent, annealing, outcome), statistics, names)


def _distances(rows: Table) -> Tensor:
    """Return the distances (k, n) of the rows. One that has overflowed is the largest there is."""
    return rows.offsets.T.abs().nan_to_num(_FARTHEST, _FARTHEST).contiguous()


def with_search_population(chain: Chain, rows: Table, problem: Problem, spent: int) -> Chain:
    """Return the chain with these rows of a search step as its population, and a row in its log.

    So a result shows how the energies fell during the search. A population at the inverse
    temperature β has a mean energy of about 1 / β, which gives the β that is logged.
    """
    old = chain.annealing
    free = rows.free[: len(old.population.log_prior)].to(problem.device)
    offsets = moved(problem.offsets(rows.data[: len(free)], chain.statistics), problem.device)
    distances = offsets.abs().nan_to_num(_FARTHEST, _FARTHEST).contiguous()
    order = torch.arange(len(old.population.log_prior), device=free.device) % len(free)
    free, distances = free[order], distances[:, order]
    energies = old.energy(distances)
    population = Population(free.T.contiguous(), problem.prior.log_prob(free), distances, energies)
    mean_energies = energies.mean(1).double().cpu()
    beta = mean_energies.clamp_min(1 / old.energy.distances.shape[1]).reciprocal()
    typical = distances.double().mean(1).cpu()
    row = np.concatenate([(spent, thresholds.KEPT_SHARE), mean_energies, typical, beta])
    annealing = replace(old, population=population, beta=beta)
    return replace(chain, annealing=annealing, log=chain.log.with_row(row))


def anneal(state: Annealing, problem: Problem, rng: Randomness) -> Annealing | Aiming | Concluding:
    """Make one sweep, or go on to the next stage if the annealing is over.

    If `max_sweeps` ends the annealing early, the rounds shrink in proportion.
    """
    info, chain, table = state.info, state.chain, state.table
    size, cost = len(chain.annealing.population.log_prior), info.observation.cost
    budget = plan.allowance(info, state.goal)
    is_stuck = chain.sweeps > _MOST_SWEEPS_PER_PAID_SWEEP * (info.spent / size + 2)
    if not budget or is_stuck:
        return _next_stage(state, state.later)
    if chain.sweeps >= info.limits[-1].max_sweeps:
        return _next_stage(state, plan.shortened(state.later, max(info.spent, 4 * size * cost)))
    simulated = _SimulatedDistances(info, problem, chain.statistics)
    spent_before_annealing = chain.log.buffer.numpy()[0, 0]
    expected_updates = min(
        (state.goal.rows - spent_before_annealing) / cost,
        info.limits[-1].max_sweeps * size,
    )
    # Storing a row takes longer than a cheap simulation, so a long annealing stores the rows of
    # only some sweeps. The 0.49 rounds their spacing up.
    room = min(thresholds.ANNEALING_ROWS, plan.capacity(problem.data_o.numel()) // 4)
    keep_every = max(1, round(expected_updates / room + 0.49))
    if chain.sweeps % keep_every == 0 and size <= room:
        simulated.ticket_generator = torch.Generator().manual_seed(info.seed + info.steps)
    metropolis = _metropolis(chain.annealing, expected_updates)
    annealing, outcome = sweep.sweep(
        chain.annealing, simulated.target, problem.settings.rules, rng, budget, None, metropolis
    )
    if simulated.kept:
        table = table + problem.measured(Table.joined(simulated.kept), state.findings.statistics)
    chain = Chain(
        annealing,
        logged(chain.log, simulated.spent, annealing, outcome),
        chain.statistics,
        chain.names,
    )
    info = info.charged((simulated.spent - info.spent) // cost, outcome.failed)
    return Annealing(info, table, chain, state.findings, state.goal, state.later)


def _metropolis(annealing: sweep.Ensemble, updates: float) -> type[Metropolis]:
    """Return the compiled Metropolis step if it can run and so many `updates` repay loading it.

    Otherwise return the plain one.
    """
    if annealing.energy.table is None or updates < thresholds.COMPILED_UPDATES:
        return Metropolis
    fused = kernels("annealing.fused", annealing.population.theta)
    return fused.FusedMetropolis if fused else Metropolis


def _next_stage(state: Annealing, goals: list[Goal]) -> Aiming | Concluding:
    """Return the state that starts the rounds with these `goals`, or concludes if there are none.

    The energy's lookup tables and the log's unused rows are no longer needed, and are dropped.
    """
    annealing, log = state.chain.annealing, state.chain.log
    annealing = replace(annealing, energy=Energy(annealing.energy.distances))
    chain = replace(state.chain, annealing=annealing, log=Log(log.rows.clone(), log.length))
    parts = state.info, state.table, chain, state.findings
    return Aiming(*parts, goals) if goals else Concluding(*parts)


def drawing_from(guide: Mixture, space: Space) -> Move:
    """Return a Metropolis move that proposes independent draws from `guide`.

    The Hastings correction keeps the target distribution the same, whatever the guide is.
    """

    def move(own: Tensor, others: Tensor, rng: Randomness) -> Proposal:
        old = own.T
        new = space.drawn(guide.sample(len(old), rng.cpu))
        y, log_jacobian = space.unbound(torch.cat([old.cpu(), new]))
        before, after = (guide.log_prob(y) + log_jacobian).float().chunk(2)
        return new.T.contiguous().to(old.device), (before - after).to(old.device)

    return move


def logged(log: Log, spent: int, annealing: sweep.Ensemble, outcome: Outcome) -> Log:
    """Return the log with one more row: rows spent, acceptance, energies, distances and β."""
    counts = spent, outcome.accepted / len(annealing.population.log_prior)
    parts = counts, outcome.energies, outcome.distances, annealing.beta.numpy()
    return log.with_row(np.concatenate(parts))


def chain_of(particles: Particles, prior: Prior, spent: int) -> Chain:
    """Return a tempered SMC run against an emulator in the form of the paper's annealing.

    The chain has a single distance: how far a particle's log ratio of the target to the starting
    distribution lies below the largest such ratio. The energy of a distance d is d / (d + d₀),
    where d₀ is the median distance at the first step.
    """
    free = prior.space.clamp(prior.space.bound(particles.points[0]))
    ratios = particles.log_target[0] - particles.log_start[0]
    progress, acceptance, medians = torch.tensor(
        particles.history, dtype=torch.float64, device="cpu"
    ).T
    distances = (ratios.max() - ratios).float()[None]
    typical = (ratios.max() - medians).clamp_min(0)
    population = Population(
        free.T.contiguous(),
        prior.log_prob(free),
        distances,
        distances / (distances + typical[0].float() + 1e-9),
    )
    columns = (
        torch.full_like(typical, spent),
        acceptance,
        typical / (typical + typical[0] + 1e-9),
        typical,
        progress,
    )
    annealing = sweep.Ensemble(population, Energy.from_prior(distances), progress[-1:])
    log = Log(torch.stack(columns, 1), len(typical))
    return Chain(annealing, log, Statistics.of(None), ["emulator"])
