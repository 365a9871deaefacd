"""Fitting Gaussian mixtures to weighted samples, by expectation maximisation."""

import torch
from torch import Tensor

from sbi_sabc.compiling import kernels
from sbi_sabc.densities.mixture import RIDGE, Mixture, blend, monomials
from sbi_sabc.densities.sample import Sample, effective_size

_NUMBERS = 2**16  # responsibilities computed at a time, so that they stay in the cache
# A subsample for the early iterations has at least so many effective points: in all, and for each
# coefficient of the mixture.
_FEWEST_POINTS, _POINTS_PER_COEFFICIENT = 3_000, 20
_FEWEST_TO_VALIDATE = 4  # effective points in each part; with fewer, one Gaussian is fitted to all
_LEAST_GAIN = 0.004  # in the mean held-out log density, for a split to count as a success
_LEAST_STRAY_SHARE = 1e-4  # of the weight, for the points that no component describes to get one
_BIMODAL_BELOW = 1.6  # the `_peakedness` under which a coordinate is taken to have two peaks
# Up to so many components, a split that gains nothing may still open the way to one that does, as
# with a square of four modes. With more, it would only double the cost.
_FEW_COMPONENTS = 8
_MOST_COMPILED_DIMENSIONS = 16  # with more, the products are so large that torch is as fast


