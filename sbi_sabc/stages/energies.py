"""The paper's annealing against an emulator's draws, which cost no simulation.

A default run's search takes a few steps, on learned statistics. This annealing runs on the user's
own statistics, for long enough to show which of them the model cannot fit.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing import sweep
from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.metropolis import Target
from sbi_sabc.annealing.moves import Move, Randomness
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.emulator import Emulator
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import plan, views
from sbi_sabc.stages.anneal import drawing_from, logged
from sbi_sabc.stages.emulators import Emulators
from sbi_sabc.stages.state import Chain, Finished, Log
from sbi_sabc.statistics.distances import differences, float32_units
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.structure import Structure

_PRIOR_DRAWS = 4_000  # that define the energies
_PATIENCE = 50  # sweeps for each one that the draws pay in full; a stuck one spends nothing


def can_anneal(problem: Problem, table: Table) -> bool:
    """Return whether each of the observed numbers can have an energy of its own."""
    is_plain = problem.observation.trials == 1 and not problem.observation.padded
    is_small = problem.data_o.numel() <= thresholds.MOST_ENERGIES
    return problem.emulates and problem.settings.refine and is_plain and is_small and table.has_data


def prepared(
    state: Finished, problem: Problem, emulators: Emulators, generator: torch.Generator
) -> Finished:
    """Return the state with what `shown_chain` needs, if the run's own sweeps show too little."""
    has_own_sweeps = math.isfinite(state.info.limits[-1].max_sweeps)
    if has_own_sweeps or state.energies or not can_anneal(problem, state.table):
        return state
    return _with_surrogate(state, problem, emulators, generator)


def _with_surrogate(
    state: Finished, problem: Problem, emulators: Emulators, generator: torch.Generator
) -> Finished:
    state = replace(state, observed=problem.data_o.flatten().cpu())
    if _draws_quickly(state.answer.emulator, state.table):
        return state
    return replace(state, surrogate=emulators.surrogate(generator))


def _draws_quickly(emulator: Emulator | None, table: Table) -> bool:
    """Return whether the emulator can stand in for the simulator of this table."""
    if emulator is None or emulator.is_sequential or not table.data.numel():
        return False
    has_places = emulator.view.places(table.data[0].numel()) is not None
    return has_places and emulator.view.covers(table.data)


def shown_chain(state: Finished, prior: Prior | None) -> Chain:
    """Return the annealing that a result shows. It runs on first use, and is kept.

    It trains nothing, except for a result from before format 4, which has no surrogate.
    """
    if state.energies or state.observed is None or not (prior and state.table.data.numel()):
        return state.energies or state.chain
    ready = state
    if not _draws_quickly(state.surrogate or state.answer.emulator, state.table):
        generator = torch.Generator().manual_seed(state.info.seed)
        with seeded(), torch.inference_mode(False):
            surrogate = views.surrogate(state.table, state.observed, prior.space, generator)
        ready = replace(state, surrogate=surrogate)
    chain = _annealed(ready, prior)
    object.__setattr__(state, "energies", chain)
    return chain


def annealed_now(
    state: Finished, problem: Problem, emulators: Emulators, generator: torch.Generator
) -> Chain:
    """Return that annealing at once, for an answer to rest on.

    The answer's emulator has learned where the misfit pulled it, so it cannot serve.
    """
    observed, surrogate = problem.data_o.flatten().cpu(), emulators.surrogate(generator)
    return _annealed(replace(state, observed=observed, surrogate=surrogate), problem.prior)


def _annealed(state: Finished, prior: Prior) -> Chain:
    info, approximation = state.info, state.answer.approximation
    emulator, observed = state.surrogate or state.answer.emulator, state.observed
    assert emulator and observed is not None
    rng, settings = Randomness(info.seed, "cpu"), info.identity.settings
    rules = sweep.Rules(**{name: settings[name] for name in vars(sweep.Rules())})
    guide = None if approximation is None else approximation.sample_free(2_000, prior, rng.cpu)
    names = state.predictive.names[: len(observed)]
    if len(state.predictive.names) - len(observed) not in (0, 1):
        names = [f"s[{i}]" for i in range(len(observed))]
    size = max(thresholds.ENERGY_PARTICLES, 4 * len(info.space.discrete))
    with seeded(), torch.inference_mode(False), torch.no_grad():
        annealing = _EmulatedAnnealing(emulator, state.table, observed, prior, rng)
        chain = annealing.run(names, rules, size, math.inf, thresholds.ENERGY_SWEEPS, guide)
    chain.log.buffer[:, 0] = info.spent
    chain.log.buffer[0, 0] = state.chain.log.rows[0, 0]
    return chain


