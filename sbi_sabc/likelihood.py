"""The learned likelihood as a torch distribution, for models that are built on it."""

import math
import sys
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc.emulation.emulator import Emulator
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import warn
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.conditions import Conditions
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.simulation.containers import arranged, as_data, as_parameters, as_tensor
from sbi_sabc.simulation.seeding import draw_seed


class LearnedLaw(Distribution):
    """One simulation at θ (..., d) under the `conditions` (..., c): the mean of the members' laws.

    Counts and recurring values have masses, and other values densities.
    """

    arg_constraints: dict = {}

    def __init__(
        self, emulator: Emulator, space: Space, theta: Tensor, conditions: Tensor, shape: torch.Size
    ) -> None:
        batch = torch.broadcast_shapes(theta.shape[:-1], conditions.shape[:-1])
        self._emulator, self._space = emulator, space
        self._theta, self._conditions = (z.expand(*batch, -1) for z in (theta, conditions))
        super().__init__(batch, shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LearnedLaw":
        theta = self._theta.expand(*batch_shape, -1)
        return type(self)(self._emulator, self._space, theta, self._conditions, self.event_shape)

    def _rows(self, shape: torch.Size, values: Tensor) -> tuple[Tensor, Tensor]:
        """Free coordinates (n, f), and the conditions before the values, for a batch this shape."""
        theta, conditions, values = (
            z.expand(*shape, -1).reshape(shape.numel(), z.shape[-1])
            for z in (self._theta, self._conditions, values)
        )
        return self._space.to_free(theta), torch.cat([conditions.cpu(), values.cpu()], 1).detach()

    @in_plain_modes
    def log_prob(self, value: Any) -> Tensor:
        value, axes = as_tensor(value), len(self.event_shape)
        if self.event_shape == (1,) and value.shape[-1:] != (1,):
            value = value[..., None]
        if value.shape[value.ndim - axes :] != self.event_shape or not value.isfinite().all():
            raise ValueError(
                f"The values must be finite and have the shape (..., "
                f"{', '.join(map(str, self.event_shape))}); theirs is {tuple(value.shape)}."
            )
        value = value.reshape(*value.shape[: value.ndim - axes], -1)
        shape = torch.broadcast_shapes(value.shape[:-1], self.batch_shape)
        each = self._emulator.log_density(*self._rows(shape, value))
        dtype = self._theta.dtype if self._theta.is_floating_point() else torch.float32
        return (each.logsumexp(0) - math.log(len(each))).to(dtype).view(shape)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, generator = (
            torch.Size(sample_shape) + self.batch_shape,
            torch.Generator().manual_seed(draw_seed()),
        )
        free, data = self._rows(shape, torch.zeros(self.event_shape.numel(), device="cpu"))
        members = torch.randint(
            self._emulator.members, (len(data),), generator=generator, device="cpu"
        )
        for m in members.unique().tolist():
            drawn = self._emulator.generate(
                free.cpu()[members == m], data[members == m], generator, m
            )
            if drawn is None:
                raise ValueError("Lists of varying length have a log_prob, but cannot be drawn.")
            data[members == m] = drawn
        return (
            data[:, self._conditions.shape[-1] :]
            .reshape(shape + self.event_shape)
            .to(self._theta.device)
        )


@cache
def _for_pyro() -> type[LearnedLaw]:
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    return type("PyroLearnedLaw", (LearnedLaw, TorchDistributionMixin), {})


def learned_law(emulators: EmulatorCache, theta: Any, conditions: Any) -> Distribution:
    trained, setup = emulators.trained(), emulators.setup
    theta, d = (
        as_parameters(theta, setup.parameter_labels),
        setup.prior.space.num_parameters,
    )
    if theta.shape[-1:] != (d,):
        raise ValueError(f"theta must have the shape (..., {d}), not {tuple(theta.shape)}.")
    about, problem = trained.problem.observation.conditions, trained.problem
    if (about is None) != (conditions is None):
        raise ValueError("Pass conditions= if the appended simulations have them, and else none.")
    if (emulator := trained.whole) is None:
        raise ValueError(
            "Only statistics of these data were emulated: they are too large for a law of their "
            "own. Give statistics= a function, to get the law of its values."
        )
    shape = problem.data_o.shape[1:]
    if problem.fixed is not None:
        warn("Only the statistics were emulated, so this is their law, and not that of the data.")
    elif not problem.convention.shape:
        shape = torch.Size()
    given = theta.new_zeros(0)
    if about:
        given, shape = _flat(conditions, about).to(theta.device), torch.Size(about.x_shape)
        if concern := trained.concern(given.reshape(-1, about.count).cpu()):
            warn(concern)
    kind = _for_pyro() if "pyro" in sys.modules else LearnedLaw
    return kind(emulator, setup.prior.space, theta, given, shape)


def _flat(conditions: Any, about: Conditions) -> Tensor:
    """(..., c)"""
    given = as_data(conditions)
    if isinstance(given, dict):
        layout = about.layout or dict.fromkeys(given, 1)
        first = given.get(next(iter(layout)), next(iter(given.values())))
        batch = first.shape if layout[next(iter(layout))] == 1 else first.shape[:-1]
        return arranged(given, layout).reshape(*batch, about.count)
    if about.count == 1 and (not about.shape or given.shape[-1:] != (1,)):
        return given[..., None]
    if list(given.shape[given.ndim - len(about.shape) :]) != about.shape:
        raise ValueError(
            f"Each of the conditions must have the shape {tuple(about.shape)}, but theirs is "
            f"{tuple(given.shape)}."
        )
    return given.flatten(given.ndim - len(about.shape))
