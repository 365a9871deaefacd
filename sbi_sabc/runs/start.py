"""The stages before the first sweep: prior draws, the choice of statistics, the population."""

import time
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.refinement.pool import Pool
from sbi_sabc.runs import plan
from sbi_sabc.runs.anneal import first_population
from sbi_sabc.runs.observation import like
from sbi_sabc.runs.problem import RAW_NUMBERS, Problem
from sbi_sabc.runs.settings import Settings
from sbi_sabc.runs.state import Draws, State, Statistics
from sbi_sabc.simulation.seeding import draw_seed
from sbi_sabc.statistics.distances import finite_rows, float32_units
from sbi_sabc.statistics.learners import MIN_ROWS, Learner, learn
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.relevance import relevant

_HOPELESS = 500  # simulations without a valid one


def appended_draws(problem: Problem, generator: torch.Generator) -> Draws | None:
    """The appended rows that came from the prior, if they are data like x_o."""
    appended, space = problem.setup.appended, problem.prior.space
    x = None if appended is None else like(appended.x, problem.x_o)
    if appended is None or x is None or not appended.from_prior.any():
        return None
    rows = appended.from_prior.nonzero()[: plan.capacity(problem.data_o.numel()), 0]
    free = space.clamp(space.to_free(appended.theta[rows].double(), generator))
    parts = rows.split(max(1, RAW_NUMBERS // x[0].numel()))
    data = torch.cat([problem.data(x[part]).cpu() for part in parts])
    valid = finite_rows(data) & problem.prior.log_prob(free).isfinite()
    return Draws(free[valid], data[valid], len(rows))


def draw_from_prior(state: State, problem: Problem, rng: Randomness) -> State:
    """One step of prior draws. They go on beyond the stage's share while too few are valid."""
    old, limits, f = state.draws, state.limits[-1], len(state.space.discrete)
    have, tried = (len(old.free), old.tried) if old else (0, 0)
    n, size = plan.allowance(state, state.agenda[0]), plan.step_size(state, problem.data_o.numel())
    least = max(MIN_ROWS, plan.fewest_particles(f))
    if not n and have < least:
        left = (limits.num_simulations // 2 - state.spent) // state.trials
        n = max(0, min(left, max(least - have, tried // 4)))
    if (not n and have < least) or (not have and state.failed >= _HOPELESS * state.trials):
        raise ValueError(
            f"Only {have} of {tried} simulations from the prior were free of NaN and infinity, and "
            f"{least} are needed. Mend the simulator or the statistics, narrow the prior to where "
            "they work, or raise num_simulations."
        )
    if not n:
        return replace(state, agenda=state.agenda[1:])
    n = min(n, size if have else min(size, _HOPELESS))
    free = problem.prior.sample(n, rng.cpu)
    data = problem.simulate(free.to(problem.device), state.spent, problem.data).cpu()
    valid = finite_rows(data)
    free, data = free[valid], data[valid]
    failed = state.failed + (n - len(free)) * state.trials
    if old:
        free, data = torch.cat([old.free, free]), torch.cat([old.data, data])
    spent = state.spent + n * state.trials
    return replace(state, draws=Draws(free, data, tried + n), spent=spent, failed=failed)


def should_learn(settings: Settings, theta: Tensor, x: Tensor, trials: bool) -> bool:
    """Whether to learn statistics, given valid simulations θ (n, d) and x (n, ...).

    "auto" does if x has clearly more informative columns than there are parameters: each further
    one widens the tolerance of all. A user's distance is meant for the raw data.
    """
    if settings.statistics != "auto" or settings.distance is not None:
        return isinstance(settings.statistics, Learner)
    most, x = theta.shape[1] + 2, x.reshape(len(x), -1)
    varies = (x != x[0]).any(0)
    if trials or varies.sum() <= most:
        return trials and bool(varies.any())
    return int(relevant(theta, x[:, varies]).sum()) > most


def learned(
    state: State,
    problem: Problem,
    rows: tuple[Tensor, Tensor],
    rng: Randomness,
    start: SummaryNetwork | None = None,
) -> dict[str, Tensor]:
    """The weights of a network trained on `rows` = (free, data)."""
    seconds = 0.1 * state.limits[-1].max_time
    # A network that will be trained again only has to find the region.
    is_scout = any(stage.name == "relearn" for stage in state.agenda)
    is_scout |= start is None and problem.settings.refine
    network, _ = learn(
        problem.learner,
        state.space.to_theta(rows[0]),
        rows[1],
        problem.settings.training,
        draw_seed(rng.cpu),
        problem.device,
        problem.show_progress,
        trials=state.trials > 1,
        start=start,
        deadline=time.perf_counter() + seconds,
        effort=0.2 if is_scout else 0.45 if start else 1,
    )
    return weights_of(network)


def weights_of(network: SummaryNetwork) -> dict[str, Tensor]:
    return {name: value.cpu().clone() for name, value in network.state_dict().items()}


def begin(state: State, problem: Problem, rng: Randomness) -> State:
    """Fix the statistics and the energies, draw the population, and plan the rest."""
    assert state.draws
    (free, data, tried), weights = vars(state.draws).values(), state.pretrained
    theta = state.space.to_theta(free)
    if weights is None and should_learn(problem.settings, theta, data, state.trials > 1):
        weights = learned(state, problem, (free, data), rng)
    statistics = Statistics(weights, float32_units(problem.differences(data[:2_000], weights)))
    offsets = problem.offsets(data, statistics).T.cpu()
    valid = finite_rows(offsets)
    free, data, offsets = free[valid], data[valid], offsets[valid]
    if not len(offsets) or (offsets.abs() == offsets[0].abs()).all():
        raise ValueError(
            "The distance to the observation is the same, or NaN, for every simulation, so it "
            "cannot tell parameters apart. Check that the simulator, the statistics and the "
            "distance depend on their input."
        )
    k = offsets.shape[1]
    names = [f"{'distance' if problem.distance else 'learned'}[{i}]" for i in range(k)]
    useful = torch.ones(k, dtype=torch.bool, device="cpu")
    if weights is None and problem.distance is None:
        names, useful = (
            problem.names(problem.data_o, problem.fixed is None),
            relevant(free, offsets),
        )
    state = replace(state, statistics=[statistics], statistic_names=names, relevant=useful)
    state = first_population(state, problem, free, offsets, rng)
    if problem.settings.refine:
        kept = data if weights is not None else offsets[:, :0]
        pool = Pool.empty().with_draws(problem.prior, (free, offsets, kept), (tried, 0), rng.cpu)
        state = replace(state, pool=pool)
    return replace(state, draws=None, pretrained=None, agenda=plan.remainder(state, problem))
