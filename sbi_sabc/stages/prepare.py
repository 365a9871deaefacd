"""The stage between the prior draws and the first sweep."""

from dataclasses import replace

import torch

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import exact, known_law, learning, plan, views
from sbi_sabc.stages.anneal import chain_of, first_population
from sbi_sabc.stages.emulated_rounds import fitted_aim
from sbi_sabc.stages.state import Aiming, Annealing, Findings, Preparing, Started, State, Tempering
from sbi_sabc.stages.survey import usable_draws
from sbi_sabc.statistics.distances import float32_units
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.relevance import relevant

_FIRST_EFFORT = 0.2  # the share of a full training, for a network that will be trained again
_UNIT_ROWS = 2_000  # simulations from which the units of the statistics are set


def prepare(state: Preparing, problem: Problem, rng: Randomness) -> Started:
    """Fix the statistics and the energies, pick the first population, and start the next stage.

    That is tempering if the likelihood is known and the budget allows it. Otherwise it is the
    rounds for a run with an emulator, and the paper's annealing for any other.
    """
    info = state.info
    goal, later = plan.remainder(info, problem)
    tempering = exact.first_swarm(info, state.table, problem.prior)
    has_law = known_law.usable_rows(info, state.table, problem) is not None
    statistics = _first_statistics(state, problem, rng, may_learn=not has_law)
    table = problem.measured(state.table, statistics)
    draws = table[usable_draws(table, problem)]
    useful = torch.ones(table.offsets.shape[1], dtype=torch.bool, device="cpu")
    if not statistics.weights and problem.distance is None and not draws.failed.any():
        useful = relevant(draws.free, draws.offsets)
    findings = Findings(statistics, useful, state.tried, [], is_searching=problem.searches)
    if info.observation.by_trial and has_law:
        parts = info, table, known_law.first_chain(info, table, problem, rng.cpu), findings
        return Tempering(*parts, *tempering) if tempering else Aiming(*parts, later)
    if info.observation.by_trial:
        # A single trial has no distance to a set of trials, so the annealing cannot run.
        options = views.options(problem, table, findings)
        aimed = fitted_aim(State(info, table), findings, problem, options, later[-1], rng)
        chain = chain_of(aimed.particles, problem.prior, info.spent)
        return aimed.drawing(Aiming(info, table, chain, findings, later))
    _require_distances(draws)
    chain = first_population(info, problem, draws, statistics, rng)
    if tempering:
        return Tempering(info, table, chain, replace(findings, is_searching=False), *tempering)
    if problem.searches and not plan.allowance(info, goal):
        return Aiming(info, table, chain, findings, later)
    return Annealing(info, table, chain, findings, goal, later)


def _first_statistics(
    state: Preparing, problem: Problem, rng: Randomness, may_learn: bool
) -> Statistics:
    """Return the statistics that the run starts with.

    They are the data themselves, a network that `train` has made, or, if `may_learn`, a network
    that is trained here on the prior draws.
    """
    rows, network = state.table, problem.setup.network
    rows = rows[(rows.origin == PRIOR) & ~rows.failed]
    statistics = Statistics.of(None)
    if problem.observation.by_trial or len(rows) < MIN_ROWS:
        return statistics
    if network is not None and not problem.in_sets and not problem.observation.num_missing:
        statistics = Statistics.of(network)
    elif may_learn and learning.starts_with_network(problem, rows):
        # A network that will be trained again only has to find the posterior's region.
        effort = _FIRST_EFFORT if problem.settings.refine else 1
        deadline = plan.deadline(state.info, 2)
        structure, weights = learning.trained(problem, rows, None, effort, deadline, rng.cpu)
        statistics = replace(statistics, structure=structure, weights=weights)
    return replace(
        statistics, units=float32_units(problem.differences(rows.data[:_UNIT_ROWS], statistics))
    )


def _require_distances(draws: Table) -> None:
    """Raise a ValueError unless the distance to the observation varies among the draws."""
    distances = draws.offsets.abs()
    if not len(distances) or (distances == distances[0]).all():
        raise ValueError(
            "The distance to the observation is the same, or NaN, for every simulation, so it "
            "cannot tell parameters apart. Check that the simulator, the statistics and the "
            "distance depend on their input."
        )
