"""A misfit that shows only given the values before: the one-step residuals of a series.

The observation and the simulations from the posterior pass through one autoregression. What that
leaves of the observation should look like what it leaves of them, whether or not it suits the data.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

_LAGS = 8
_FEWEST_VALUES, _FEWEST_SIMULATIONS = 16, 30
_MOST_NUMBERS = 500_000  # of the simulations that are compared
# Sds of the simulations' own values of a feature. The tails' is a maximum, whose law is skewed.
_LIMITS = {"tails": 5.0, "mean": 4.0, "memory": 4.0}


@dataclass(frozen=True)
class Residuals:
    """The one-step residuals of D values, in units of their sd under the model.

    Attributes:
        observed: (D,), those of the observation.
        simulated: (n, D), those of the simulations.
        failures: Which of "tails", "mean" and "memory" are unlike the simulations'.
    """

    observed: Tensor
    simulated: Tensor
    failures: list[str]

    def __str__(self) -> str:
        if not self.failures:
            return "their tails, mean and memory are like those of simulations"
        features = " and ".join(self.failures)
        return f"the one-step residuals are unlike simulated ones in their {features}"


def one_step_residuals(simulated: Tensor, observed: Tensor) -> Residuals | None:
    """Return the residuals of simulations (n, D) and an observation (D,); None if they are few."""
    count = max(_FEWEST_SIMULATIONS, _MOST_NUMBERS // max(1, len(observed)))
    if len(simulated) < _FEWEST_SIMULATIONS or len(observed) < _FEWEST_VALUES:
        return None
    # The observation is treated as one more simulation throughout, so that it has no handicap.
    values = torch.cat([observed[None].double(), simulated[:count].double()])
    # Logarithms of only the steps that happen to be positive would add wild values of their own.
    values = _standardised(values.log() if (values > 0).all() else values)
    lagged = pad(values, (_LAGS, -1)).unfold(1, _LAGS, 1).flatten(0, 1)
    gram = lagged.T @ lagged + torch.eye(_LAGS, dtype=values.dtype, device="cpu")
    coefficients = torch.linalg.solve(gram, lagged.T @ values.flatten())
    residuals = _standardised(values - (lagged @ coefficients).view_as(values))
    features = _features(residuals)
    failures = [name for name, limit in _LIMITS.items() if _stands_out(features[name], limit)]
    return Residuals(residuals[0], residuals[1:], failures)


def _standardised(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0)


def _features(residuals: Tensor) -> dict[str, Tensor]:
    """Return each feature (n,) of each row. None depends on the row's scale."""
    centred = residuals - residuals.mean(1, keepdim=True)
    scale = centred.abs().mean(1).clamp_min(1e-12)
    clipped = (centred / scale[:, None]).clamp(-4, 4)  # so that a wild value fails only the tails
    return {
        "tails": (centred.abs().amax(1) / scale).clamp_min(1).log(),
        "mean": residuals.mean(1) / scale,
        "memory": (clipped[:, 1:] * clipped[:, :-1]).mean(1),
    }


def _stands_out(feature: Tensor, limit: float) -> bool:
    """Return whether the first value lies beyond all the others, and so many sds from them."""
    distances = (feature - feature[1:].mean()).abs()
    return bool(distances[0] > (limit * feature[1:].std()).maximum(distances[1:].max()))
