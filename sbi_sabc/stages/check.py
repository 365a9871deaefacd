"""The last stage: simulations from the posterior, beside the observation and the emulator."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.emulation.realism import unexplained
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import CHECK, Table, finite_rows
from sbi_sabc.stages import energies, plan, robust
from sbi_sabc.stages.conclude import approximation, best_answer, fallen_back
from sbi_sabc.stages.state import Answer, Checking, Finished

_RESAMPLED_SETS = 300


def check(state: Checking, problem: Problem, rng: Randomness) -> Finished:
    info, table, answer = state.info, state.table, state.answer
    wanted = plan.checks(problem, max(info.spent / info.observation.cost, 500))
    n = min(wanted, plan.allowance(info, plan.ending(info)))
    if answer.weighing or answer.emulation or answer.exact:
        repeats = thresholds.CHECK_REPEATS if answer.emulator else 1
        density = approximation(state, answer, problem.prior)
        free = density.sample_free(-(-n // repeats), problem.prior, rng.cpu)
        free = info.space.clamp(free).repeat_interleave(repeats, 0)[:n]
    else:
        particles = state.chain.annealing.population.theta.T
        free = particles[torch.arange(n, device=particles.device) % len(particles)]
    outputs = [(part, x.clone()) for part, x in problem.outputs(free, info.spent)]
    predictive = Predictive.nothing()
    if outputs:
        rows = Table.joined([problem.rows(*pair, CHECK, rng.cpu) for pair in outputs])
        rows = problem.measured(rows, state.search.statistics)
        table = table + rows
        if answer.emulator and answer.emulation and not rows.failed.all():
            share = unexplained(answer.emulator, rows[~rows.failed], rng.cpu)
            answer = replace(answer, emulation=replace(answer.emulation, unexplained=share))
        info = info.charged(n, int(rows.failed.sum()))
        predictive = beside_observation(problem, torch.cat([x for _, x in outputs]), rng.cpu)
    answer, predictive = _made_robust(replace(state, answer=answer), predictive, problem, rng)
    # A few statistics of the user's anneal quickly, so the run's own sweeps show a fit.
    is_quick = (
        len(state.chain.names) <= len(info.space.discrete) + 2
        and not state.chain.statistics.weights
    )
    is_shown = is_quick and not (answer.left_out or predictive.misfit.names)
    observed = (
        problem.data_o.flatten().cpu() if energies.are_due(problem) and not is_shown else None
    )
    finished = Finished(info, table, state.chain, state.search, answer, predictive, observed)
    finished = energies.robust_to_misfit(finished, problem.prior)
    if problem.settings.checkpoint:  # the file has to serve without the prior
        approximation(state, finished.answer, problem.prior)
        energies.own_chain(finished, problem.prior)
    return finished


def _made_robust(
    state: Checking, predictive: Predictive, problem: Problem, rng: Randomness
) -> tuple[Answer, Predictive]:
    """Without a few values that do not fit; or if many do not, without the emulator."""
    answer = state.answer
    if not (answer.emulation or answer.exact):
        return answer, predictive

    def refit(left_out: Tensor | None) -> Answer:
        search = replace(state.search, left_out=left_out, leaders=[])
        return best_answer(replace(state, search=search), problem, rng)[0]

    if robust.can_leave_out(problem) and len(predictive.observed) == problem.data_o.numel():
        known = robust.known_outliers(state.search, predictive.observed)
        if found := robust.robust_answer(problem, answer, predictive, known, refit, rng.cpu):
            return found
    elif state.search.left_out is not None:  # no simulation was left to confirm them
        return refit(None), predictive
    elif not predictive.misfit.names:
        return answer, predictive
    return fallen_back(state, problem, rng), predictive


def beside_observation(problem: Problem, x: Tensor, generator: torch.Generator) -> Predictive:
    """What the misfit check compares. No network may stand between it and x."""
    is_raw = problem.fixed is None or isinstance(problem.settings.statistics, nn.Module)
    read = problem.data.present if is_raw and not problem.in_sets else problem.data
    simulated, observed = (
        (x, problem.x_o)
        if is_raw and problem.in_sets and problem.data.observed is None
        else (read(x), read(problem.x_o))
    )
    simulated, observed = simulated[finite_rows(simulated)].cpu(), observed.cpu()
    trials = problem.observation.trials
    if problem.observation.by_trial:
        names = problem.names(observed.shape[1:], is_raw)
        simulated, observed = _resampled_sets(simulated.flatten(1), observed.flatten(1), generator)
    elif trials > 1 and observed.ndim > 2 and observed.shape[1] == trials:
        names = problem.names(observed.shape[2:], is_raw)
        simulated, observed = (_moments(sets.flatten(2)) for sets in (simulated, observed))
    else:
        names = problem.present_names() if is_raw else problem.data_names()
        size = observed.numel()
        return Predictive(simulated.reshape(len(simulated), size), observed.flatten(), names)
    names = [f"{what} of {name}" for what in ("mean", "sd") for name in names]
    return Predictive(simulated, observed[0], names)


def _moments(sets: Tensor) -> Tensor:
    """(n, 2 D) for sets of trials (n, T, D), whatever is missing."""
    mean = sets.nanmean(1, keepdim=True)
    sd = ((sets - mean).square().nansum(1) / (sets.isfinite().sum(1) - 1).clamp_min(1)).sqrt()
    return torch.cat([mean[:, 0], sd], 1).nan_to_num(0)


def _resampled_sets(
    single: Tensor, observed: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The moments of sets drawn from single trials, spread further for how few those are.

    Resampling cannot reach beyond the trials at hand, so all values are clipped to their range.
    """
    if len(single) < 2:
        return single.new_empty(0, 2 * single.shape[1]), _moments(observed[None])
    ends = single.sort(0).values[[len(single) // 100, -1 - len(single) // 100]]
    count = min(_RESAMPLED_SETS, max(50, 10**7 // observed.numel()))
    chosen = torch.randint(len(single), (count, len(observed)), generator=generator, device="cpu")
    moments = _moments(single.clamp(*ends)[chosen].where(observed.isfinite(), torch.nan))
    centre = moments.mean(0)
    spread = (1 + len(observed) / len(single)) ** 0.5
    return centre + spread * (moments - centre), _moments(observed.to(single).clamp(*ends)[None])