def affordable_rows(dimensions: int, wanted: int) -> int:
    """Return how many rows to fit: at most `wanted`, and so few that `monomials` takes ~100 MB."""
    return min(wanted, max(10 * dimensions, 25_000_000 // (dimensions + 1) ** 2))


class Fit:
    """A search for the Gaussian mixture that best predicts a sample's held-out points.

    It starts from one component, and splits the components for as long as that gains, so it tries
    about 1, 2, 4, ... of them. The work is done in standardised coordinates.

    Args:
        sample: The weighted points (n, d).
        most: The largest number of components.
        iterations: The iterations of expectation maximisation after each split.

    Attributes:
        validated: The best mixture, in the sample's coordinates. It has not seen the held-out
            points, unless there were too few to hold any out.
    """

    def __init__(self, sample: Sample, most: int, iterations: int = 20) -> None:
        self._centre = sample.mean(sample.points)
        scale = sample.mean((sample.points - self._centre).square()).sqrt()
        self._scale = scale.maximum(1e-14 * self._centre.abs()).clamp_min(1e-100)
        self._all = sample.at((sample.points - self._centre) / self._scale)
        train, held = self._all[~sample.held], self._all[sample.held]
        if min(effective_size(train.weights), effective_size(held.weights)) < _FEWEST_TO_VALIDATE:
            train, held, most = self._all, self._all, 1

        def score(mixture: Mixture) -> float:
            log_prob = mixture.log_prob(held.points)
            # One point of a mode that the training points lack must not favour the broadest fit.
            return float(held.mean(log_prob.clamp_min(_floor(log_prob, mixture))))

        features, d = monomials(train.points), len(scale)
        mixture, sizes = _maximise(features, train.weights[None], d)
        size = effective_size(train.weights)
        self._best, best_score, misses = mixture, score(mixture), 0
        for _ in range(most.bit_length() + 1):
            count = len(sizes)
            if misses >= (2 if count <= _FEW_COMPONENTS else 1):
                break
            mixture = _split(mixture, sizes, most - count, train, features)
            if len(mixture.weights) == count:
                break
            # Most iterations only have to get near the optimum, and a subsample serves for that.
            coefficients = len(mixture.weights) * len(features)
            every = int(size / max(_FEWEST_POINTS, _POINTS_PER_COEFFICIENT * coefficients))
            if every > 1:
                subsample = features[:, ::every].contiguous(), train.weights[::every]
                mixture = _iterate(mixture, *subsample, iterations)[0]
            mixture, sizes = _iterate(
                mixture, features, train.weights, 2 if every > 1 else iterations
            )
            gain = score(mixture) - best_score
            misses = 0 if gain > _LEAST_GAIN else misses + 1
            if gain > 0:
                self._best, best_score = mixture, best_score + gain
        self.validated = self._in_units(self._best)

    def complete(self, iterations: int = 10) -> Mixture:
        """Return the best mixture, fitted further to all points.

        Points far from every component get a component of their own, or they would inflate another.
        """
        log_prob = self._best.log_prob(self._all.points)
        far = log_prob < _floor(log_prob, self._best)
        near, strays = self._all[~far], self._all[far]
        mixture = _iterate(self._best, monomials(near.points), near.weights, iterations)[0]
        share = float(strays.weights.sum() / self._all.weights.sum())
        if share > _LEAST_STRAY_SHARE:
            own = _maximise(monomials(strays.points), strays.weights[None], len(self._scale))[0]
            usual = torch.einsum("k,kij->ij", mixture.weights, mixture.covariances)
            own = Mixture(own.weights, own.means, own.covariances + usual)
            mixture = blend((1 - share, mixture), (share, own))
        return self._in_units(mixture)

    def _in_units(self, mixture: Mixture) -> Mixture:
        """Return a mixture of the standardised coordinates in the sample's own."""
        covariances = mixture.covariances * self._scale * self._scale[:, None]
        return Mixture(mixture.weights, mixture.means * self._scale + self._centre, covariances)


def _floor(log_prob: Tensor, mixture: Mixture) -> float:
    """Return the log density below which a point is not described by the mixture.

    It lies far below the median of `log_prob` (n,).
    """
    return float(log_prob.median()) - 15 - 3 * mixture.means.shape[1] ** 0.5


def _iterate(
    mixture: Mixture, features: Tensor, weights: Tensor, iterations: int
) -> tuple[Mixture, Tensor]:
    """Run expectation maximisation, and return the mixture and its components' effective sizes.

    The compiled kernel runs if it is available. It stops before an iteration in which a component
    has too few points, and torch does that one.

    Args:
        mixture: The mixture to start from.
        features: The `monomials` (F, n) of the points.
        weights: The weights (n,) of the points.
        iterations: The number of iterations. A single component needs, and gets, only one.
    """
    d = mixture.means.shape[1]
    left = iterations if len(mixture.weights) > 1 else 1
    compiled = kernels("densities.compiled", features) if d <= _MOST_COMPILED_DIMENSIONS else None
    while left:
        if compiled:
            mixture, sizes, done = compiled.iterate(mixture, features, weights, left)
            left -= done
        if left:
            mixture, sizes = _maximise(features, _expect(mixture, features, weights), d)
            left -= 1
    return mixture, sizes


def _expect(mixture: Mixture, features: Tensor, weights: Tensor) -> Tensor:
    """Return the responsibilities (K, n) times the points' weights. This is the E step."""
    coefficients = mixture.coefficients()
    shares = features.new_empty(len(coefficients), len(weights))
    size = max(256, _NUMBERS // len(shares))
    for start in range(0, len(weights), size):
        own = slice(start, start + size)
        part = coefficients @ features[:, own]
        part = part.sub_(part.amax(0)).float().clamp_min_(-60).exp_()
        torch.mul(part, weights[own] / part.sum(0), out=shares[:, own])
    return shares


def _maximise(features: Tensor, shares: Tensor, d: int) -> tuple[Mixture, Tensor]:
    """Return the best mixture and each component's effective sample size. This is the M step.

    Components with too few points to fill the dimensions are dropped, except for the largest.

    Args:
        features: The `monomials` (F, n) of the points.
        shares: The weighted responsibilities (K, n).
        d: The number of dimensions.
    """
    moments, sizes = _moments(features, shares)
    # One heavy point can make a component's effective size tiny, which must not cost a mode its
    # component. So its mean and covariance then come from capped weights.
    if (few := sizes < d + 2).any():
        top = shares[few].topk(min(2 * d + 4, shares.shape[1])).values
        capped = shares[few].minimum(top[:, -1:].maximum(top[:, :1] / 1_000))
        shapes, sizes[few] = _moments(features, capped)
        moments[few] = shapes * moments[few, :1] / shapes[:, :1].clamp_min(1e-300)
    alive = sizes >= sizes.max().clamp_max(d + 2)  # fewer points cannot fill d dimensions
    moments, sizes = moments[alive], sizes[alive]
    mass = moments[:, :1]
    means, (i, j) = moments[:, 1 : d + 1] / mass, torch.triu_indices(d, d, device="cpu")
    covariances = means.new_empty(len(means), d, d)
    covariances[:, i, j] = covariances[:, j, i] = moments[:, d + 1 :] / mass
    covariances -= means[:, :, None] * means[:, None]
    # Few points understate the variances and overstate the correlations.
    diagonal = covariances.diagonal(0, 1, 2)
    diagonal *= 1 + (d / sizes[:, None]).square().clamp_max(1)
    diagonal += RIDGE * (1 + means.square() + diagonal)
    covariances *= (1 + 1 / sizes)[:, None, None]
    return Mixture(mass[:, 0] / mass.sum(), means, covariances), sizes


def _moments(features: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return each component's weighted sums (K, F) of the features, and its effective size (K,)."""
    moments, norms = shares @ features.T, torch.linalg.vector_norm(shares, dim=1)
    return moments, (moments[:, 0] / norms.clamp_min(1e-150)).square()


def _split(mixture: Mixture, sizes: Tensor, most: int, sample: Sample, features: Tensor) -> Mixture:
    """Return the mixture with up to `most` components split in two, the largest first.

    Only components with enough points for two are split. The halves move apart along the longest
    axis, to follow curves and separate modes, and they differ in width, to fit tails. In many
    dimensions that axis misses modes, so a coordinate with two peaks is preferred to it.

    Args:
        mixture: The mixture of K components.
        sizes: Their effective sample sizes (K,).
        most: The largest number of components to split.
        sample: The points that the mixture was fitted to.
        features: The `monomials` (F, n) of those points.
    """
    d = mixture.means.shape[1]
    order = sizes.argsort(descending=True)
    count = min(most, int((sizes > 6 * (d + 2)).sum()))
    split, kept = order[:count], order[count:]
    if not count:
        return mixture
    variances, axes = torch.linalg.eigh(mixture.covariances[split])
    peakedness, column = _peakedness(mixture, sample, features)[split].min(1)
    across_peaks = mixture.covariances[split, column]
    across_peaks = across_peaks / across_peaks.gather(1, column[:, None]).sqrt()
    longest_axis = variances[:, -1:].sqrt() * axes[..., -1]
    step = 0.7 * across_peaks.where(peakedness[:, None] < _BIMODAL_BELOW, longest_axis)
    inner = mixture.covariances[split] - step[:, :, None] * step[:, None]
    half, means = mixture.weights[split] / 2, mixture.means[split]
    return Mixture(
        torch.cat([mixture.weights[kept], half, half]),
        torch.cat([mixture.means[kept], means - step, means + step]),
        torch.cat([mixture.covariances[kept], 0.7 * inner, 1.3 * inner]),
    )


def _peakedness(mixture: Mixture, sample: Sample, features: Tensor) -> Tensor:
    """Return kurtosis − skewness² (K, d) of each coordinate within each component.

    It is 3 for a normal distribution, 1.8 for a uniform one, and 1 for two points.
    """
    shares, x = _expect(mixture, features, sample.weights), sample.points.T
    square = x.square()
    powers = torch.cat([x, square, square * x, square.square()])
    mean, second, third, fourth = (shares @ powers.T / shares.sum(1, keepdim=True)).chunk(4, 1)
    variance = second - mean**2
    skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    # In a very narrow component these differences are rounding errors.
    return (kurtosis - skewness**2).where(variance > 1e-6 * second, 3)
