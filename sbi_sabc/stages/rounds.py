"""The rounds: each fits a proposal closer to the posterior, and simulates draws from it."""

import math
from dataclasses import replace

import torch

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.proposal import fit_proposal
from sbi_sabc.densities.sample import Sample
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import emulated_rounds, known_law, learning, plan
from sbi_sabc.stages.anneal import with_search_population
from sbi_sabc.stages.draws import proposed
from sbi_sabc.stages.search import take_search_step
from sbi_sabc.stages.state import Aiming, Concluding, Drawing, Findings
from sbi_sabc.stages.weighing import kernel_abc, within_capacity
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.uncertainty.halves import HALVES

# If the search's last step had so many rows, as a large batch does, emulators start at once.
_FEWEST_TO_HAND_OVER = 1_000
_ABC_COMPONENTS = 16
# Draws outside the prior's support cost no simulations, so the budget alone might never end a
# round. It ends after this many draws for each row of its goal.
_MOST_TRIES = 20


def aim(state: Aiming, problem: Problem, rng: Randomness) -> Aiming | Drawing | Concluding:
    """Fit the next round's proposal and set its size, or skip it if too little budget is left.

    If the simulator returns a law, its exact weights or an emulator of it place the proposal.
    Otherwise the search does for as long as it gains, and then an emulator. Plain ABC has neither.
    """
    if drawing := known_law.aim(state, problem, rng.cpu):
        return drawing
    info, table, findings, goals = state.info, state.table, state.findings, state.goals
    if plan.allowance(info, goals[0]) < MIN_ROWS:
        return _next_stage(state, table, findings)
    if not problem.emulates:
        return _aimed_by_abc(state, problem, rng)
    can_step = findings.search_proposal or plan.may_search(info) or table.overflowed.any()
    if findings.is_searching and can_step:
        state = _with_search_step(state, problem, rng)
        if drawing := _aimed_by_search(state):
            return drawing
    if info.has_no_noise and state.findings.search_proposal:  # there is no likelihood to emulate
        return state.drawing(state.findings.search_proposal, goals[-1:])
    return emulated_rounds.aim(state, problem, rng)


def _aimed_by_search(state: Aiming) -> Drawing | None:
    """Return the round at the search's proposal, or None if the emulators can take over at once."""
    info, findings, end = state.info, state.findings, state.goals[-1]
    if findings.search_proposal is None:
        return None
    if findings.is_searching and plan.may_search(info):
        state = replace(state, findings=replace(findings, leader=None))
        return state.drawing(findings.search_proposal, plan.search_step(info, end))
    _require_valid_rows(state)
    if findings.rounds and findings.rounds[-1].from_proposal >= _FEWEST_TO_HAND_OVER:
        return None
    # One larger round gives the first emulators enough rows to be compared on.
    state = replace(state, findings=replace(findings, is_searching=False))
    return state.drawing(findings.search_proposal, plan.round_of(info, end))


def _aimed_by_abc(state: Aiming, problem: Problem, rng: Randomness) -> Drawing:
    """Aim a round of plain ABC, and train its statistics further if they are learned."""
    if state.findings.statistics.weights:
        state = learning.relearned(state, problem, rng.cpu)
    state = learning.with_relevant_columns(state)
    goals = plan.round_of(state.info, state.goals[-1])
    return state.drawing(_abc_proposal(state, problem, rng), goals)


def _with_search_step(state: Aiming, problem: Problem, rng: Randomness) -> Aiming:
    """Return the state with the search's next proposal, and with its last round in the chain."""
    table, chain = state.table, state.chain
    latest = table[table.origin == len(state.findings.rounds)]
    if (
        state.findings.rounds
        and len(latest)
        and not math.isfinite(state.info.limits[-1].max_sweeps)
    ):
        # A round begins with its few draws from the prior, which are no part of the population.
        chain = with_search_population(
            chain, latest[-len(latest) * 9 // 10 :], problem, state.info.spent
        )
    return replace(
        state, chain=chain, findings=take_search_step(table, state.findings, problem, rng.cpu)
    )


def _require_valid_rows(state: Aiming | Drawing) -> None:
    """Raise a ValueError if the search has not got beyond simulations that overflow."""
    if (valid := int((~state.table.failed).sum())) < MIN_ROWS:
        raise ValueError(
            f"Only {valid} of {len(state.table):,} simulations were free of NaN and infinity, even "
            "where the others overflowed latest. Narrow the prior to where the model is stable, "
            "or raise num_simulations."
        )


def _abc_proposal(state: Aiming, problem: Problem, rng: Randomness) -> Mixture:
    """Return a proposal around the kernel ABC posterior so far.

    A share of the weight comes from a broader kernel, since a faint mode may have no draw in the
    narrow one yet. The annealed population is included until a round has drawn from its proposal,
    and whenever ABC has too few rows.
    """
    table, findings, parts = state.table, state.findings, []
    if abc := kernel_abc(table, findings, problem.prior, thresholds.ABC_PROPOSAL_SIZE):
        variance = (thresholds.BROAD_WIDTH * abc.kernel.bandwidth) ** 2
        broad = abc.pool.log_weights - abc.kernel.squares(abc.rows.offsets) / (2 * variance)
        weights = (abc.weights / abc.weights.sum()).lerp(broad.softmax(0), thresholds.BROAD_SHARE)
        parts.append(replace(abc.sample, weights=weights))
    if not parts or not any(r.from_proposal for r in findings.rounds):
        parts.append(Sample.of(state.chain.annealing.population.theta.T, rng.cpu))
    return fit_proposal(problem.prior, Sample.joined(parts), _ABC_COMPONENTS, rng.cpu)


def draw(state: Drawing, problem: Problem, rng: Randomness) -> Drawing | Aiming | Concluding:
    """Simulate one step of the round, or go on to the next stage if the round is over.

    Most θ come from the round's proposal. Unless each θ is repeated, a small defensive share comes
    from the prior.
    """
    info, findings, prior, repeats = state.info, state.findings, problem.prior, state.repeats
    latest, size = findings.rounds[-1], max(plan.step_size(info, state.table.width), repeats)
    n = min(plan.allowance(info, state.goals[0]), size) // repeats
    if not n or latest.from_proposal > _MOST_TRIES * state.goals[0].rows:
        return _next_stage(state, state.table, findings)
    earlier = int(latest.from_proposal)
    free, latest = proposed(latest, n, repeats == 1, prior, rng.cpu)
    findings = replace(findings, rounds=[*findings.rounds[:-1], latest])
    if not len(free):
        return replace(state, findings=findings)
    rows = problem.simulate(
        free.repeat_interleave(repeats, 0), info.spent, len(findings.rounds), rng.cpu
    )
    rows = problem.measured(rows, findings.statistics)
    if repeats > 1:
        # The trials of one θ share a fold, so they are held out together. The folds take turns.
        turn = torch.arange(len(rows), device="cpu") // repeats + earlier
        rows = rows.in_sets(repeats, turn % HALVES)
    table = within_capacity(state.table + rows, findings, prior)
    return replace(
        state, info=info.charged(len(rows), int(rows.failed.sum())), table=table, findings=findings
    )


def _next_stage(state: Aiming | Drawing, table: Table, findings: Findings) -> Aiming | Concluding:
    """Return the state that starts the next round, or concludes if this was the last."""
    if findings.is_searching and not state.goals[1:]:
        _require_valid_rows(state)
    parts = state.info, table, state.chain, findings
    return Aiming(*parts, state.goals[1:]) if state.goals[1:] else Concluding(*parts)
