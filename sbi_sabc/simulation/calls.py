"""Calling the user's simulator, in this process or in a worker, which imports only this module."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.devices import moved
from sbi_sabc.simulation.closures import signature_of
from sbi_sabc.simulation.containers import as_data
from sbi_sabc.simulation.labels import WHOLE, Fields, Layout
from sbi_sabc.simulation.noise import fit_of, fit_width, is_law, without_residuals
from sbi_sabc.simulation.packing import arranged, as_complex_as, layout_of
from sbi_sabc.simulation.seeding import (
    find_generators,
    nth_seed,
    randomness,
    seed_argument,
    seed_generators,
    seed_globals,
)

_LOCK = threading.RLock()  # the threads of one process share the global generators
_SOURCES = ("rng", "seed", "generator")  # the arguments by which a simulator asks for randomness


@dataclass(frozen=True)
class Convention:
    """How a simulator is called, and what it gives.

    Attributes:
        numpy: Whether it takes θ as a NumPy array, and not as a tensor.
        form: Whether θ is a "batch" (n, d), a "row" (d,) or a "batch_of_one" (1, d).
        shape: The shape of one simulation, once that is known.
        layout: The container and the labels of one simulation, unless it is plain real numbers.
        has_law: Whether the simulator can tell the likelihood of an observation.
    """

    numpy: bool
    form: str
    shape: list[int] | None = None
    layout: Layout | None = None
    has_law: bool = False

    def __post_init__(self) -> None:
        if self.layout is not None:  # older files hold only the size of each entry
            object.__setattr__(self, "layout", Layout.of(self.layout))


class Output(NamedTuple):
    """The simulations x (n, ...) of a job, and what they show of the simulator's convention."""

    x: Tensor
    layout: Layout | None
    has_law: bool = False


@dataclass(frozen=True)
class Job:
    """Consecutive calls of the simulator, with `size` rows of `theta` in each.

    A call's seed follows from `seed` and from the number of its first row in the run. If the
    trials `observed` (T, D) are given, each row of the output is flat, and ends in the columns of
    `noise.fit_of`.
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
        """Return jobs of `rows` rows that make the same calls. `rows` is a multiple of `size`."""
        return [
            replace(self, theta=self.theta[i : i + rows], first_row=self.first_row + i)
            for i in range(0, len(self.theta), rows)
        ]

    def failed(self) -> Tensor:
        """Return the rows of NaN that stand for the output of a job that failed."""
        shape = self.convention.shape or []
        if self.observed is not None:
            shape = [self.observed.shape[1] + fit_width(self.observed)]
        return torch.full((len(self.theta), *shape), torch.nan, device="cpu")


class CallForm:
    """Where a simulator takes θ, its other arguments and its source of randomness.

    Most take θ first, and may take `rng`, `seed` or `generator` by keyword. As in PyMC, that
    source may also come first. The parameters may then be separate arguments, and a last argument
    `size` gets None.
    """

    def __init__(self, function: Callable) -> None:
        self._function, self._keyword = function, seed_argument(function)
        try:
            parameters = list(signature_of(function).parameters.values())
        except (TypeError, ValueError):  # a compiled function need not have a signature
            parameters = []
        names = [parameter.name for parameter in parameters]
        self._first = names[0] if len(names) > 1 and names[0] in _SOURCES else None
        self._required = [
            parameter.name
            for parameter in parameters[1:]
            if parameter.default is parameter.empty
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        ]

    def __call__(self, seed: int, device: torch.device, theta: Any, *others: Any) -> Any:
        """Return the simulator's output for θ (..., d) and any `others`, such as conditions."""
        if self._first is None:
            return self._function(theta, *others, **randomness(self._keyword, seed, device))
        source = randomness(self._first, seed, device)[self._first]
        size = {"size": None} if "size" in self._required else {}
        count = len(self._required) - len(size) - len(others)
        if count > 1 and count != theta.shape[-1]:
            raise ValueError(
                f"The simulator takes {self._required} after {self._first}, but the prior has "
                f"{theta.shape[-1]} parameter(s). Let it take theta, or one argument for each."
            )
        parameters = [theta[..., i] for i in range(count)] if count > 1 else [theta]
        return self._function(source, *parameters, *others, **size)