def in_the_place_of_a_run(
    table: Table, problem: Problem, emulators: Emulators, rng: Randomness
) -> Chain:
    """Return the paper's algorithm with the emulator's draws in the place of simulations."""
    settings, limits = problem.settings, problem.settings.limits
    if len(problem.data_o) > 1 or problem.data_o.numel() > thresholds.MOST_EMULATED_COLUMNS:
        raise ValueError(
            "Without a simulator, refine=False takes one observation of up to "
            f"{thresholds.MOST_EMULATED_COLUMNS:,} statistics. Give simulator= or statistics=."
        )
    emulator = emulators.final(None, rng.cpu).fitted.emulator
    if not _draws_quickly(emulator, table):
        emulator = emulators.surrogate(rng.cpu)
    size = plan.population_size(settings, table.free.shape[1], limits.num_simulations)
    observed = problem.data_o.flatten().cpu()
    annealing = _EmulatedAnnealing(emulator, table, observed, problem.prior, rng)
    names = problem.data_names()
    return annealing.run(names, settings.rules, size, limits.num_simulations, limits.max_sweeps)


class _EmulatedAnnealing:
    """The annealing towards the `observed` data (D,), with an emulator in the simulator's place."""

    def __init__(
        self, emulator: Emulator, table: Table, observed: Tensor, prior: Prior, rng: Randomness
    ) -> None:
        self._emulator, self._observed, self._prior, self._rng = emulator, observed, prior, rng
        self._example = table.data[int((~table.failed).int().argmax())].double()
        self._draws = 0

    def _differences(self, free: Tensor) -> Tensor:
        """Return a draw at each θ less the observation (D, n); NaN where simulations fail."""
        like = self._example.expand(len(free), *self._example.shape)
        data = self._emulator.generate(free, like, self._rng.cpu)
        assert data is not None
        gaps = differences(data, self._observed.double()[None], None)
        for success in self._emulator.success:
            log_chance = success.log_chance(free) - math.log(math.tau) / 2
            uniform = torch.empty_like(log_chance).uniform_(generator=self._rng.cpu)
            gaps[:, uniform.log() > log_chance] = math.nan
        self._draws += len(free)
        return gaps

    def run(
        self,
        names: list[str],
        rules: sweep.Rules,
        size: int,
        budget: float,
        sweeps: float,
        guide: Tensor | None = None,
    ) -> Chain:
        """Anneal `size` particles until the `budget` of draws or the `sweeps` are spent.

        With draws from the posterior as a `guide`, every second sweep proposes from around those.
        """
        prior, rng, space = self._prior, self._rng, self._prior.space
        free = prior.sample(max(size, int(min(_PRIOR_DRAWS, budget / 10))), rng.cpu)
        gaps = self._differences(free)
        is_valid = gaps.isfinite().all(0)
        units = float32_units(gaps[:, is_valid])

        def as_distances(values: Tensor) -> Tensor:
            return (values.abs() / units[:, None]).float().contiguous()

        target = Target(prior.log_prob, lambda at: as_distances(self._differences(at)), prior.box)
        first = as_distances(gaps[:, is_valid])
        ensemble, outcome = sweep.start(free[is_valid], first, size, target, rules, rng)
        log = Log(torch.empty(0, 2 + 3 * len(names), dtype=torch.float64, device="cpu"))
        log = logged(log, self._draws, ensemble, outcome)
        moves: list[Move | None] = [None]
        if guide is not None:
            around = rough_fit(Sample.of(space.unbound(guide)[0], rng.cpu), rng.cpu)
            moves.insert(0, drawing_from(defensive(around.widened(1.5)), space))
        while self._draws < budget and log.length <= min(sweeps, _PATIENCE * self._draws / size):
            most, move = int(min(budget - self._draws, size)), moves[(log.length - 1) % len(moves)]
            ensemble, outcome = sweep.sweep(ensemble, target, rules, rng, most, move)
            log = logged(log, self._draws, ensemble, outcome)
        ensemble = replace(ensemble, energy=Energy(ensemble.energy.distances[:, :1].clone()))
        statistics = Statistics(Structure(), {}, units, 0)
        return Chain(ensemble, Log(log.rows.clone(), log.length), statistics, names)
