"""Calling the user's simulator, here or in a worker. Workers import no more than this."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_sabc.simulation.containers import Layout, arranged, as_data, layout_of
from sbi_sabc.simulation.noise import log_likelihood
from sbi_sabc.simulation.seeding import (
    find_generators,
    nth_seed,
    randomness,
    seed_argument,
    seed_generators,
    seed_globals,
)

_LOCK = threading.RLock()  # the threads of one process share the global generators


@dataclass(frozen=True)
class Convention:
    """How a simulator wants θ: as NumPy or torch, and as a "batch", a "row" or a "batch_of_one".

    `shape` is that of one simulation's output, once known, and `layout` has its labels if any.
    """

    numpy: bool
    form: str
    shape: list[int] | None = None
    layout: Layout | None = None
    has_law: bool = False


class Output(NamedTuple):
    x: Tensor
    layout: Layout | None
    has_law: bool = False  # whether the simulator can tell the likelihood of an observation


@dataclass(frozen=True)
class Job:
    """Consecutive calls of `size` rows each. A call is seeded by the number of its first row.

    With the trials `observed` (T, D), each row of the output is flat, and ends in their log
    likelihood.
    """

    theta: Any
    seed: int
    first_row: int
    size: int
    convention: Convention
    reject_errors: bool
    device: str
    observed: Any = None
    dtype: torch.dtype = field(default_factory=torch.get_default_dtype)  # the caller's default

    def split(self, rows: int) -> list["Job"]:
        """Smaller jobs with the same calls; `rows` is a multiple of `size`."""
        return [
            replace(self, theta=self.theta[i : i + rows], first_row=self.first_row + i)
            for i in range(0, len(self.theta), rows)
        ]

    def failed(self) -> Tensor:
        """The output of a job that gave none."""
        shape = (
            self.convention.shape or [] if self.observed is None else [self.observed.shape[1] + 1]
        )
        return torch.full((len(self.theta), *shape), torch.nan, device="cpu")


class Caller:
    """A simulator, and the generators that it holds or asks for."""

    def __init__(self, function: Callable) -> None:
        self.function, self.generators = function, find_generators(function)
        self._asks_for = seed_argument(function)
        # A `PyroModel`'s simulator gives draws, and its owner knows their likelihood.
        self._likelihood = getattr(getattr(function, "__self__", None), "_sabc_likelihood", None)

    def __call__(self, job: Job) -> Output:
        with _LOCK:
            if len(job.theta) <= job.size:
                return self._call(job)
            # A simulator may return the same buffer every time.
            parts = [self._call(part).x.clone() for part in job.split(job.size)]
            return Output(join(parts), job.convention.layout)

    def _call(self, job: Job) -> Output:
        seed, convention = nth_seed(job.seed, job.first_row), job.convention
        theta = torch.as_tensor(job.theta, device="cpu" if convention.numpy else _here(job.device))
        argument: Any = theta.clone(memory_format=torch.contiguous_format)
        argument = argument[0] if convention.form == "row" else argument
        seed_globals(seed)
        seed_generators(self.generators, seed)
        source = randomness(self._asks_for, seed, theta.device)
        try:
            output = self.function(argument.numpy() if convention.numpy else argument, **source)
            law, output = (
                (output, output.sample()) if isinstance(output, Distribution) else (None, output)
            )
        except Exception as error:
            if job.reject_errors:
                return Output(job.failed(), None)
            blame(error, theta)
            raise
        if output is None and len(theta) > 1 and convention.shape is not None:
            return self(replace(job, size=1))  # one bad row must not take its batch along
        data, layout = as_data(output), convention.layout
        if isinstance(data, dict):
            layout = layout or layout_of(data, len(theta))
            data = arranged(data, layout)
        x = _shaped(data, len(theta), convention)
        if job.observed is not None:
            observed, fit = (
                torch.as_tensor(job.observed, device="cpu"),
                x.new_full((len(x),), -torch.inf),
            )
            if law is not None:
                fit = log_likelihood(law, output, len(x), observed)
            elif self._likelihood:
                fit = self._likelihood(theta, observed)
            x = torch.cat([x.reshape(len(x), -1), fit.detach().to(x)[:, None]], 1)
        return Output(x, layout, law is not None or self._likelihood is not None)


def _here(device: str) -> str:
    """The run's device; or the CPU, in a worker that lacks that card."""
    is_missing = device != "cpu" and torch.device(device).index >= torch.cuda.device_count()
    return "cpu" if is_missing else device


def blame(error: Any, theta: Any) -> None:
    """Attach the parameters to an exception, as a note and as its attribute `theta`."""
    error.theta = torch.as_tensor(theta).cpu().numpy()
    note = f"The simulator was called with theta =\n{np.array2string(error.theta, threshold=200)}"
    error.__notes__ = [*getattr(error, "__notes__", ()), note]


def join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([part.to(parts[0].device) for part in parts])


def _shaped(x: Tensor, rows: int, convention: Convention) -> Tensor:
    if convention.form != "batch" and (x.ndim < 2 or len(x) != 1):
        x = x[None]
    shape = list(x.shape[1:]) if convention.shape is None else convention.shape
    if x.ndim and len(x) == rows and list(x.shape[1:]) == shape:
        return x
    if rows == 1 and x.numel() == np.prod(shape):  # a simulator that squeezes its output
        return x.reshape(1, *shape)
    if rows == 1 and not x.isfinite().any():  # a lone NaN stands for a failure
        return x.new_full((1, *shape), torch.nan)
    raise ValueError(
        f"The simulator gave the shape {tuple(x.shape)} for {rows} row(s) of parameters, where "
        f"{(rows, *shape)} was expected. Every simulation must have the same shape. If its "
        "length varies, pad it with zeros at the end, up to a fixed length."
    )