class Caller:
    """Runs jobs: it seeds the simulator's generators, calls it, and reads its output."""

    def __init__(self, function: Callable) -> None:
        self.function, self.generators = function, find_generators(function)
        self._call_form = CallForm(function)
        # A `PyroModel`'s simulator gives draws, and its owner knows their likelihood.
        self._likelihood = getattr(getattr(function, "__self__", None), "_sabc_likelihood", None)
        # A simulator under conditions keeps its law to itself, and fits it to the right trials.
        self._with_fit = getattr(function, "_sabc_with_fit", None)

    def __call__(self, job: Job) -> Output:
        with _LOCK:
            if len(job.theta) <= job.size:
                return self._call(job)
            # A simulator may return the same buffer every time.
            parts = [self._call(part).x.clone() for part in job.split(job.size)]
            return Output(join(parts), job.convention.layout)

    def _call(self, job: Job) -> Output:
        seed, convention = nth_seed(job.seed, job.first_row), job.convention
        theta = (
            job.theta if torch.is_tensor(job.theta) else torch.as_tensor(job.theta, device="cpu")
        )
        theta = moved(theta, "cpu" if convention.numpy else _here(job.device))
        argument: Any = theta.clone(memory_format=torch.contiguous_format)
        argument = argument[0] if convention.form == "row" else argument
        seed_globals(seed)
        seed_generators(self.generators, seed)
        argument = argument.numpy() if convention.numpy else argument
        observed = None if job.observed is None else torch.as_tensor(job.observed, device="cpu")
        law, fit = None, None
        try:
            if observed is not None and self._with_fit:
                output, fit = self._with_fit(argument, seed, job.first_row, observed)
            elif is_law(output := self._call_form(seed, theta.device, argument)):
                law, output = output, output.sample()
        except Exception as error:
            if job.reject_errors:
                return Output(job.failed(), None)
            blame(error, theta)
            raise
        if output is None and len(theta) > 1 and convention.shape is not None:
            return self(replace(job, size=1))  # one bad row must not take its batch along
        data, layout = read_output(output, len(theta), convention.layout)
        x = _shaped(data, len(theta), convention)
        if observed is not None:
            if law is not None:
                fit = fit_of(law, output, len(x), observed)
            elif self._likelihood:
                fit = without_residuals(self._likelihood(theta, observed).detach(), observed)
            elif fit is None:
                fit = without_residuals(x.new_full((len(x),), -torch.inf), observed)
            x = torch.cat([x.reshape(len(x), -1), fit.to(x)], 1)
        has_law = law is not None or self._likelihood is not None
        return Output(x, layout, has_law or getattr(self.function, "_sabc_gave_law", False))


def read_output(output: Any, rows: int, layout: Layout | None) -> tuple[Tensor, Layout | None]:
    """Return what one call gave for `rows` parameter sets as a tensor, and its layout.

    Labelled output is put in the order of `layout`, if that is known from an earlier call.
    """
    data = as_data(output)
    if not isinstance(data, Fields):
        # Functions such as np.roots give real numbers whenever they can.
        is_complex = layout is not None and layout.is_one_array and layout.entries[WHOLE].is_complex
        if layout and is_complex and 2 * data.numel() == rows * layout[WHOLE]:
            data = as_complex_as(data, False, True)
        return data, layout
    if layout and rows == 1 and not any(part.isfinite().any() for part in data.values()):
        return torch.full((1, *layout.shape), torch.nan, device="cpu"), layout  # a failure
    layout = layout or layout_of(data, rows)
    return arranged(data, layout), layout


def _here(device: str) -> str:
    """Return the run's device, or the CPU in a worker that lacks that card."""
    is_missing = device != "cpu" and torch.device(device).index >= torch.cuda.device_count()
    return "cpu" if is_missing else device


def start_device(device: str) -> None:
    """Start CUDA in a worker. That takes seconds, which must not count against a job's time limit.

    If it fails, a job that needs the card reports the error. One in NumPy does not need it.
    """
    with contextlib.suppress(RuntimeError):
        one = torch.ones(1, 1, device=_here(device))
        (one @ one).item()  # cuBLAS starts with its first product


def blame(error: Any, theta: Any) -> None:
    """Attach the parameters to an exception, as a note and as its attribute `theta`."""
    error.theta = torch.as_tensor(theta, device="cpu").numpy()
    note = f"The simulator was called with theta =\n{np.array2string(error.theta, threshold=200)}"
    error.__notes__ = [*getattr(error, "__notes__", ()), note]


def join(parts: list[Tensor]) -> Tensor:
    """Return the rows of all `parts` on the device of the first."""
    return parts[0] if len(parts) == 1 else torch.cat([part.to(parts[0].device) for part in parts])


def _shaped(x: Tensor, rows: int, convention: Convention) -> Tensor:
    """Return the output of one call as (rows, *convention.shape), or refuse it."""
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
        "length varies, pad it with zeros at the end, up to a fixed length. If it is complex at "
        "times, make it so always."
    )
