"""The posterior under an emulator of the law: where it lies, draws from it, and their error."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.known_noise.likelihood import LawEmulator
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.particles import Particles, temper
from sbi_sabc.sampling.starts import Start, with_prior
from sbi_sabc.sampling.weights import finite
from sbi_sabc.simulation.table import Table
from sbi_sabc.uncertainty.halves import in_halves

_ROWS_TO_LOCATE, _ROWS_TO_ANSWER = 600, 1_000  # a regression's cost grows with their square
_FOCUS_DRAWS = 2_000
_PARTICLES, _PARTICLES_EACH = 600, 20  # at least, in all and for each parameter
_EFFORT = sampler.Effort(_PARTICLES, wanted_size=5_000, most_draws=16_000, is_expensive=True)
_MOST_FAVOUR = 4.0  # nats by which a half may prefer a point, as in `uncertainty/members.py`
_SD_OVER_MEDIAN = 1.48  # of the absolute values of normal errors


class LawDraws(NamedTuple):
    """Weighted draws from the emulated posterior.

    Attributes:
        sample: The n draws, in free coordinates.
        replicates: (6, n), their weights under emulators of halves of the rows.
        size: Their effective number.
        log_evidence: The log of the integral of prior × emulated likelihood.
        evidence_error: Its root mean square distance to that of the halves.
        miss: The usual error, in nats, of an emulator that has not seen the latest batch there.
    """

    sample: Sample
    replicates: Tensor
    size: float
    log_evidence: float
    evidence_error: float
    miss: float


def located(
    rows: Table,
    start: Start,
    power: float,
    generator: torch.Generator,
    is_exploring: bool = False,
) -> Particles:
    """Return particles from prior × emulated likelihood^power.

    The emulator attends to the start's last guess, or without any to the whole prior.
    """
    prior, guesses = start.prior, start.guesses
    around = prior.space.unbound(prior.draws)[0]
    around = guesses[-1].sample(_FOCUS_DRAWS, generator) if guesses else around
    emulator = LawEmulator.fit(rows, around, prior.space, _ROWS_TO_LOCATE)
    target = _target(replace(emulator, is_exploring=is_exploring), prior, power)
    size = max(_PARTICLES, _PARTICLES_EACH * around.shape[1])
    return temper(start.sample(4 * size, generator)[None], start, target, size, 3, generator)


def _target(emulator: LawEmulator, prior: Prior, power: float) -> EmulatedPosterior:
    return EmulatedPosterior(prior, lambda free, _: emulator(free)[None], power, "cpu")


def draw(rows: Table, start: Start, generator: torch.Generator) -> LawDraws:
    """Return draws from the posterior, under an emulator that attends to that posterior."""
    prior, particles = start.prior, located(rows, start, 1.0, generator)
    emulator = LawEmulator.fit(rows, particles.points[0], prior.space, _ROWS_TO_ANSWER)
    start = Start(prior, [sampler.around(particles, generator)])
    pool, size, _ = sampler.draw(_target(emulator, prior, 1.0), start, _EFFORT, generator)
    sample = pool.sample(sampler.FEWEST_EFFECTIVE)
    sample = sample[sample.weights > 1e-6 / len(sample.weights)]
    sample = sample.at(with_prior(prior, sample.points)[0])

    halves = torch.stack([emulator.on(half)(sample.points) for half in in_halves(rows.folds)])
    gaps = finite(halves - emulator(sample.points))
    usual = (gaps.clamp(-1e3, 1e3) @ sample.weights)[:, None]
    log_weights = sample.weights.log() + gaps.minimum(usual + _MOST_FAVOUR)
    evidence_error = float(log_weights.logsumexp(1).square().mean().sqrt())
    miss = _miss(emulator, rows)
    return LawDraws(sample, log_weights.softmax(1), size, pool.log_mass, evidence_error, miss)


def _miss(emulator: LawEmulator, rows: Table) -> float:
    """Return by how much the earlier rows' emulator misses the latest batch's log likelihoods."""
    is_new = (rows.origin == rows.origin[-1]).flip(0).cumprod(0).flip(0).bool()
    is_new[: len(rows) // 2] = False
    new = rows[is_new & rows.log_likelihood.isfinite()]
    if not len(new):
        return math.inf
    predicted = emulator.on(~is_new).given_success()(new.free)
    return _SD_OVER_MEDIAN * float((predicted - new.log_likelihood).abs().median())
