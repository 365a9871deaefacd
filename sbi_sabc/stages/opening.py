"""How a run begins: the simulator is probed, and the appended rows enter the table."""

import time
from dataclasses import replace

import torch
from scipy import stats

from sbi_sabc.notices import warn
from sbi_sabc.problem.conditions import Trials
from sbi_sabc.problem.observation import Given, Observation, in_order, like, refuse_complex, shaped
from sbi_sabc.problem.problem import RAW_NUMBERS, Problem, Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.problem.tables import earlier_repeats, repeat_groups, shared_folds
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.probe import PROBE_ROWS, probe
from sbi_sabc.simulation.table import APPENDED, PRIOR, PROBE, Table
from sbi_sabc.stages import batching, exact, identity, plan
from sbi_sabc.stages.notice import Notice
from sbi_sabc.stages.state import RunInfo, Surveying
from sbi_sabc.statistics.ordering import ranks
from sbi_sabc.statistics.reading import is_padded

_REPEATED = 24  # appended rows that are simulated again, twice
_FALSE_MISMATCH = 1e-4  # the chance that rows from the same simulator are left out
SIMULATOR_STREAM = 2**33  # added to the run's seed


def begin(setup: Setup, x: Given, seed: int, limits: Limits, notice: Notice) -> Surveying:
    """Probe the simulator, read the observation x, and return the first state of its run."""
    assert setup.simulator
    prior, settings, appended = setup.prior, setup.settings, setup.appended
    f = len(prior.space.discrete)
    if appended is not None:
        shaped(in_order(x, appended.layout, settings.statistic_names), appended.x.shape[1:])
    plan.require_memory(settings, f, 1, 1)
    setup.simulator.begin_run()
    began, generator = time.perf_counter(), torch.Generator().manual_seed(seed)
    theta = prior.space.to_theta(prior.sample(PROBE_ROWS, generator))
    probing = probe(setup.simulator, theta, seed, uses_law=settings.refine and settings.adjust)
    found, convention = probing.probe, probing.probe.convention
    observation = exact.under_all_conditions(
        read(setup, x, convention, probing.x), convention, f, limits
    )
    problem = Problem(setup, observation, convention, seed + SIMULATOR_STREAM)
    if not problem.in_sets:
        problem.data_names()  # wrong names are refused before the simulations are paid for
    width = problem.data_o[0].numel()
    as_they_are = settings.statistics == "identity" or problem.fixed
    plan.require_memory(settings, f, width, width if as_they_are and not problem.distance else 1)
    notice.after_probe(probing, setup.simulator.workers)

    free = prior.space.clamp(prior.space.to_free(probing.theta.double()))
    table = problem.rows(free[:1], problem.x_o[:1], PROBE, generator).emptied()
    if not problem.in_sets and not found.concern:
        table = problem.rows(
            free, probing.x.reshape(len(free), *problem.x_o.shape[1:]), PROBE, generator
        )
    info = RunInfo(
        identity.identify(problem, found),
        prior.space,
        settings.parameter_names,
        problem.observation,
        seed,
        found,
        [limits],
        spent=found.simulations,
        failed=0,
        steps=0,
        seconds=0.0,
        parameter_labels=setup.parameter_labels,
        wanted_batch=batching.wanted_batch(setup.simulator, probing, limits.num_simulations),
    )
    if problem.knows_noise:
        info = exact.with_noise_tested(info, problem, generator)
        problem = Problem(setup, info.observation, convention, seed + SIMULATOR_STREAM)
    given = appended_rows(problem, generator)
    if len(given) and appended and problem.emulates and not found.concern and appended.lacks_noise:
        warn("The appended rows have no noise of their own, so they are left out.")
        given = given.emptied()
    if len(given) and appended is not None and not appended.is_own:
        info, given = _verified(info, given, problem, generator)
    # The number of draws from the prior so far, and of those that a population could start from.
    tried = int((given.origin == PRIOR).sum())
    # Appended rows come without the likelihood that an annealing on it starts from.
    usable = 0 if info.is_exact else int(((given.origin == PRIOR) & ~given.failed).sum())
    goal = plan.opening(problem, limits, info.spent, usable)
    return Surveying(replace(info, seconds=time.perf_counter() - began), table + given, tried, goal)


