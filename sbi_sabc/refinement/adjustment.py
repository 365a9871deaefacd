"""Removing the tolerance that is left, in the way that held-out simulations support."""

import math
from dataclasses import dataclass

import torch
from scipy.stats import chi2
from torch import Tensor

from sbi_sabc.refinement.density import DensityFit, centred
from sbi_sabc.refinement.fitting import affordable_rows
from sbi_sabc.refinement.kernel import Kernel
from sbi_sabc.refinement.likelihood import LocalLikelihood
from sbi_sabc.refinement.pool import Pool, Rows
from sbi_sabc.refinement.sample import Sample, effective_size
from sbi_sabc.refinement.transport import Transport
from sbi_sabc.simulation.prior import Prior

_MAX_DIMENSIONS = 80  # of θ and s together
TOO_MANY = "too many statistics and parameters"


@dataclass(frozen=True)
class Adjustment:
    """What was done: "none" for a `reason`, or "regression" or "likelihood" with a `strength`.

    `gain` is the rise of the held-out log density of θ given s, in nats a simulation.
    """

    method: str
    reason: str = ""
    strength: float = 0.0
    gain: float = 0.0

    def __str__(self) -> str:
        if self.method == "none":
            return f"none ({self.reason})"
        shrunk = f", shrunk to {self.strength:g}" if self.strength < 1 else ""
        return f"local {self.method}{shrunk} (held-out gain {self.gain:.2g} nats)"


def adjust(
    prior: Prior, pool: Pool, kernel: Kernel, weights: Tensor, generator: torch.Generator
) -> tuple[Sample, Adjustment]:
    """A weighted sample of free coordinates for the posterior at s_o, and how it was made."""
    assert pool.rows is not None
    space, rows, f = prior.space, pool.rows, len(prior.space.discrete)
    plain = Sample(rows.free.double(), weights, rows.held)
    used = kernel.relevant & (rows.offsets != rows.offsets[0]).any(0)
    if f + int(used.sum()) > _MAX_DIMENSIONS:
        return plain, Adjustment("none", TOO_MANY)
    size = affordable_rows(f + int(used.sum()), 25_000)
    index = plain.at(torch.arange(len(rows), device="cpu")).thinned(size, generator)
    near = rows[index.points]
    if not near.offsets[:, used].any():
        return plain, Adjustment("none", "the statistics match exactly")
    if effective_size(index.weights[index.held]) < 10:
        return plain, Adjustment("none", "too few simulations to validate it")
    if _is_outside(index.at(near.offsets[:, used].double() / kernel.scale[used])):
        return plain, Adjustment("none", "the observation lies outside the simulations")

    def statistics(of: Rows) -> Tensor:
        return _tamed(of.offsets[:, used], kernel.scale[used], generator)

    joint = index.at(torch.cat([near.free.double(), statistics(near)], 1))
    held = joint[joint.held].thinned(2_000, generator)
    # A few heavy draws, as in a faint mode, would drown the validation in noise.
    held = Sample(
        held.points, held.weights.clamp_max(2 * held.mean(held.weights.log()).exp()), held.held
    )
    around = DensityFit(space, joint.at(joint.points[:, :f]), generator).validated
    candidates = {}

    def unbounded(points: Tensor) -> Tensor:
        return torch.cat([space.unbound(points[:, :f])[0], points[:, f:]], 1)

    spread = joint.mean((joint.points - joint.mean(joint.points)).square())[:f].sqrt()
    if not (space.discrete & (spread < 2)).any():  # a shift means nothing to a few categories
        transport = Transport(joint.at(unbounded(joint.points)), f)
        for strength in (1.0, 0.5):
            gains = transport.gains(unbounded(held.points), strength)
            candidates["regression", strength] = gains, transport.fit.components

    # Weights that depend on θ alone leave p(s | θ) as it is.
    fair = pool.fair_rows(size)
    focus = around.log_prob(fair.free) - fair.log_prior - pool.log_coverage(fair)
    focus = (3 * sum(pool.counts) * focus.exp()).clamp_max(1)
    points = torch.cat([centred(space, fair.free.double(), generator), statistics(fair)], 1)
    local = Sample(points, focus, fair.held)
    if effective_size(focus) > 20:
        likelihood = LocalLikelihood(local.thinned(size, generator), prior, around)
        scores = likelihood.scores(held.points, generator)
        gains = scores - around.log_prob(held.points[:, :f])
        candidates["likelihood", 1.0] = gains, likelihood.fit.components

    ranking = _supported(candidates, held.at(held.points[:, f:]))
    for gain, method, strength in ranking:
        if method == "likelihood":
            sample = likelihood.apply(generator)
        else:
            moved = transport.apply(strength, generator)
            sample = moved.at(space.clamp(space.bound(moved.points), torch.float64))
        if sample is not None:
            return sample, Adjustment(method, "", strength, gain)
    return plain, Adjustment("none", "held-out simulations showed no gain")


