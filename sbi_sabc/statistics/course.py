"""The statistics of a smooth course with noise around it, such as a regression or an ODE.

Hundreds of columns then move together with θ, within a subspace of few dimensions. The data's
coordinates in that subspace, and the size and the memory of what is left, hold all that the data
tell. Rows far from the posterior show the subspace best, since their signal drowns the noise.
"""

from dataclasses import dataclass, replace

import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.statistics.features import features_of, noise_features
from sbi_sabc.statistics.ranked import leading_components, normal_scores
from sbi_sabc.statistics.relevance import dependence
from sbi_sabc.statistics.scaling import some
from sbi_sabc.statistics.structure import Structure

_WAVES = 96  # random features of θ, beside the linear ones, that follow the course over the prior
_WIDEST_SPAN = 64  # dimensions of the course over all rows, or three for each parameter
_FURTHER_DIRECTIONS = 32  # that come from the rows far from the posterior, without regard to θ
_MOST_SQUARED = 12  # parameters up to which all their products count near the posterior
_NOISE_EDGE = 1.15  # times the largest singular value that noise alone would give
_LEAST_SIGNAL = 0.003  # variance of a direction near the posterior, over that of its noise
_NOISE_LEVEL = 1e-3  # the chance that a feature of the noise is kept needlessly
_TESTED_ROWS = 2_500


