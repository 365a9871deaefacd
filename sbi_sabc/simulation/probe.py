"""Finding out how a simulator wants to be called, with a few dozen simulations."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.notices import warn
from sbi_sabc.simulation.calls import Convention, Job, Output
from sbi_sabc.simulation.closures import names_in, own_functions
from sbi_sabc.simulation.dispatch import WorkerLost
from sbi_sabc.simulation.simulator import Simulator

DETERMINISTIC = "The simulator is deterministic"  # how that concern begins
PROBE_ROWS = 8  # of parameters that `probe` needs
_SEEDING = {"seed", "manual_seed", "default_rng", "RandomState", "PRNGKey"}


@dataclass(frozen=True)
class Probe:
    """What the first trial calls showed about a simulator.

    Attributes:
        convention: How to call it.
        theta: (n, d). The parameters of one call, by which to know the simulator again.
        x: (n, ...). The output of that call.
        repeatable: Whether the call gave the same output when it was made again with its seeds.
        simulations: The rows that all trial calls took.
        concern: A warning about the simulator's noise, or "" if there is none.
    """

    convention: Convention
    theta: Tensor
    x: Tensor
    repeatable: bool
    simulations: int
    concern: str = ""

    @property
    def may_match_by_chance(self) -> bool:
        """Whether the stored output is so coarse that other noise could have given it too."""
        return not _is_continuous(self.x)

    def repeated(self, simulator: Simulator, seed: int) -> Tensor:
        """Return what `simulator` gives for the stored call, with the same seeds."""
        return _TrialCalls(simulator, seed).call(self.theta, self.convention, may_fail=True).x


def is_same_output(a: Tensor, b: Tensor, tolerance: float = 1e-4) -> bool:
    """Return whether two outputs agree to the relative `tolerance`, with NaN equal to NaN."""
    return a.shape == b.shape and torch.allclose(
        a.double(), b.double(), tolerance, 0, equal_nan=True
    )


def _is_continuous(x: Tensor) -> bool:
    """Return whether any value has more than three decimals, as counts and bounds do not."""
    return bool(((x.double() * 1e3).round(decimals=2) % 1 > 0).any())


@dataclass(frozen=True)
class Probing:
    """A probe, with those of its findings that a stored run does not keep.

    Attributes:
        probe: The findings that it does keep.
        theta: (n, d). The parameters of the trial simulations that have independent noise.
        x: (n, ...). Their output.
        row_seconds: The time that one more row adds to a call.
        call_seconds: The time that a call takes apart from its rows.
    """

    probe: Probe
    theta: Tensor
    x: Tensor
    row_seconds: float
    call_seconds: float


class _TrialCalls:
    """Makes trial calls, and records their outputs and times. A stream names a call's seeds."""

    def __init__(self, simulator: Simulator, seed: int) -> None:
        self.simulator, self.seed, self.rows = simulator, seed, 0
        self.made: dict[int, tuple[Tensor, Tensor]] = {}  # by stream
        self.seconds: dict[int, float] = {}  # of the fastest call of each size

    def call(
        self,
        theta: Tensor,
        convention: Convention,
        stream: int = 0,
        may_fail: bool = False,
        observed: Any = None,
    ) -> Output:
        """Make one call. With `may_fail`, an exception is a failed row if the user chose so."""
        self.rows += len(theta)
        size = len(theta) if convention.form == "batch" else 1
        rejects = may_fail and self.simulator.reject_errors
        job = Job(
            theta, self.seed, stream, size, convention, rejects, self.simulator.device, observed
        )
        began = time.perf_counter()
        output = self.simulator.run(job)
        self.seconds[len(theta)] = min(
            time.perf_counter() - began, self.seconds.get(len(theta), math.inf)
        )
        self.made[stream] = theta, output.x.cpu().clone()
        return output._replace(x=self.made[stream][1])

    def repeat(self, theta: Tensor, convention: Convention, streams: range) -> list[Tensor]:
        """Make one batched call with each of these streams, side by side if there are workers."""
        size, device = len(theta), self.simulator.device
        self.rows += size * len(streams)

        def record(call: Job, x: Tensor, seconds: float) -> None:
            self.seconds[size] = min(seconds, self.seconds.get(size, math.inf))

        calls = [Job(theta, self.seed, each, size, convention, False, device) for each in streams]
        for stream, output in zip(streams, self.simulator.run_each(calls, record), strict=True):
            self.made[stream] = theta, output.x.cpu()
        return [self.made[stream][1] for stream in streams]

    def costs(self) -> tuple[float, float]:
        """Return the seconds that a further row adds to a call, and those of the call itself."""
        (few, short), (many, long) = min(self.seconds.items()), max(self.seconds.items())
        row = short if few == 1 else max(0.0, (long - short) / max(1, many - few))
        return row, max(0.0, short - few * row)


