"""The rounds of a run whose simulator returns a law.

Each round draws from prior × likelihood^β, with the likelihood from an emulator of the law's own
parameters. Once the exact weights of the rows are good enough, they place the proposals, and no
emulator is needed any more. They do so too if the simulator has hidden randomness.
"""

import math
from dataclasses import replace

import torch

from sbi_sabc import thresholds
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.proposal import resolvable
from sbi_sabc.known_noise.posterior import located
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.starts import Start
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.anneal import chain_of
from sbi_sabc.stages.exact import exact_weights
from sbi_sabc.stages.state import Aiming, Chain, Drawing, Findings, Goal, RunInfo

_BATCHES = 10  # of a small budget, with the prior draws and the misfit check
_USEFUL_BATCH = 400  # an emulator of the law gains little from a larger one
_EXPLORING_ROUNDS = 4  # the first ones, which look wherever the emulator is unsure
_FEWEST_VALID = 10  # rows with a likelihood above zero, and one more for each parameter


def usable_rows(info: RunInfo, table: Table, problem: Problem) -> Table | None:
    """Return the distinct rows from which the law can be emulated, or None if it cannot be."""
    if not (problem.knows_noise and info.is_exact):
        return None
    rows = replace(table.without_data(), residuals=table.residuals)
    rows = rows[~rows.log_likelihood.isnan()]
    if rows.residuals.shape[1]:  # a stored run may have begun without them
        rows = rows[rows.residuals.isfinite().all(1) | ~rows.log_likelihood.isfinite()]
    if rows.log_likelihood.isfinite().sum() < _FEWEST_VALID + rows.free.shape[1]:
        return None
    kinds = info.space.to_theta(rows.free).unique(dim=0, return_inverse=True)[1]
    numbers = torch.arange(len(rows), device="cpu")
    first = numbers.new_zeros(int(kinds.max()) + 1)
    first.scatter_reduce_(0, kinds, numbers, "amin", include_self=False)
    return rows[first.sort().values]


def first_chain(info: RunInfo, table: Table, problem: Problem, generator: torch.Generator) -> Chain:
    """Return particles that are tempered against the emulator, for trials that have no distance."""
    rows = usable_rows(info, table, problem)
    assert rows
    particles = located(rows, Start(problem.prior), 1.0, generator)
    return chain_of(particles, problem.prior, info.spent)


def aim(state: Aiming, problem: Problem, generator: torch.Generator) -> Drawing | None:
    """Return the next round, or None if the simulations give no likelihood to aim with.

    It divides what is left of the budget itself, and so reads only the last of the goals.
    """
    info, table, findings, end = state.info, state.table, state.findings, state.goals[-1]
    if not plan.allowance(info, end):
        return None
    prior, rows = problem.prior, usable_rows(info, table, problem)
    exact = exact_weights(info, table, findings, problem)
    # A proposal has about f² / 2 numbers for each component, which the weights must determine.
    wanted = thresholds.EXACT_TO_AIM
    wanted = wanted if rows is None else max(wanted, 5 * len(info.space.discrete) ** 2)
    size = min(plan.affordable(info) / _BATCHES, max(_USEFUL_BATCH, len(table) / 4))
    if exact and exact.pool.size >= wanted:
        proposal, drawn = exact.proposal(prior), sum(r.from_proposal for r in findings.rounds)
        is_settled = exact.pool.size > thresholds.EXACT_SETTLED * drawn and len(findings.rounds) > 1
        size = math.inf if is_settled else max(size, info.spent / info.observation.cost / 2)
    elif rows is not None:
        proposal = _emulated_proposal(rows, findings, prior, generator)
    else:
        return None
    return state.drawing(proposal, _goals(info, end, size))


def _goals(info: RunInfo, end: Goal, size: float) -> list[Goal]:
    """Return the goal of a round of about `size` parameter sets, and `end` if that is later."""
    left = min(end.rows, plan.affordable(info) * info.observation.cost) - info.spent
    rounds = round(left / info.observation.cost / max(size, 1))
    if rounds <= 1:
        return [end]
    seconds = info.seconds + (end.seconds - info.seconds) / rounds
    return [Goal(info.spent + math.ceil(left / rounds), seconds), end]


def start(findings: Findings, prior: Prior) -> Start:
    """Return where a sampler starts: from the prior and the latest proposal."""
    return Start(prior, [each.proposal for each in findings.rounds[-1:]])


def _emulated_proposal(
    rows: Table, findings: Findings, prior: Prior, generator: torch.Generator
) -> Mixture:
    """Return a mixture around prior × emulated likelihood^β.

    The more parameters there are, the nearer β is to one, since a little widening then reaches far.
    """
    power = max(thresholds.PROPOSAL_POWER, 1 / (1 + 2 / math.sqrt(rows.free.shape[1])))
    is_exploring = len(findings.rounds) < _EXPLORING_ROUNDS
    particles = located(rows, start(findings, prior), power, generator, is_exploring)
    return resolvable(sampler.around(particles, generator), prior)