def read(setup: Setup, x: Given, convention: Convention, simulated: torch.Tensor) -> Observation:
    """Return the observation x in the order and the shape of the simulations (n, ...)."""
    settings = setup.settings
    by_trial = settings.statistics == "auto" and settings.refine and settings.adjust
    by_trial = (by_trial and settings.distance is None) or setup.simulator is None
    if (layout := setup.x_layout(convention)) is None:
        refuse_complex(x, convention.shape or ())
    values = in_order(x, layout, settings.statistic_names)
    observation = Observation.of(values, convention.shape or (), by_trial)
    if isinstance(x, Trials):
        dropped = (
            x.values[:, x.conditions.count :].numel() - values[:, x.conditions.count :].numel()
        )
        num_missing = observation.num_missing + dropped
        return replace(observation, conditions=x.conditions, num_missing=num_missing)
    may_be_padded = observation.trials == 1 and (observation.num_missing or setup.simulator is None)
    if may_be_padded and is_padded(
        torch.cat([simulated, observation.x.to(simulated).view_as(simulated[:1])])
    ):
        return replace(observation, padded=True)
    return observation


def appended_rows(problem: Problem, generator: torch.Generator, by_hand: bool = False) -> Table:
    """Return the appended rows that the table has room for, if they are data like x_o.

    Rows that share a θ get one fold, so that they are held out together. `by_hand` says that
    rounds will follow, although there is no simulator.
    """
    in_a_run = by_hand or problem.setup.simulator is not None
    appended, prior = problem.setup.appended, problem.prior
    nothing = problem.rows(prior.draws[:1], problem.x_o[:1], APPENDED, generator).emptied()
    x = None if appended is None else like(appended.ordered(problem.convention.layout), problem.x_o)
    if appended is None or x is None:
        return nothing
    free = prior.space.clamp(prior.space.to_free(appended.theta.double(), generator))
    usable = prior.space.contains(appended.theta) & prior.log_prob(free).isfinite()
    usable &= (appended.from_prior | problem.emulates) & ~appended.is_copy
    groups = repeat_groups(appended.theta, prior.space.to_theta(prior.draws))
    # The paper's algorithm and plain ABC hold out no rows, and take them as they come.
    repeats = earlier_repeats(groups) if problem.emulates else torch.zeros_like(groups)
    size, parts, taken = plan.capacity(problem.data_o[0].numel()), [nothing], [groups[:0]]
    rounds = appended.rounds[usable].unique().tolist()
    for number in rounds:
        rows = (usable & (appended.rounds == number)).nonzero()[:, 0]
        # Every θ comes once before any comes again. So a table that is cut short keeps them all,
        # and validation does not take consecutive rows of one θ for a set of trials.
        rows = rows[repeats[rows].argsort(stable=True)][: size // len(rounds)]
        # Where no rounds follow, the appended ones take their place, and the last is the focus.
        origin = PRIOR if number == 0 else APPENDED if in_a_run else number
        for part in rows.split(max(1, RAW_NUMBERS // x[0].numel())):
            parts.append(problem.rows(free[part], x[part], origin, generator))
        taken.append(rows)
    table, rows = Table.joined(parts), torch.cat(taken)
    table = replace(table, folds=shared_folds(groups[rows], table.folds, table.ticket))
    if in_a_run:  # a repeat is no new draw from the prior, which weights assume
        table = replace(table, origin=table.origin.masked_fill(repeats[rows] > 0, APPENDED))
    return table[(table.origin != APPENDED).int().argsort(stable=True)]


def _verified(
    info: RunInfo, given: Table, problem: Problem, generator: torch.Generator
) -> tuple[RunInfo, Table]:
    """Simulate some appended rows again, and return the run's new cost and the rows to keep.

    An appended row should lie no further from a new simulation at its θ than a second new one
    does. If the appended rows lie further, only the new simulations are kept.
    """
    valid = given[(~given.failed).nonzero()[:_REPEATED, 0]]
    cost = 2 * _REPEATED * info.observation.cost
    if len(valid) < _REPEATED or 10 * cost > info.limits[-1].num_simulations:
        return info, given
    again = problem.simulate(valid.free.repeat(2, 1), info.spent, PROBE, generator)
    info = info.charged(len(again), int(again.failed.sum()))
    values = torch.cat([valid.data.double(), again.data.double()]).flatten(1).nan_to_num(0)
    old, first, second = ranks(values.float()).chunk(3)
    excess = (
        (old - first).abs().sum(1) + (old - second).abs().sum(1) - 2 * (first - second).abs().sum(1)
    )
    stored, repeated, _ = values.chunk(3)
    is_rounding = torch.allclose(stored, repeated, rtol=1e-3, atol=1e-6 * float(values.std()))
    if (
        is_rounding
        or not excess.any()
        or stats.wilcoxon(excess.numpy(), alternative="greater").pvalue > _FALSE_MISMATCH
    ):
        return info, given + again
    warn(
        "The appended rows do not match the simulator: at the same parameters it gives other data. "
        "They are left out. Check that both have the same model, units and order of columns."
    )
    return info, again
