"""Between the prior draws and the first sweep: the statistics, the energies and the population."""

from dataclasses import replace

import torch

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import exact, learning, plan
from sbi_sabc.stages.anneal import chain_of, first_population
from sbi_sabc.stages.rounds import emulated_aim
from sbi_sabc.stages.state import Aiming, Annealing, Preparing, Search, Tempering
from sbi_sabc.statistics.distances import float32_units
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.weighting.pool import Round


def prepare(state: Preparing, problem: Problem, rng: Randomness) -> Annealing | Tempering | Aiming:
    info = state.info
    goal, later = plan.remainder(info, problem)
    swarm = exact.first_swarm(info, state.table, problem.prior)
    statistics = _first_statistics(state, problem, rng, may_learn=swarm is None)
    table = problem.measured(state.table, statistics)
    draws = table[(table.origin == PRIOR) & ~table.failed]
    useful = torch.ones(table.offsets.shape[1], dtype=torch.bool, device="cpu")
    if not statistics.weights and problem.distance is None:
        useful = relevant(draws.free, draws.offsets)
    search = Search(statistics, useful, state.tried, [], [])
    if info.observation.by_trial:  # single trials have no distance to a set of them
        proposal, particles, search, _ = emulated_aim(info, table, search, problem, 0, rng)
        search = replace(search, rounds=[Round(proposal)])
        parts = info, table, chain_of(particles, problem.prior, info.spent), search
        return Tempering(*parts, *swarm) if swarm else Aiming(*parts, later)
    _require_distances(draws)
    chain = first_population(info, problem, draws, statistics, rng)
    if swarm:
        return Tempering(info, table, chain, search, *swarm)
    if problem.emulates and plan.allowance(info, goal):  # a round without draws, as a guide
        proposal, _, search, _ = emulated_aim(info, table, search, problem, 0, rng)
        search = replace(search, rounds=[Round(proposal)])
    return Annealing(info, table, chain, search, goal, later)


def _first_statistics(
    state: Preparing, problem: Problem, rng: Randomness, may_learn: bool
) -> Statistics:
    """The data themselves; or a network that `train` made, or one learned from the prior draws."""
    rows, network = state.table, problem.setup.network
    rows = rows[(rows.origin == PRIOR) & ~rows.failed]
    statistics = Statistics.of(None)
    if problem.observation.by_trial:
        return statistics
    if network is not None and not problem.in_sets and not problem.observation.left_out:
        statistics = Statistics.of(network)
    elif may_learn and learning.needs_network(problem, rows):
        # A network that will be trained again only has to find the region.
        effort, deadline = 0.2 if problem.settings.refine else 1, plan.deadline(state.info, 2)
        structure, weights = learning.trained(problem, rows, None, effort, deadline, rng.cpu)
        statistics = replace(statistics, structure=structure, weights=weights)
    return replace(
        statistics, units=float32_units(problem.differences(rows.data[:2_000], statistics))
    )


def _require_distances(draws: Table) -> None:
    distances = draws.offsets.abs()
    if not len(distances) or (distances == distances[0]).all():
        raise ValueError(
            "The distance to the observation is the same, or NaN, for every simulation, so it "
            "cannot tell parameters apart. Check that the simulator, the statistics and the "
            "distance depend on their input."
        )
