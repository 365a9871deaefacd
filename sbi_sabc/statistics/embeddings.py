"""Statistics that the user supplies: a function, a module, or the embedding of an sbi estimator."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sbi_sabc.notices import warn
from sbi_sabc.simulation.closures import reachable, signature_of
from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.table import finite_rows
from sbi_sabc.statistics.networks import SummaryNetwork

_CHUNK = 2**18  # numbers for one pass through a network, whose activations may be far larger


def find_embedding(builder: Any) -> nn.Module | None:
    """Return the embedding net within what a script passes as `density_estimator`, if any."""
    if isinstance(builder, nn.Module):
        found = [getattr(builder, "embedding_net", None)]
    else:
        found = reachable(builder)
    modules = [m for m in found if isinstance(m, nn.Module) and not isinstance(m, nn.Identity)]
    inside = {part for m in modules if not _takes_data_alone(m) for part in m.modules()}
    return next((module for module in modules if module not in inside), None)


def _takes_data_alone(module: nn.Module) -> bool:
    """Return whether `forward` takes one argument. A score network also needs θ and the time."""
    try:
        signature_of(module.forward).bind(None)
    except TypeError:
        return False
    return True


def fixed_statistics(source: Any) -> Callable:
    """Return the function that the user's `statistics` argument stands for.

    A function is returned as it is. A module, or the embedding net of an sbi estimator, posterior
    or trainer, is copied and put into evaluation mode.
    """
    for holder in ("posterior_estimator", "vector_field_estimator", "_neural_net"):
        source = getattr(source, holder, source)
    from_sbi = type(source).__module__.startswith("sbi.") and hasattr(source, "condition_shape")
    if from_sbi or type(source).__module__ == "sbi_sabc.estimator":
        source = source.embedding_net  # this includes the z-scoring
    if not callable(source):
        raise TypeError(
            "statistics must be 'auto', 'identity', a callable, a module, a trained sbi estimator "
            f"or a learner such as SliceInfomax(); got {source!r}."
        )
    if not isinstance(source, nn.Module):
        return source
    if not from_sbi and _may_be_untrained(source):
        warn(
            "The module given as statistics shows no sign of training, and is used as it is: "
            "untrained, it gives random features. To train it, pass statistics="
            "VariationalInfomax(network=module). If it is trained, freeze it with "
            "module.requires_grad_(False) to silence this."
        )
    return copy.deepcopy(source).eval()


def _may_be_untrained(module: nn.Module) -> bool:
    """Return whether a module's weights show no sign of having been trained.

    Torch counts the writes to a tensor. Initialising makes only a few, and each optimiser step adds
    one.
    """
    weights = [p for p in module.parameters() if p.requires_grad]
    trained = any(p.grad is not None or p._version > 5 for p in weights)
    return bool(weights) and not trained and not isinstance(module, SummaryNetwork)


def apply(function: Callable, x: Tensor, stand_in: Tensor) -> Tensor:
    """Return `function(x)` without gradients, with NaN for the simulations that failed.

    Args:
        function: Maps a batch (n, ...) to statistics (n, ...).
        x: The simulations (n, ...).
        stand_in: Valid data (1, ...), which the function sees in place of each failed simulation.
    """
    valid = finite_rows(x)
    safe = x.where(valid.reshape(-1, *[1] * (x.ndim - 1)), stand_in.to(x))
    with torch.no_grad():
        if isinstance(function, nn.Module):
            weight = (
                None if isinstance(function, SummaryNetwork) else next(function.parameters(), None)
            )
            parts = (safe if weight is None else safe.to(weight)).split(-(-_CHUNK // x[0].numel()))
            s = torch.cat([function(part) for part in parts])
        else:
            s = function(safe)
    s = as_tensor(s).to(x.device)
    if s.ndim == 0 or len(s) != len(x):
        raise ValueError(
            f"statistics must map a batch (n, ...) to (n, k), but gave the shape {tuple(s.shape)} "
            f"for {tuple(x.shape)}."
        )
    return s.where(valid.reshape(-1, *[1] * (s.ndim - 1)), torch.nan)


def for_trials(function: Callable, x_o: Tensor, average: bool) -> Callable:
    """Return a version of `function` that takes sets of trials (n, T, ...).

    If its value at x_o (1, T, ...) does not depend on the order of the trials, it already takes
    sets and is returned as it is. Otherwise it is applied to each trial, and with `average` the
    results are averaged over the trials.
    """
    orders = torch.cat([x_o, x_o.flip(1), x_o.roll(1, 1)])
    try:
        s = apply(function, orders, x_o)
        if torch.allclose(s, s[:1].expand_as(s), 1e-3, 1e-5 * float(s.abs().max())):
            return function
    except (RuntimeError, ValueError, IndexError, AssertionError):
        pass

    def per_trial(x: Tensor) -> Tensor:
        s = apply(function, x.flatten(0, 1), x_o[:, 0]).unflatten(0, x.shape[:2])
        return s.mean(1) if average else s

    return per_trial