@dataclass(frozen=True)
class Course:
    """The map from D values, in the order of time, to K coordinates and a few features of noise.

    Attributes:
        centre: (D,). The mean of the values near the posterior.
        scale: (D,). The sd of their noise there.
        memory: (lags,). The noise's autoregression on the values before, the latest last.
        channels: The number of values for each time step.
        basis: (D, K). Orthonormal directions in which the whitened values move with θ.
        informative: A mask of the features of the noise that depend on θ.
        error: The sds by which what the basis misses may shift a posterior.
    """

    centre: Tensor
    scale: Tensor
    memory: Tensor
    channels: int
    basis: Tensor
    informative: Tensor
    error: float = 0.0

    def __call__(self, values: Tensor) -> Tensor:
        """Return the statistics (n, K + F) of the values (n, D)."""
        coordinates, rest = self.split(values)
        return torch.cat([coordinates, self._noise(rest)[:, self.informative]], 1)

    def whitened(self, values: Tensor) -> Tensor:
        """Return the values (n, D) in units in which the noise near the posterior is white."""
        z = (values.double() - self.centre) / self.scale
        white = z.clone()
        for lag, coefficient in enumerate(self.memory.flip(0).tolist(), 1):
            white[:, lag:].sub_(z[:, :-lag], alpha=coefficient)
        return white

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates (n, K) of the values (n, D), and what they leave (n, D)."""
        white = self.whitened(values)
        coordinates = white @ self.basis
        return coordinates, white.addmm_(coordinates, self.basis.T, alpha=-1)

    def _noise(self, rest: Tensor) -> Tensor:
        """Return the size and the tails of the white noise, and the memory of the noise itself."""
        denominator = [1.0, *(-self.memory.flip(0)).tolist()]
        coloured = torch.from_numpy(lfilter([1.0], denominator, rest.numpy()))
        shape = len(rest), -1, self.channels
        return noise_features(rest.view(shape), coloured.view(shape))


def fit_course(inputs: Tensor, values: Tensor, is_near: Tensor, channels: int) -> Course | None:
    """Return the course of simulations, or None if their mean does not depend on θ.

    Args:
        inputs: (n, f). θ, standardised near the posterior.
        values: (n, D). The data, on a scale on which their noise is about additive.
        is_near: (n,). A mask of the rows near the posterior.
        channels: The number of values for each time step.
    """
    inputs, values = inputs.double(), values.double()
    local = _local_features(inputs[is_near])
    course = _whitening(local, values[is_near], channels)
    white = course.whitened(values)
    span, strengths = _span(inputs, white)
    if not span.shape[1]:
        return None
    basis = _near_basis(local, white[is_near], _widened(span, white[~is_near]))
    if not basis.shape[1]:
        return None
    # Each direction of the span is blurred by noise in all D values, the more the weaker it is.
    blurs = len(basis) * ((span.T @ basis) / strengths[:, None]).square().sum(0)
    error = float(blurs[: inputs.shape[1]].clamp_max(1).mean().sqrt())
    course = replace(course, basis=basis, error=error)
    noise = course._noise(course.split(values[is_near][-_TESTED_ROWS:])[1])
    p = dependence(inputs[is_near][-_TESTED_ROWS:], noise)
    return replace(course, informative=p < _NOISE_LEVEL / len(p))


def _local_features(inputs: Tensor) -> Tensor:
    """Return an orthonormal basis (n, P) of the quadratic functions of the inputs (n, f)."""
    n, f = inputs.shape
    first, second = torch.triu_indices(f, f, device="cpu")
    if f > _MOST_SQUARED or len(first) > n / 10:
        first = second = torch.arange(f, device="cpu")
    terms = [torch.ones_like(inputs[:, :1]), inputs, inputs[:, first] * inputs[:, second]]
    return torch.linalg.qr(torch.cat(terms, 1)).Q


def _whitening(local: Tensor, values: Tensor, channels: int) -> Course:
    """Return a course with no basis yet, whose units make the noise of these values white."""
    local, values = torch.linalg.qr(local[-_TESTED_ROWS:]).Q, values[-_TESTED_ROWS:]
    residuals = values - local @ (local.T @ values)
    # A row's own noise level must not count, or the noisiest few would set the scales.
    scale = residuals.square().mean(0).sqrt().clamp_min(1e-100)
    levels = (residuals / scale).square().mean(1, keepdim=True).sqrt().clamp_min(1e-100)
    residuals = residuals / levels * levels.median()
    scale = residuals.square().mean(0).sqrt().maximum(1e-7 * values.abs().mean(0)) + 1e-100
    scale = _pooled(scale, channels, len(values))
    z, lags = (residuals / scale)[:200], 2 * channels
    lagged = pad(z, (lags, -1)).unfold(1, lags, 1).flatten(0, 1)
    gram = lagged.T @ lagged + torch.eye(lags, dtype=z.dtype, device="cpu")
    memory = torch.linalg.solve(gram, lagged.T @ z.flatten())
    nothing = scale.new_empty(len(scale), 0)
    return Course(values.mean(0), scale, memory, channels, nothing, nothing[0] > 0)


def _pooled(scale: Tensor, channels: int, rows: int) -> Tensor:
    """Return the sds (D,) drawn towards their channel's, as far as they differ by chance alone."""
    logarithms = scale.log().view(-1, channels)
    usual = logarithms.median(0).values
    chance = 0.75 / rows  # the variance of a log sd is 1 / 2n, and more if the tails are heavy
    offsets = logarithms - usual
    share = (1 - chance / offsets.square().mean(0)).clamp_min(0).nan_to_num(0)
    return (usual + share * offsets).exp().flatten()


