"""Gaussian process regression of several outputs that share one kernel, in float64."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.statistics.adam import Adam

_STEPS, _RATE = 40, 0.2  # of Adam, for the kernel's parameters
_JITTER = 1e-11  # of each row's own variance, which keeps the Cholesky factor in existence
# The logarithms of the first variances: of the linear term, the quadratic term and the noise.
_FIRST_LOG_VARIANCES = 0.0, -2.0, -8.0


@dataclass(frozen=True)
class Covariance:
    """A quadratic trend plus a rational quadratic kernel, in a metric that is learned.

    Its inputs (n, 2 f) are θ twice: standardised one by one, and whitened. A simulator may bend
    along single parameters, or along the combinations that the data determine.

    Attributes:
        log_stretch: (f,), the log factors on the standardised coordinates.
        mixing: (f, f), the map of the whitened ones.
        log_variances: (3,), of the linear term, the quadratic term and the noise.
    """

    log_stretch: Tensor
    mixing: Tensor
    log_variances: Tensor

    def _features(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        standard, white = inputs.chunk(2, 1)
        mixed = torch.cat([standard * self.log_stretch.exp(), white @ self.mixing], 1)
        return mixed / (4 * white.shape[1]) ** 0.5, white / white.shape[1] ** 0.5

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the covariances (n, m) of the function at two sets of inputs."""
        (a, white_a), (b, white_b) = self._features(left), self._features(right)
        linear, quadratic, _ = self.log_variances.exp()
        products = a @ b.T
        halved_squares = (a.square().sum(1)[:, None] + b.square().sum(1)) / 2 - products
        trend = torch.addmm(quadratic * products.square(), linear * white_a, white_b.T)
        return (1 + halved_squares / 2) ** -2 + trend + 1

    def variances(self, inputs: Tensor) -> Tensor:
        """Return the function's variance (n,) at each input."""
        mixed, white = (part.square().sum(1) for part in self._features(inputs))
        linear, quadratic, _ = self.log_variances.exp()
        return 2 + linear * white + quadratic * mixed.square()

    def of_rows(self, inputs: Tensor, noise: Tensor) -> Tensor:
        """Return the covariance matrix of rows whose noise has these relative variances (n,)."""
        own = self.log_variances[2].exp() * noise + _JITTER * len(noise) * self.variances(inputs)
        return self(inputs, inputs) + own.diag()

    @classmethod
    def fit(cls, inputs: Tensor, outputs: Tensor, noise: Tensor) -> "Covariance":
        """Maximise the marginal likelihood of outputs (n, k) that have one common amplitude."""
        f = inputs.shape[1] // 2
        log_stretch, change = inputs.new_full((f,), -0.5), inputs.new_zeros(f, f)
        parameters = [log_stretch, change, inputs.new_zeros(3)]
        identity, first = inputs.new_ones(f).diag(), inputs.new_tensor(_FIRST_LOG_VARIANCES)

        def present() -> "Covariance":
            # Adam moves every number alike, so these factors set how far each may go.
            log_stretch, change, log_variances = parameters
            return cls(log_stretch, (identity + change / f**0.5) / 2, first + 2 * log_variances)

        optimiser = Adam([parameter.requires_grad_() for parameter in parameters])
        for step in range(_STEPS):
            with torch.enable_grad():
                matrix = present().of_rows(inputs, noise)
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix.detach()))
            solved = inverse @ outputs
            # The slope in the matrix of n log(tr Yᵀ K⁻¹ Y) + log det K.
            slope = inverse - solved @ solved.T * (len(inputs) / (outputs * solved).sum())
            gradients = torch.autograd.grad(matrix, parameters, slope)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
            optimiser.step(_RATE * (1 - step / _STEPS))
        parameters = [parameter.detach() for parameter in parameters]
        return present()


@dataclass(frozen=True)
class GaussianProcess:
    """The regression of `outputs` (n, k) on `inputs` (n, 2 f).

    Attributes:
        noise: (n,), how much less than others each row has to be fitted, as a variance.
        weights: (n,), how much each row counts when the size of the errors is measured.
        numbers: (n,), the rows' places in the table that they were chosen from.
    """

    covariance: Covariance
    inputs: Tensor
    outputs: Tensor
    noise: Tensor
    weights: Tensor
    numbers: Tensor

    def on(self, rows: Tensor) -> "GaussianProcess":
        """Return the regression on these rows alone, with the same kernel."""
        columns = self.inputs, self.outputs, self.noise, self.weights, self.numbers
        return GaussianProcess(self.covariance, *(column[rows] for column in columns))

    @cached_property
    def _inverse_factor(self) -> Tensor:
        factor = torch.linalg.cholesky(self.covariance.of_rows(self.inputs, self.noise))
        identity = torch.ones_like(self.noise).diag()
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    @cached_property
    def _coefficients(self) -> Tensor:
        return self._inverse_factor.T @ (self._inverse_factor @ self.outputs)

    @cached_property
    def _precisions(self) -> Tensor:
        return self._inverse_factor.square().sum(0)

    @cached_property
    def _amplitudes(self) -> Tensor:
        """The variance (k,) of each output at which its errors are as large as they are seen.

        They are seen by predicting each row from all the others.
        """
        squared_scores = self._coefficients.square() / self._precisions[:, None]
        return self.weights @ squared_scores / self.weights.sum().clamp_min(1e-300)

    def __call__(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (m, k) and the variance (m, k) at new inputs."""
        across = self.covariance(inputs, self.inputs)
        explained = (across @ self._inverse_factor.T).square_().sum(1)
        doubt = (self.covariance.variances(inputs) - explained).clamp_min(0)
        doubt = doubt + self.covariance.log_variances[2].exp()
        return across @ self._coefficients, doubt[:, None] * self._amplitudes