def probe(simulator: Simulator, theta: Tensor, seed: int, uses_law: bool = False) -> Probing:
    """Find out how to call the simulator, and whether its noise is independent between rows.

    Args:
        simulator: The user's simulator, with its workers started.
        theta: (PROBE_ROWS, d). Draws from the prior.
        seed: That of the run.
        uses_law: Whether the run would take its likelihood from a law that the simulator returns.
    """
    trials = _TrialCalls(simulator, seed)
    convention, rows = _find_convention(trials, theta, uses_law)
    x = trials.made[0][1]
    repeatable = is_same_output(x, trials.call(rows, convention).x)
    if not convention.numpy and repeatable and _is_written_for_numpy(simulator.function):
        convention = _as_numpy_if_alike(trials, rows, x, convention)
    concern = _noise_concern(trials, convention, repeatable)
    made = [pair for pair in trials.made.values() if list(pair[1].shape[1:]) == convention.shape]
    theta, outputs = (
        torch.cat([part.to(made[0][i]) for part in parts])
        for i, parts in enumerate(zip(*made, strict=True))
    )
    found = Probe(convention, rows, x, repeatable, trials.rows, concern)
    return Probing(found, theta, outputs, *trials.costs())


def _find_convention(
    trials: _TrialCalls, theta: Tensor, uses_law: bool
) -> tuple[Convention, Tensor]:
    """Return the first way of calling that works, and the rows of θ on which it did.

    Batches are tried before single rows, and torch before NumPy.
    """
    # Batch sizes other than d, or a simulator of single rows could pass for batched.
    small, large = [n for n in (2, 3, 5) if n != theta.shape[1]][:2]
    attempts = [(theta[:small], "batch")] if trials.simulator.batch_size != 1 else []
    attempts += [(row[None], form) for row in theta for form in ("row", "batch_of_one")]
    errors: list[Exception] = []
    fallback = None
    for rows, form, numpy in [(*attempt, numpy) for attempt in attempts for numpy in (False, True)]:
        trials.made.clear()
        trials.seconds.clear()
        try:
            with warnings.catch_warnings():  # a wrong guess may warn before it fails
                warnings.simplefilter("ignore")
                x, layout, has_law = trials.call(rows, Convention(numpy, form))
                convention = Convention(numpy, form, list(x.shape[1:]), layout, has_law)
                may_share = form == "batch" and not (
                    uses_law and has_law and _fixes_law(trials, theta[:large], convention)
                )
                is_shared = may_share and _shares_noise(trials, theta, large, convention)
        except WorkerLost:
            if not trials.simulator.reject_errors:
                raise
            continue
        except Exception as error:
            errors.append(error)
            continue
        if is_shared:
            warn(
                "The simulator shares its noise between the rows of a batch, so it runs row by "
                "row. For speed, draw noise for every row, as torch.randn_like(theta) does."
            )
            rows, convention = rows[:1], replace(convention, form="batch_of_one")
            trials.made.clear()
            trials.call(rows, convention)
        if form == "batch" or x.isfinite().any():  # a failure need not have the usual shape
            return convention, rows
        fallback = convention, rows
    if fallback is None:
        raise _likeliest_cause(errors)
    trials.call(*fallback[::-1])
    return fallback


def _fixes_law(trials: _TrialCalls, theta: Tensor, convention: Convention) -> bool:
    """Return whether two calls with different seeds give one likelihood to an earlier output.

    Then the simulator has no noise of its own that rows could share, and needs no further test.
    """
    made = dict(trials.made)
    outputs = made[0][1].flatten(1) if made[0][1].ndim > 1 else made[0][1][:, None]
    observed = outputs[outputs.isfinite().sum(1).argmax(), None].numpy()
    first, second = (trials.call(theta, convention, i, observed=observed).x[:, -1] for i in (1, 2))
    trials.made = made
    both = first.isfinite() & second.isfinite()
    return bool(both.any()) and is_same_output(first[both], second[both])


