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
from sbi_sabc.stages import energies, near_rows, plan, robust
from sbi_sabc.stages.answers import approximation
from sbi_sabc.stages.decision import checked_answer
from sbi_sabc.stages.emulators import Emulators
from sbi_sabc.stages.impossible import impossible_values
from sbi_sabc.stages.state import Checking, Finished
from sbi_sabc.statistics.scaling import some

_RESAMPLED_SETS = 300
_COMPARED_ROWS = 1_000  # appended ones, beside which an observation must not stand out
_POSTERIOR_DRAWS = 300


def check(state: Checking, problem: Problem, emulators: Emulators, rng: Randomness) -> Finished:
    """Compare the observation with predictions from the first answer, and finish the run."""
    if problem.setup.simulator:
        state, predictive = _simulated(state, problem, rng.cpu)
    elif (x := near_rows.from_the_posterior(state, problem, rng.cpu)) is not None:
        predictive = beside_observation(problem, x, rng.cpu)
    else:
        predictive = _emulated(state, problem, emulators, rng.cpu)
    finished = checked_answer(state, predictive, problem, emulators, rng)
    impossible = impossible_values(problem, finished.table, problem.data_o)
    finished = replace(finished, impossible=impossible, prior_sd=problem.prior.sd)
    if uncertainty := finished.answer.uncertainty:
        errors = [*finished.info.errors, (finished.info.spent, uncertainty.relative_error)]
        finished = replace(finished, info=replace(finished.info, errors=errors))
    if problem.settings.checkpoint:  # the file has to serve without the prior
        approximation(finished, finished.answer, problem.prior)
        energies.shown_chain(finished, problem.prior)
    return finished


def _parameters(
    state: Checking, problem: Problem, count: int, generator: torch.Generator
) -> Tensor:
    """Return free coordinates (count, f) from the first answer."""
    if density := state.answer.approximation:
        return state.info.space.clamp(density.sample_free(count, problem.prior, generator))
    particles = state.chain.annealing.population.theta.T
    return particles[torch.arange(count, device=particles.device) % len(particles)]


def _simulated(
    state: Checking, problem: Problem, generator: torch.Generator
) -> tuple[Checking, Predictive]:
    """Simulate from the posterior, and return the state after that and the predictions."""
    info, answer = state.info, state.answer
    wanted = plan.checks(problem, max(info.spent / info.observation.cost, 500))
    count = min(wanted, plan.allowance(info, plan.ending(info)))
    repeats = thresholds.CHECK_REPEATS if answer.emulator else 1
    free = _parameters(state, problem, -(-count // repeats), generator)
    free = free.repeat_interleave(repeats, 0)[:count]
    outputs = [(at, x.clone(), fit) for at, x, fit in problem.outputs_and_fits(free, info.spent)]
    if not outputs:
        return state, Predictive.nothing()
    rows = Table.joined([problem.rows(at, x, CHECK, generator, fit) for at, x, fit in outputs])
    rows = problem.measured(rows, state.findings.statistics)
    if answer.emulator and answer.emulation and not rows.failed.all():
        share = unexplained(answer.emulator, rows[~rows.failed], generator)
        answer = replace(answer, emulation=replace(answer.emulation, unexplained=share))
    info = info.charged(count, int(rows.failed.sum()))
    state = replace(state, info=info, table=state.table + rows, answer=answer)
    return state, beside_observation(problem, torch.cat([x for _, x, _ in outputs]), generator)


def _emulated(
    state: Checking, problem: Problem, emulators: Emulators, generator: torch.Generator
) -> Predictive:
    """Return predictions without a simulator.

    They are the emulator's draws from the posterior. The appended rows stand in for those if the
    emulator cannot draw the data, or if only the rows show a misfit.
    """
    free = _parameters(state, problem, _POSTERIOR_DRAWS, generator)
    rows = _beside_appended_rows(free, problem, emulators, generator)
    if robust.obstacle(problem):
        return rows
    columns = rows.of(torch.arange(len(rows.names), device="cpu") < problem.data_o.numel())
    drawn = robust.predicted(state.answer.emulator, free, columns, generator) or columns
    if drawn.misfit.names:  # these show which values to leave out
        return drawn
    can_draw = drawn is not columns
    return drawn if can_draw and not rows.misfit.names else rows


def _beside_appended_rows(
    posterior: Tensor, problem: Problem, emulators: Emulators, generator: torch.Generator
) -> Predictive:
    """Compare the observation with the appended rows, column by column and in its likelihood."""
    fitted, data, offsets, *_ = emulators.final(None, generator)
    valid = fitted.training_set.valid
    count = max(100, min(_COMPARED_ROWS, 10**7 // valid.width))
    rows = valid[some(torch.arange(len(valid), device="cpu"), count)]
    names, simulated = problem.data_names(), rows.data.flatten(1).double()
    observed = data.flatten(1).double().nanmedian(0).values
    if problem.observation.padded:
        names, simulated, observed = [], simulated[:, :0], observed[:0]
    observed = observed.where(observed.isfinite(), simulated.median(0).values)

    usual = fitted.emulator.own_log_likelihood(rows.free, rows.data, rows.offsets).double()
    each = torch.arange(max(len(data), 200), device="cpu")
    trials = each % len(data)
    fits = fitted.emulator.own_log_likelihood(
        posterior[each % len(posterior)], data[trials], offsets[trials]
    )
    fit = fits.double().median().minimum(usual.median())  # only a poor fit is a misfit
    return Predictive(
        torch.cat([simulated, usual[:, None]], 1),
        torch.cat([observed, fit[None]]),
        [*names, "the emulator's log likelihood"],
    )


def beside_observation(problem: Problem, x: Tensor, generator: torch.Generator) -> Predictive:
    """Return the simulations x beside the observation. No network may stand between them."""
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