def borders_failures(prior: Prior, pool: Pool, weights: Tensor, generator: torch.Generator) -> bool:
    """Whether simulations fail more often just around the posterior than inside it.

    The local models see only valid simulations, and would spread into the region that fails.
    """
    assert pool.rows is not None
    rows, fair = pool.rows, pool.fair_rows(50_000)
    inner = DensityFit(
        prior.space, Sample(rows.free.double(), weights, rows.held), generator
    ).validated
    base = -fair.log_prior - pool.log_coverage(fair)
    valid = [(base + d.log_prob(fair.free)).logsumexp(0) for d in (inner, inner.widened(2))]
    return bool(valid[1] - valid[0] < math.log(0.92))


def _supported(
    candidates: dict[tuple[str, float], tuple[Tensor, int]], held: Sample
) -> list[tuple[float, str, float]]:
    """The candidates that gain on held-out simulations, best first.

    A clear mean gain is not enough, as the unadjusted posterior is at its best at s_o. So the
    gains are also regressed on the offsets, and read at zero. That is noisy: a model of one or two
    components gets the benefit of the doubt there, and one of many has to prove itself.
    """
    s, weights = held.points, held.weights / held.weights.sum()
    linear = s[:, : s.shape[1] * (effective_size(weights) > 20 * s.shape[1])]
    design = torch.cat([torch.ones_like(s[:, :1]), s.square().sum(1, keepdim=True), linear], 1)
    design = design / held.mean(design.square()).sqrt().clamp_min(1e-100)
    solver = torch.linalg.pinv(design.T @ (design * weights[:, None])) @ (design.T * weights)

    def surely(gains: Tensor) -> float:
        return float(weights @ gains - 2 * (weights * (gains - weights @ gains)).norm())

    passed = {}
    for key, (gains, components) in candidates.items():
        gains = gains.nan_to_num(-20.0).clamp(-20, 20)
        fitted = solver @ gains
        error = (solver[0] * (gains - design @ fitted)).norm()
        if surely(gains) > 0 and fitted[0] > min(math.log2(components) - 2.5, 1.5) * error:
            passed[key] = gains

    def merit(key: tuple[str, float]) -> float:
        """The likelihood's gain errs downwards, and it is steadier, so it wins a near tie."""
        lead = passed[key] - passed.get(("likelihood", 1.0), 0)
        return surely(lead) - 0.05 * (key[0] != "likelihood")

    return [(float(weights @ passed[key]), *key) for key in sorted(passed, key=merit, reverse=True)]


def _is_outside(offsets: Sample) -> bool:
    """Whether zero is an outlier among the weighted offsets, so that models would extrapolate."""
    mean = offsets.mean(offsets.points)
    deviations = offsets.points - mean
    covariance = deviations.T @ (deviations * offsets.weights[:, None]) / offsets.weights.sum()
    covariance.diagonal().add_(1e-9 * covariance.diagonal().max() + 1e-100)
    return float(mean @ torch.linalg.solve(covariance, mean)) > chi2.isf(1e-3, len(mean))


def _tamed(offsets: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
    """Offsets that Gaussians can model: counts spread over their cells, far tails drawn in."""
    steps = offsets.sort(0).values.diff(dim=0)
    tied = (steps == 0).float().mean(0) > 0.5
    cell = steps.where(steps > 0, torch.inf).amin(0).nan_to_num(posinf=0).where(tied, 0)
    jitter = torch.empty_like(offsets).uniform_(-0.5, 0.5, generator=generator)
    s = (offsets + cell * jitter).double() / scale
    return s.clamp(-8, 8) + s.sign() * (s.abs() - 8).clamp_min(0).log1p()
