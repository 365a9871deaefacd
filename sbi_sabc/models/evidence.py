"""The marginal likelihood of all the raw data, under a learned likelihood of them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.diagnostics.result import Result
from sbi_sabc.emulation.emulator import Emulator, succeeded
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.emulation.views import MaskedValues
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.sampling.importance import ImportanceSampler
from sbi_sabc.sampling.starts import Start
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import views
from sbi_sabc.stages.state import Finished

_DRAWS = 2_000  # effective ones, which leave an error of about 0.02 nats
_PRIOR_DRAWS = 1_000  # over which a simulated data set's likelihood is averaged


@dataclass(frozen=True)
class LogEvidence:
    """`is_mass` marks the observed numbers that have a mass and no density, if that is known."""

    value: float
    error: float
    is_mass: Tensor | None = None


class FittedModel:
    """One model's finished run for the observation."""

    def __init__(self, name: str, setup: Setup, result: Result) -> None:
        self._state: Finished = result._state
        info = self._state.info
        self.name, self.result = name, result
        self._problem = Problem(setup, info.observation, info.probe.convention, 0)
        self._observed = self._problem.data_o.cpu()

    def _whole(self, table: Table, given: Emulator | None) -> Emulator:
        state = self._state
        found = views.whole_emulator(self._problem, table, state.findings, given, state.info.seed)
        if found is None:
            raise ValueError(
                f"The model {self.name!r} has no emulator of all its data, and statistics that "
                "suffice within each model need not suffice between them. Make the data smaller "
                "inside every simulator, in the same way."
            )
        return found

    def evidence(self) -> LogEvidence:
        answer = self._state.answer.with_all or self._state.answer
        if answer.exact:
            return LogEvidence(answer.exact.log_evidence, answer.exact.evidence_error)
        emulator, data, prior = (
            self._whole(self._state.table, answer.emulator),
            self._observed,
            self._problem.prior,
        )
        generator = torch.Generator().manual_seed(self._state.info.seed)
        likelihood = emulator.likelihood(data[None], data.flatten(1)[None, :, :0])
        assert answer.approximation
        near = prior.space.unbound(answer.approximation.sample_free(2_000, prior, generator))[0]
        start = Start(prior, [defensive(rough_fit(Sample.of(near, generator), generator))])
        target = EmulatedPosterior(prior, likelihood, 1.0, self._problem.device)
        sampler = ImportanceSampler(target.versions, start, _DRAWS // 2, generator)
        sampler.adapt(_DRAWS, _DRAWS // 2, 4 * _DRAWS, components=8)
        pool = sampler.pool
        # Each member's density is normalised, so the mean of their evidences has the least bias.
        members = (pool.log_targets - pool.log_proposals).logsumexp(1)
        value = float(members.logsumexp(0)) - math.log(len(members))
        spread = emulator.error_over_spread * float((members - value).square().mean().sqrt())
        error = math.hypot(spread, pool.size**-0.5)
        return LogEvidence(value + _log_units(emulator, data), error, _masses(emulator, data))

    def from_prior(self) -> tuple[Emulator, Table]:
        """An emulator that holds all over the prior, and the valid rows that it learned from."""
        table = self._state.table.fair(len(self._state.table))
        is_amortised = not self._state.info.spent and bool((table.origin == PRIOR).all())
        rows = table[table.origin == PRIOR]
        if len(rows) < 100:
            raise ValueError(
                f"The model {self.name!r} has too few draws from its prior. Append more."
            )
        return self._whole(rows, self._state.answer.emulator if is_amortised else None), rows[
            ~rows.failed
        ]

    def data_sets(
        self, emulator: Emulator, rows: Table, count: int, generator: torch.Generator
    ) -> Tensor:
        """(count, T, ...): simulations that the first member has not seen.

        No table has several trials at one θ, so those are drawn by the emulator.
        """
        trials = len(self._observed)
        if trials == 1:
            return rows.data[rows.folds.argsort(stable=True)[:count], None]
        free = self._problem.prior.sample(count, generator).repeat_interleave(trials, 0)
        like = self._observed.nan_to_num(0).repeat(count, *[1] * (self._observed.ndim - 1))
        drawn = emulator.generate(free, like, generator)
        if drawn is None:
            raise ValueError("A confusion matrix needs trials of one length, with no gaps.")
        return drawn.unflatten(0, (count, trials))

    def rough_evidences(
        self, emulator: Emulator, data: Tensor, generator: torch.Generator
    ) -> Tensor:
        """(n,) for data sets (n, T, ...): the first member's mean likelihood over the prior."""
        factors = [replace(f, regression=f.regression.member(0)) for f in emulator.factors]
        success = [replace(f, regression=f.regression.member(0)) for f in emulator.success]
        first, free = (
            replace(emulator, factors=factors, success=success),
            self._problem.prior.sample(_PRIOR_DRAWS, generator),
        )
        return torch.stack(
            [
                first.likelihood(x[None], x.flatten(1)[None, :, :0])(free)[0].logsumexp(0)
                + _log_units(first, x)
                for x in data
            ]
        )


def _parts(emulator: Emulator, data: Tensor) -> list[MaskedValues]:
    return emulator.view(data, data.flatten(1)[:, :0])


def _log_units(emulator: Emulator, data: Tensor) -> float:
    """What turns its log likelihood of the trials (T, ...) into a log density of them."""
    pairs = [*zip(emulator.factors, _parts(emulator, data), strict=True)]
    pairs += [(factor, succeeded(len(data))) for factor in emulator.success]
    return sum(float(factor.log_slope(part).sum()) for factor, part in pairs)


def _masses(emulator: Emulator, data: Tensor) -> Tensor | None:
    """(T, D): which numbers of the data have a mass."""
    places, factor = emulator.view.places(data[0].numel()), emulator.factors[0]
    if places is None:
        return None
    found = torch.zeros_like(data.flatten(1), dtype=torch.bool)
    found[:, places] = ~factor.columns.has_density(_parts(emulator, data)[0].values).cpu()
    return found[:, factor.conditions :]
