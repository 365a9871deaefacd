"""Whether a stored run belongs to the problem at hand.

The user's functions are known by what they return, and never by their code: the code of a
simulator says nothing of the modules, constants and data files that it reads.
"""

import dataclasses

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.problem import observation
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.simulation.agreement import agrees_with_stored
from sbi_sabc.simulation.journal import FinishedRows
from sbi_sabc.simulation.probe import Probe, is_same_output
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.table import APPENDED, PRIOR, PROBE, Table
from sbi_sabc.stages.state import Identity, RunInfo, State
from sbi_sabc.statistics.learners import Learner

# Simulations to test a simulator that one repeated call cannot identify, and their largest share of
# the budget. Twenty are enough to tell noise that is ten times larger or smaller.
_TESTED_ROWS, _TESTED_SHARE = 24, 0.04
_UNUSED_ROW = 2**32 - 2**16  # the row number of those simulations, so that their seeds are fresh
_NEGLIGIBLE_ROUNDING = 1e-4  # of the observation, in sds of the latest simulations
# A run may go on with another device or default dtype, but its seeds then give other noise.
_NOISE_SOURCE = "noise_source"


def identify(problem: Problem, probe: Probe, points: Tensor | None = None) -> Identity:
    """Return the settings, the prior's density at `points`, and the statistics of the probe."""
    settings, choice = problem.settings, problem.settings.statistics
    described = choice if isinstance(choice, str) else "fixed"
    if isinstance(choice, Learner):
        sizes = (getattr(choice, field.name) for field in dataclasses.fields(choice))
        described = f"{type(choice).__name__}({', '.join(map(repr, sizes))})"
    chosen = {
        name: getattr(settings, name) for name in ("num_particles", "refine", "adjust", "seed")
    }
    chosen |= vars(settings.rules) | {"statistics": described}
    chosen["distance"] = "custom" if problem.distance else "default"
    chosen[_NOISE_SOURCE] = _noise_source(problem)
    points = problem.prior.draws[:16] if points is None else points
    shape = problem.x_o.shape[1 + problem.in_sets :]
    x = probe.x[:1].reshape(shape).expand_as(problem.x_o[:1]).to(problem.device).contiguous()
    with seeded(0):
        data = problem.data(x)
        gaps = data if isinstance(choice, Learner) else problem.differences(data, None)
    values = torch.cat([problem.data_o.flatten()[:1_000].double(), gaps.flatten()[:1_000].double()])
    log_prior = problem.prior.log_prob(points) + problem.prior.log_normaliser  # as the user has it
    return Identity(chosen, "", points, log_prior, values.cpu())


def _noise_source(problem: Problem) -> str:
    return f"{torch.device(problem.device).type} {torch.get_default_dtype()}"


def difference(info: RunInfo, problem: Problem) -> str | None:
    """Return the setting, prior or statistics in which a stored run differs from `problem`."""
    old = info.identity
    new = identify(problem, info.probe, old.points)
    for name, value in old.settings.items():
        if name != _NOISE_SOURCE and new.settings[name] != value:
            return f"{name}={value!r}"
    if not _close(old.log_prior, new.log_prior, 0.05):  # some priors estimate their normaliser
        return "another prior"
    if not _close(old.statistics, new.statistics, 0):
        return "other statistics or another distance"
    return None


def _close(old: Tensor, new: Tensor, shift: float) -> bool:
    """Return whether both are equal but for rounding and a common `shift` of at most that size."""
    if old.shape != new.shape:
        return False
    if shift:
        new = new - (new - old).median().clamp(-shift, shift)
    return torch.allclose(old, new, 1e-4, shift * 1e-3, equal_nan=True)


def spare_rows(info: RunInfo) -> int:
    """Return the rows that a run keeps back from its budget, for `has_same_simulator`."""
    probe, is_papers = info.probe, not info.identity.settings["refine"]
    if probe.repeatable and (is_papers or not probe.may_match_by_chance):
        return thresholds.SPARE_ROWS
    affordable = int(_TESTED_SHARE * info.limits[-1].num_simulations)
    return max(thresholds.SPARE_ROWS, min(_TESTED_ROWS * info.observation.cost, affordable))


