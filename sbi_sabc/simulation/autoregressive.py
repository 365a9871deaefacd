"""Normal noise that is correlated in time, as a law for a simulator to return."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad


class NormalAR1(Distribution):
    """A series `loc` plus stationary, normal, autoregressive noise of order one.

    The noise is e_t = correlation · e_(t−1) + scale · z_t, with standard normal z_t. So its own sd
    is scale / √(1 − correlation²). The density takes O(T) operations. A NaN is a gap in the series,
    and is integrated out.

    Args:
        loc: (..., T). The mean, with time on the last axis.
        scale: (...,) or (..., 1). The sd of the innovations.
        correlation: (...,) or (..., 1). That of neighbouring errors, between −1 and 1.
        validate_args: As for any torch distribution.

    Example:
        >>> law = NormalAR1(torch.zeros(4, 100), scale=0.3, correlation=torch.rand(4))
        >>> law.log_prob(law.sample()).shape
        torch.Size([4])
    """

    arg_constraints = {
        "loc": constraints.real_vector,
        "scale": constraints.positive,
        "correlation": constraints.interval(-1.0, 1.0),
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self, loc: Any, scale: Any, correlation: Any, validate_args: bool | None = None
    ) -> None:
        loc = loc if isinstance(loc, Tensor) else torch.as_tensor(loc, device="cpu")
        if loc.ndim == 0:
            raise ValueError("loc must be a series, with time on its last axis, and not a number.")
        loc = loc if loc.is_floating_point() else loc.to(torch.get_default_dtype())
        scale, correlation = _one_for_each_series(loc, scale=scale, correlation=correlation)
        self.loc = loc.expand(*scale.shape, loc.shape[-1])
        self.scale, self.correlation = scale, correlation
        super().__init__(scale.shape, loc.shape[-1:], validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "NormalAR1":
        loc = self.loc.expand(*batch_shape, -1)
        return NormalAR1(loc, self.scale[..., None], self.correlation[..., None], False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return (self.scale**2 / (1 - self.correlation**2))[..., None].expand_as(self.loc)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        shocks = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        first = shocks[..., :1] * self.variance[..., :1].sqrt()
        noise = torch.cat([first, shocks[..., 1:] * self.scale[..., None]], -1)
        # Each pass doubles the number of earlier shocks that a value has summed.
        for lag in (2**i for i in range((shape[-1] - 1).bit_length())):
            noise = noise + self.correlation[..., None] ** lag * pad(noise, (lag, -lag))
        return self.loc + noise

    def innovations(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return each value less its mean given the earlier ones, and the log sd of that.

        Both have the shape (..., T), and are zero in a gap.
        """
        value, loc = torch.broadcast_tensors(value, self.loc)
        is_seen = ~value.isnan()
        errors = value.where(is_seen, loc) - loc
        times = torch.arange(value.shape[-1], device=value.device)
        previous = pad(times.where(is_seen, -1).cummax(-1).values, (1, -1), value=-1)
        correlation = self.correlation[..., None]
        memory = (correlation ** (times - previous)).where(previous >= 0, 0)
        innovations = errors - memory * errors.gather(-1, previous.clamp_min(0))
        growth = (1 - memory**2) / (1 - correlation**2)
        log_sds = self.scale[..., None].log() + growth.log() / 2
        return innovations.where(is_seen, 0), log_sds.where(is_seen, 0)

    def log_prob(self, value: Tensor) -> Tensor:
        innovations, log_sds = self.innovations(value)
        terms = (innovations / log_sds.exp()).square() / 2 + log_sds + math.log(math.tau) / 2
        return -terms.where(~value.isnan(), 0).sum(-1)


def _one_for_each_series(loc: Tensor, **parameters: Any) -> tuple[Tensor, ...]:
    """Return the parameters as tensors with the law's batch shape."""
    tensors = [torch.as_tensor(p, dtype=loc.dtype, device=loc.device) for p in parameters.values()]
    has_time_axis = [t.ndim >= loc.ndim and t.shape[-1] == 1 for t in tensors]
    tensors = [t[..., 0] if has else t for t, has in zip(tensors, has_time_axis, strict=True)]
    try:
        return torch.broadcast_tensors(loc[..., 0], *tensors)[1:]
    except RuntimeError:
        shapes = " and ".join(str(tuple(t.shape)) for t in tensors)
        raise ValueError(
            f"{' and '.join(parameters)} must each have one number for each series in loc, whose "
            f"shape is {tuple(loc.shape)} with time last, but their shapes are {shapes}."
        ) from None
