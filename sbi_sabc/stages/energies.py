"""The paper's annealing against an emulator's draws, which cost no simulation.

A default run gives the annealing a small share of its budget, often on learned statistics. This one
runs on the user's own, for long enough to show which of them the model cannot fit.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing import sweep
from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.metropolis import Target
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.selection import most_general, select
from sbi_sabc.emulation.views import ColumnView
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages.anneal import drawing_from, logged
from sbi_sabc.stages.state import Answer, Chain, Finished, Log
from sbi_sabc.statistics.distances import differences, float32_units
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.structure import Structure

_PRIOR_DRAWS = 4_000  # that define the energies
_PATIENCE = 50  # sweeps for each one that the draws pay in full; a stuck one spends nothing


def are_due(problem: Problem) -> bool:
    """Whether a run's result shows these energies, and not those of its own sweeps."""
    observation, sweeps = problem.observation, problem.settings.limits.max_sweeps
    is_plain = observation.trials == 1 and not observation.padded and math.isinf(sweeps)
    is_small = problem.data_o.numel() <= thresholds.MOST_ENERGIES
    return problem.emulates and problem.settings.refine and is_plain and is_small


def own_chain(state: Finished, prior: Prior | None) -> Chain:
    """The annealing that a result shows. It runs on first use, and is kept."""
    if state.energies is None and state.observed is not None and prior and state.table.data.numel():
        info, approximation = state.info, state.answer.approximation
        rng, settings = Randomness(info.seed, "cpu"), info.identity.settings
        rules = sweep.Rules(**{name: settings[name] for name in vars(sweep.Rules())})
        guide = None if approximation is None else approximation.sample_free(2_000, prior, rng.cpu)
        names = state.predictive.names[: len(state.observed)]
        if len(state.predictive.names) - len(state.observed) not in (0, 1):
            names = [f"s[{i}]" for i in range(len(state.observed))]
        size = max(thresholds.ENERGY_PARTICLES, 4 * len(info.space.discrete))
        with seeded(), torch.inference_mode(False), torch.no_grad():
            emulated = Emulated(state.table, state.observed, prior, state.answer.emulator, rng)
            chain = emulated.annealed(names, rules, size, math.inf, thresholds.ENERGY_SWEEPS, guide)
        chain.log.buffer[:, 0] = info.spent
        chain.log.buffer[0, 0] = state.chain.log.rows[0, 0]
        object.__setattr__(state, "energies", chain)
    return state.energies or state.chain


def robust_to_misfit(state: Finished, prior: Prior) -> Finished:
    """With the annealing's particles as the answer, if a misfit is spread over many statistics.

    An energy is a rank, so a wild value pulls no harder than a mild one. On lines with a third of
    their points wild, the particles were under one sd off, and kernel ABC three to five.
    """
    answer = state.answer
    if state.observed is None or answer.left_out or not state.predictive.misfit.names:
        return state
    if (chain := own_chain(state, prior)) is state.chain:
        return state
    generator = torch.Generator().manual_seed(state.info.seed)
    density = Approximation.fit(
        prior, Sample.of(chain.annealing.population.theta.T, generator), generator
    )
    reason = "none (the model does not fit, so these are the annealing's particles)"
    annealed = Answer(
        reason, density, answer.weighing, is_annealed=True, was_coarse=answer.is_coarse
    )
    return replace(state, answer=annealed)


class Emulated:
    """Distances to the `observed` data (D,), with an emulator in the simulator's place.

    The given one serves if it is quick and draws all the data; else one is trained on the table.
    """

    def __init__(
        self,
        table: Table,
        observed: Tensor,
        prior: Prior,
        emulator: Emulator | None,
        rng: Randomness,
    ) -> None:
        rows = table.fair(20_000)
        # All rows are the focus: the particles may end far from the last round.
        rows = replace(rows, origin=torch.ones_like(rows.origin))
        self._like, self._observed = rows.data[~rows.failed], observed
        self._prior, self._rng, self.draws = prior, rng, 0
        can_draw = emulator and emulator.view.places(len(observed)) is not None
        if not (
            emulator and can_draw and emulator.view.covers(self._like) and not emulator.is_dear
        ):
            data = observed.view(1, *rows.data.shape[1:])
            used = torch.ones_like(observed, dtype=torch.bool)
            training_set = TrainingSet(rows, prior.space, data, rows.offsets[:1], "cpu")
            options = [(ColumnView(Structure(), used, used[None]), training_set)]
            emulator = select(options, most_general, False, math.inf, rng.cpu)[0].emulator  # type: ignore[arg-type]
        self._emulator = emulator

    def _gaps(self, free: Tensor) -> Tensor:
        like = self._like[:1].expand(len(free), *self._like.shape[1:])
        data = self._emulator.generate(free, like.double(), self._rng.cpu)
        assert data is not None
        gaps = differences(data, self._observed.double()[None], None)
        for factor in self._emulator.success:  # where simulations fail, so do the draws
            chance = factor.log_chance(free) - math.log(math.tau) / 2
            gaps[:, torch.empty_like(chance).uniform_(generator=self._rng.cpu).log() > chance] = (
                math.nan
            )
        self.draws += len(free)
        return gaps

    def annealed(
        self,
        names: list[str],
        rules: sweep.Rules,
        size: int,
        budget: float,
        sweeps: float,
        guide: Tensor | None = None,
    ) -> Chain:
        """Until it has made so many draws or sweeps. With draws from the posterior as a `guide`,
        every second sweep proposes from around those, as in a run."""
        prior, rng, space = self._prior, self._rng, self._prior.space
        free = prior.sample(max(size, int(min(_PRIOR_DRAWS, budget / 10))), rng.cpu)
        gaps = self._gaps(free)
        valid = gaps.isfinite().all(0)
        units = float32_units(gaps[:, valid])
        target = Target(
            prior.log_prob, lambda at: (self._gaps(at).abs() / units[:, None]).float(), prior.box
        )
        first = (gaps[:, valid].abs() / units[:, None]).float().contiguous()
        ensemble, outcome = sweep.start(free[valid], first, size, target, rules, rng)
        log = Log(torch.empty(0, 2 + 3 * len(names), dtype=torch.float64, device="cpu"))
        log, moves = logged(log, self.draws, ensemble, outcome), [None]
        if guide is not None:
            around = rough_fit(Sample.of(space.unbound(guide)[0], rng.cpu), rng.cpu)
            moves = [drawing_from(defensive(around.widened(1.5)), space), None]  # type: ignore[list-item]
        while self.draws < budget and log.length <= min(sweeps, _PATIENCE * self.draws / size):
            left, move = int(min(budget - self.draws, size)), moves[(log.length - 1) % len(moves)]
            ensemble, outcome = sweep.sweep(ensemble, target, rules, rng, left, move)
            log = logged(log, self.draws, ensemble, outcome)
        ensemble = replace(ensemble, energy=Energy(ensemble.energy.distances[:, :1].clone()))
        return Chain(
            ensemble,
            Log(log.rows.clone(), log.length),
            Statistics(Structure(), {}, units, 0),
            names,
        )
