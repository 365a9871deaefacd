"""Finding out how a simulator wants to be called, with a few dozen simulations."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.simulation.calls import Convention, Job
from sbi_sabc.simulation.dispatch import WorkerLost
from sbi_sabc.simulation.simulator import Simulator

PROBE_ROWS = 8  # of parameters that `probe` needs


@dataclass(frozen=True)
class Probe:
    """The convention, and one call (`theta`, `x`) by which to know the simulator again."""

    convention: Convention
    theta: Tensor
    x: Tensor
    repeatable: bool
    simulations: int

    def recognises(self, simulator: Simulator, seed: int) -> bool:
        """Repeat the call. A simulator with noise beyond our seeds is known by its shape alone."""
        try:
            x = _Trials(simulator, seed).call(self.theta, self.convention)
        except Exception:
            return False
        return not self.repeatable or _same(x, self.x)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a.double(), b.double(), 1e-4, 0, equal_nan=True)


class _Trials:
    def __init__(self, simulator: Simulator, seed: int) -> None:
        self.simulator, self.seed, self.rows = simulator, seed, 0

    def call(self, theta: Tensor, convention: Convention, stream: int = 0) -> Tensor:
        self.rows += len(theta)
        job = Job(theta, self.seed, stream, len(theta), convention, False, self.simulator.device)
        return self.simulator.run(job).cpu().clone()


def probe(simulator: Simulator, theta: Tensor, seed: int) -> Probe:
    """Try batches before single rows, and torch before NumPy."""
    trials = _Trials(simulator, seed)
    # Batch sizes other than d, or a simulator of single rows could pass for batched.
    small, large = [n for n in (2, 3, 5) if n != theta.shape[1]][:2]
    attempts = [(theta[:small], "batch")] if simulator.batch_size != 1 else []
    attempts += [(row[None], form) for row in theta for form in ("row", "batch_of_one")]
    errors: list[Exception] = []
    fallback = None
    for rows, form, numpy in [(*attempt, numpy) for attempt in attempts for numpy in (False, True)]:
        convention = Convention(numpy, form)
        try:
            with warnings.catch_warnings():  # a wrong guess may warn before it fails
                warnings.simplefilter("ignore")
                x = trials.call(rows, convention)
                convention = replace(convention, shape=list(x.shape[1:]))
                if form == "batch" and _shares_noise(trials, theta, large, convention):
                    rows, convention = rows[:1], replace(convention, form="batch_of_one")
                    x = trials.call(rows, convention)
                found = Probe(convention, rows, x, _same(x, trials.call(rows, convention)), 0)
        except WorkerLost:
            if not simulator.reject_errors:
                raise
            continue
        except Exception as error:
            errors.append(error)
            continue
        if form == "batch" or x.isfinite().any():  # a failure need not have the usual shape
            break
        fallback = found
    else:
        if fallback is None:
            raise _most_telling(errors)
        found = fallback
    if found.convention.form != form and form == "batch":
        warnings.warn(
            "The simulator shares its noise between the rows of a batch, so it runs row by row. "
            "For speed, draw noise for every row, as torch.randn_like(theta) does.",
            stacklevel=2,
        )
    return replace(found, simulations=trials.rows)


def _shares_noise(trials: _Trials, theta: Tensor, size: int, convention: Convention) -> bool:
    """Whether copies of one θ differ more between batches than within them (an F test)."""
    x = trials.call(theta[:size], convention, 1).reshape(size, -1)
    copies = theta[int(x.isfinite().sum(1).argmax())].repeat(8 + (theta.shape[1] == 8), 1)
    groups = [trials.call(copies, convention, 2 + i).reshape(len(copies), -1) for i in range(4)]
    values = np.stack([group.double().numpy() for group in groups])
    varied = np.isfinite(values).all((0, 1)) & (values != values[:1, :1]).any((0, 1))
    if not varied.any():
        return False
    ranks = stats.rankdata(values[..., varied].reshape(-1, varied.sum()), axis=0)
    p = stats.f_oneway(*ranks.reshape(4, len(copies), -1)).pvalue
    return bool(p.min() * len(p) < 1e-5)


def _most_telling(errors: list[Exception]) -> Exception:
    """The commonest error, passing over those that a wrong calling convention tends to cause."""
    if not errors:
        return WorkerLost("Every trial simulation killed its worker or passed the time limit.")
    counts = Counter(map(repr, errors))
    ours = (TypeError, IndexError, AttributeError)
    return max(errors, key=lambda error: (not isinstance(error, ours), counts[repr(error)]))