def has_same_simulator(state: State, problem: Problem, pending: FinishedRows | None = None) -> bool:
    """Return whether the problem's simulator behaves like the one that made the stored run.

    A simulator that our seeds govern must repeat the stored call. Whatever spare rows are then
    left go into a test against the stored simulations, which include the `pending` ones of an
    interrupted step. The simulator's own exception is raised.
    """
    info, simulator = state.info, problem.setup.simulator
    assert simulator
    probe, stored = info.probe, _simulated_rows(state, problem.setup)
    unspent = info.limits[-1].num_simulations - info.spent
    rows = max(thresholds.SPARE_ROWS, min(spare_rows(info), unspent))
    source = _noise_source(problem)
    generator = torch.Generator().manual_seed(info.seed + info.spent)
    if pending is not None and not problem.in_sets:
        free = info.space.clamp(info.space.to_free(pending.theta.double(), generator))
        stored += problem.rows(free, pending.data(problem.x_o.shape[1:]), PROBE, generator)

    def simulate(free: Tensor) -> Tensor:
        return problem.simulate(free, _UNUSED_ROW, PROBE, generator).data

    try:
        if probe.repeatable and info.identity.settings.get(_NOISE_SOURCE, source) == source:
            x, rows = probe.repeated(simulator, info.seed), rows - len(probe.x)
            is_refuted = not is_same_output(x, probe.x)
            # Discrete data may have made the simulator look repeatable by chance. If so, further
            # calls soon differ from each other.
            is_discrete = probe.may_match_by_chance or _has_ties(stored)
            while is_refuted and is_discrete and rows >= len(probe.x):
                is_refuted = is_same_output(x, probe.repeated(simulator, info.seed))
                rows -= len(probe.x)
            if is_refuted:
                return False
        count = rows // info.observation.cost if stored.has_data else 0
        return agrees_with_stored(stored.free, stored.data, simulate, count, generator)
    except ValueError as error:
        if hasattr(error, "theta"):  # it comes from within the simulator
            raise
        return False  # its output has another shape or other labels


def _simulated_rows(state: State, setup: Setup) -> Table:
    """Return the rows that were kept whatever their data, without any that the user appended."""
    table = state.table.fair(len(state.table))
    is_appended = table.origin == APPENDED
    if setup.appended is not None and not setup.appended.is_own:
        is_appended |= table.origin == PRIOR
    return table[~is_appended]


def _has_ties(table: Table) -> bool:
    data = table.data[-1_000:][~table.failed[-1_000:]]
    return data.numel() > 0 and len(data.unique(dim=0)) < 0.9 * len(data)


def raw_output(info: RunInfo, table: Table) -> Tensor | None:
    """Return the simulator's own output (n, ...) in these rows, or None if it was not kept."""
    seen = info.observation
    data_are_raw = info.identity.settings["statistics"] != "fixed"
    data_are_raw &= seen.by_trial or not (seen.padded or bool(seen.x.isnan().any()))
    x = table.data if data_are_raw and not table.raw.numel() else table.raw
    return x if x.numel() else None


def has_observation(state: State, x: observation.Given, setup: Setup) -> bool:
    """Return whether the run is for `x`, or for the same numbers in another precision.

    A list and a float32 tensor of the same numbers differ by rounding. They count as one
    observation if that is negligible beside the spread of the simulations, which it is not for
    Julian dates, say.
    """
    info = state.info
    convention, old = info.probe.convention, info.observation.x
    try:
        values = observation.in_order(x, setup.x_layout(convention), setup.settings.statistic_names)
        new = observation.Observation.of(
            values, convention.shape or (), info.observation.by_trial
        ).x
    except ValueError:
        return False
    if observation.digest(new) == observation.digest(old):
        return True
    if observation.digest(new.float()) != observation.digest(old.float()):
        return False
    width, simulated = info.probe.x[0].numel(), raw_output(info, state.table[-500:])
    simulated = (info.probe.x if simulated is None else simulated).reshape(-1, width).double()
    spread = (simulated - simulated.nanmedian(0).values).abs().nanmean(0)
    rounding = (new.double().flatten() - old.double().flatten()).reshape(-1, width).abs()
    is_constant = (spread == 0) & (len(simulated) >= 100)
    return not bool(((rounding > _NEGLIGIBLE_ROUNDING * spread) & ~is_constant).any())


def coarse_digest(x: observation.Given) -> str:
    """Return a name that `x` keeps in any precision and any order, by which to look for its run."""
    return observation.digest(observation.flattened(x).float().flatten().sort().values)
