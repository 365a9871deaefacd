"""The log density of a torch or Pyro distribution at any value, inside its support or not.

`log_prob` alone cannot be trusted outside the support. With argument validation it raises for the
whole batch, and without, it often gives a finite number. Which of the two happens depends on the
order of the user's imports: sbi turns validation off, and Pyro turns it on.
"""

import copy
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

_LOCK = threading.Lock()
_earlier_defaults: list[bool] = []  # one for each open `validation_off`, in any thread


def log_density(law: Any, value: Tensor, stand_in: Tensor | None = None) -> Tensor:
    """Return `law.log_prob(value)`, with −∞ wherever the value is outside the support.

    Args:
        law: A torch distribution.
        value: (..., *batch_shape, *event_shape).
        stand_in: A draw from the law. `log_prob` sees it in the place of an impossible value.
    """
    method = type(law).log_prob
    if method is td.Independent.log_prob:
        terms = log_density(law.base_dist, value, stand_in)
        return _sum_last(terms, law.reinterpreted_batch_ndims)
    if method is td.MixtureSameFamily.log_prob:  # each component has a support of its own
        axis = -1 - _event_axes(law)
        stand_in = None if stand_in is None else stand_in.unsqueeze(axis)
        terms = log_density(law.component_distribution, value.unsqueeze(axis), stand_in)
        return (terms + law.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    if method is td.TransformedDistribution.log_prob and _is_discrete(law.base_dist):
        return _log_mass_of_transformed_counts(law, value)

    inside = supported(law, value)
    if stand_in is None and _is_discrete(law):
        stand_in = value.new_zeros(())  # a categorical law uses the value as an index
    if stand_in is not None:
        value = value.where(_with_axes(inside, value.ndim), stand_in.to(value))
    if has_library_density(law):
        with validation_off():
            terms = unvalidated(law).log_prob(value)
    else:
        terms = law.log_prob(value)
    terms = terms.nan_to_num(-math.inf, math.inf, -math.inf)
    return terms.where(_with_axes(inside, terms.ndim), -math.inf)


def _log_mass_of_transformed_counts(law: td.TransformedDistribution, value: Tensor) -> Tensor:
    """Return the log mass under a law such as a Binomial times 0.1.

    Torch would add a Jacobian, which a mass does not have, and miss the whole number by rounding.
    """
    counts = untransformed(law, value)
    is_whole = (counts - counts.round()).abs() <= 1e-3 + 1e-6 * counts.abs()
    terms = log_density(law.base_dist, counts.round().where(is_whole, counts))
    return _sum_last(terms, terms.ndim - (value.ndim - _event_axes(law)))


def supported(law: Any, value: Tensor) -> Tensor:
    """Return whether each event in `value` is in the support; True if the law declares none."""
    axes = value.ndim - _event_axes(law)
    support = declared_support(law)
    if isinstance(law, td.Independent):
        inside = supported(law.base_dist, value)
    elif isinstance(law, td.MixtureSameFamily):  # torch asks for all components, not for any
        inside = supported(law.component_distribution, value.unsqueeze(axes)).any(-1)
    elif type(law).support is td.TransformedDistribution.support:  # it declares too much
        inside = supported(law.base_dist, untransformed(law, value))
    elif support is None or hasattr(law, "dists"):
        inside = torch.ones_like(value, dtype=torch.bool)
    elif isinstance(support, constraints.multinomial):  # torch admits any smaller total too
        is_count = constraints.nonnegative_integer.check(value).all(-1)
        inside = is_count & (value.sum(-1) == support.upper_bound)
    else:
        inside = support.check(value)
    return _with_axes(inside, axes)


def declared_support(law: Any) -> Any:
    """Return the constraint that the law declares as its support, or None."""
    try:
        support = law.support
    except (NotImplementedError, AttributeError):
        return None
    return None if support is None or constraints.is_dependent(support) else support


def has_library_density(law: Any) -> bool:
    """Return whether `log_prob` is torch's or Pyro's own, down to the innermost base law."""
    module = getattr(getattr(type(law), "log_prob", None), "__module__", "")
    if module.partition(".")[0] not in ("torch", "pyro"):
        return False
    return not hasattr(law, "base_dist") or has_library_density(law.base_dist)


@contextmanager
def validation_off() -> Iterator[None]:
    """Turn torch's default of argument validation off, and then put it back as it was."""
    with _LOCK:
        _earlier_defaults.append(td.Distribution._validate_args)
        td.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        with _LOCK:
            td.Distribution.set_default_validate_args(_earlier_defaults.pop())


def unvalidated(holder: Any, depth: int = 6) -> Any:
    """Return `holder`, or a shallow copy in which no distribution insists on validation.

    A distribution ignores torch's default if it was made with `validate_args=` or by `expand`.
    This looks through the attributes that are distributions, `depth` levels down.
    """
    attributes = getattr(holder, "__dict__", {})
    changes: dict[str, Any] = {"_validate_args": False} if attributes.get("_validate_args") else {}
    for name, part in attributes.items():
        if depth and isinstance(part, td.Distribution):
            plain = unvalidated(part, depth - 1)
            if plain is not part:
                changes[name] = plain
    if not changes:
        return holder
    twin = copy.copy(holder)
    vars(twin).update(changes)
    return twin


def _is_discrete(law: Any) -> bool:
    return bool(getattr(declared_support(law), "is_discrete", False))


def _event_axes(law: Any) -> int:
    """Return the number of axes of one event. A user's subclass may never have set its shape."""
    return len(getattr(law, "event_shape", ()))


def untransformed(law: Any, value: Tensor) -> Tensor:
    """Return the value of a transformed law's base that gives this one."""
    for transform in reversed(law.transforms):
        value = transform.inv(value)
    return value


def _sum_last(terms: Tensor, axes: int) -> Tensor:
    return terms.flatten(-axes).sum(-1) if axes > 0 else terms


def _with_axes(mask: Tensor, axes: int) -> Tensor:
    """Return the mask with so many axes: surplus last ones are reduced, missing ones added."""
    if mask.ndim > axes:
        return mask.flatten(axes).all(-1)
    return mask.reshape(mask.shape + (1,) * (axes - mask.ndim))