def _span(inputs: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """Return orthonormal directions (D, K) that hold the course of all rows, and their strengths.

    The whitened values (n, D) are regressed on features of the inputs (n, f). A row counts the less
    the more is left of it, so that neither a large noise nor an explosion decides the fit.
    """
    (n, f), size = inputs.shape, white.shape[1]
    waves = inputs.new_empty(f + 1, min(_WAVES, n // 10))
    waves.normal_(generator=torch.Generator().manual_seed(0))
    longest = float(inputs.abs().amax(1).quantile(0.95).clamp_min(10).log10())
    lengths = torch.logspace(0.3, longest + 0.3, waves.shape[1], dtype=inputs.dtype, device="cpu")
    phases = inputs @ waves[1:] / lengths / f**0.5 * 2 + 10 * waves[0]
    features = torch.cat([torch.ones_like(inputs[:, :1]), inputs, phases.cos()], 1)
    # At first, the noise of a row is judged by the differences of its neighbours.
    levels = white.diff(dim=1).square().mean(1, keepdim=True).div(2).sqrt()
    for _ in range(2):
        levels = levels.maximum(levels.median() / 2).clamp_min(1e-100)
        basis = torch.linalg.qr(features / levels).Q.float()
        scaled = (white / levels).float()
        signal = basis.T @ scaled
        most = min(max(_WIDEST_SPAN, 3 * f), size // 2)
        _, sizes, axes = torch.linalg.svd(signal.double(), full_matrices=False)
        is_signal = sizes[:most] > _NOISE_EDGE * (size**0.5 + basis.shape[1] ** 0.5)
        span = axes[:most][is_signal].T
        rest = white - white @ span @ span.T
        levels = (rest.square().sum(1, keepdim=True) / (size - span.shape[1])).sqrt()
    return span, sizes[:most][is_signal]


def _widened(span: Tensor, far: Tensor) -> Tensor:
    """Return the span (D, K) with the principal components of what it leaves of the far rows.

    The features of θ follow only a part of the course over a wide prior.
    """
    count = min(_FURTHER_DIRECTIONS, len(span) // 8, len(far) // 4)
    if not count:
        return span
    rest = some(far, 2_000) - some(far, 2_000) @ span @ span.T
    rest = rest / rest.norm(dim=1, keepdim=True).clamp_min(1e-100)
    return torch.linalg.qr(torch.cat([span, leading_components(rest, count)[2].T], 1)).Q


def _near_basis(local: Tensor, white: Tensor, span: Tensor) -> Tensor:
    """Return the directions (D, K) within the span in which the rows near the posterior move."""
    coordinates = white @ span
    coordinates = coordinates - coordinates.mean(0)
    signal = local.T @ coordinates
    (n, terms), size = local.shape, span.shape[1]
    noise = (coordinates.T @ coordinates - signal.T @ signal) / (n - terms)
    noise.diagonal().mul_(1 + 1e-9).add_(1e-12)
    whitening = torch.linalg.cholesky(noise).inverse().T
    _, sizes, axes = torch.linalg.svd(signal @ whitening, full_matrices=False)
    least = max(_NOISE_EDGE * (size**0.5 + terms**0.5), (_LEAST_SIGNAL * n) ** 0.5)
    return torch.linalg.qr(span @ whitening @ axes[sizes > least].T).Q


def information_loss(course: Course, structure: Structure, inputs: Tensor, values: Tensor) -> float:
    """Return the largest share of a variance of θ that other features of the data would remove.

    They are those of what the course leaves, as a series, and of how its tails and its size vary
    along the course. The share is that by which they lower the error of a regression of θ. It is
    one if the rows are too few to tell.

    Args:
        course: The course.
        structure: The layout of what it leaves.
        inputs: (n, f). The standardised θ of rows near the posterior.
        values: (n, D). Their values.
    """
    inputs, values = inputs[-_TESTED_ROWS:].double(), values[-_TESTED_ROWS:]
    own, rest = course(values), course.split(values)[1]
    rest = rest / rest.square().mean(1, keepdim=True).sqrt().clamp_min(1e-100)
    sizes = rest.abs() - rest.abs().mean(1, keepdim=True)
    others = [(2 * rest).tanh() @ course.basis, sizes @ course.basis, sizes @ course.basis.abs()]
    others.append(features_of(structure, rest, with_course=False))
    own = (own - own.mean(0)) / own.std(0).clamp_min(1e-100)
    known = _local_features(own.clamp(-5, 5))
    everything = torch.cat([known, normal_scores(torch.cat(others, 1)) / len(own) ** 0.5], 1)
    if len(own) < 4 * everything.shape[1]:
        return 1.0
    errors = []
    for features in (known, everything):
        axes, sizes, _ = torch.linalg.svd(features, full_matrices=False)
        axes = axes[:, sizes > 1e-4 * sizes[0]]
        residuals = inputs - axes @ (axes.T @ inputs)
        errors.append((residuals.T @ residuals).diagonal() / (len(own) - axes.shape[1]))
    return float((1 - errors[1] / errors[0]).max())