def _shares_noise(trials: _TrialCalls, theta: Tensor, size: int, convention: Convention) -> bool:
    """Return whether copies of one θ differ more between batches than within, by an F test."""
    x = trials.call(theta[:size], convention, 1).x.reshape(size, -1)
    copies = theta[int(x.isfinite().sum(1).argmax())].repeat(8 + (theta.shape[1] == 8), 1)
    groups = [x.reshape(len(copies), -1) for x in trials.repeat(copies, convention, range(2, 6))]
    values = np.stack([group.double().numpy() for group in groups])
    varied = np.isfinite(values).all((0, 1)) & (values != values[:1, :1]).any((0, 1))
    if not varied.any():
        return False
    ranks = stats.rankdata(values[..., varied].reshape(-1, varied.sum()), axis=0)
    p = stats.f_oneway(*ranks.reshape(4, len(copies), -1)).pvalue
    return bool(p.min() * len(p) < 1e-5)


def _is_written_for_numpy(function: Callable) -> bool:
    """Return whether the code uses NumPy and never torch. It can be far slower on tensors."""
    used = {
        str(getattr(value, "__module__", None) or getattr(value, "__name__", "")).partition(".")[0]
        for own in own_functions(function)
        for value in map(own.__globals__.get, names_in(own))
    }
    return "numpy" in used and "torch" not in used


def _as_numpy_if_alike(
    trials: _TrialCalls, rows: Tensor, x: Tensor, convention: Convention
) -> Convention:
    """Return the convention with NumPy input if that gives the same output `x`, else unchanged.

    Timing both would be more direct, but would make runs with the same seed differ.
    """
    other, made = replace(convention, numpy=True), dict(trials.made)
    try:
        return other if is_same_output(x, trials.call(rows, other).x) else convention
    except Exception:
        return convention
    finally:
        trials.made = made


def _noise_concern(trials: _TrialCalls, convention: Convention, repeatable: bool) -> str:
    """Return a warning if calls with different seeds give the same output, or else no text."""
    if convention.form == "batch":
        if 2 not in trials.made:  # θ fixes a law, and the noise is that law's
            return ""
        outputs = [trials.made[stream][1] for stream in (2, 3, 4, 5)]
    else:
        row, first = trials.made[0]
        outputs = [first, *(trials.call(row, convention, stream).x for stream in (1, 2))]
    x = outputs[0]
    if not _is_continuous(x):  # such values can repeat by chance
        return ""
    if all(is_same_output(x, other, 0) for other in outputs[1:]):
        functions = own_functions(trials.simulator.function)
        reseeds = {name for own in functions for name in names_in(own)} & _SEEDING
        cause = (
            f"It seems to reseed its generator ({', '.join(sorted(reseeds))}): remove that, or "
            "take a `seed` argument. "
        ) * bool(reseeds)
        return (
            f"{DETERMINISTIC}: the same parameters gave the same output. {cause}"
            "If the observation has noise and the simulator has none, the posterior is far too "
            "narrow."
        )
    if repeatable or (workers := min(trials.simulator.workers, 4)) == 1:
        return ""
    row = trials.made[2 if convention.form == "batch" else 0][0][:1]
    each = trials.call(
        row.repeat(4 * workers, 1),
        replace(convention, form="batch_of_one" if convention.form == "batch" else convention.form),
        100,
    ).x
    seen = torch.cat([each, *(output[:1] for output in outputs)]).flatten(1)
    if len(seen.unique(dim=0)) == len(seen):
        return ""
    return (
        "Workers repeat each other's noise, from a generator that cannot be reached to seed it, so "
        "the posterior may be wrong. Let the simulator take an `rng` argument, and draw from that."
    )


def _likeliest_cause(errors: list[Exception]) -> Exception:
    """Return the commonest error, passing over those that a wrong way of calling causes."""
    if not errors:
        return WorkerLost("Every trial simulation killed its worker or passed the time limit.")
    counts = Counter(map(repr, errors))
    of_wrong_calls = (TypeError, IndexError, AttributeError)
    return max(
        errors, key=lambda error: (not isinstance(error, of_wrong_calls), counts[repr(error)])
    )
