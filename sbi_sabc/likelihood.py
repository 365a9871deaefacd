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
from sbi_sabc.problem.conditions import flat_conditions
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.simulation.containers import as_parameters, in_layout
from sbi_sabc.simulation.labels import Layout
from sbi_sabc.simulation.seeding import draw_seed

_SLACK = 0.02  # of a parameter's range in the rows; no draws fill a range to its very ends
_FEW_ROWS = 10  # with few rows the slack is wider: so many times the mean gap between two
_FURTHER = 1.5  # times the furthest row's Mahalanobis distance, beyond which θ is outside


class LearnedLaw(Distribution):
    """The learned distribution of one simulation: the even mixture of the emulator's members.

    Counts and recurring values have masses, and other values densities.

    Args:
        emulator: It models every number of the data.
        space: The prior's coordinates, in which the emulator takes θ.
        theta: (..., d).
        conditions: (..., c). Its leading axes broadcast with those of θ to the batch shape.
        shape: That of one simulation, which is the event shape.
        layout: The labels of the simulations, by which labelled values are matched.
    """

    arg_constraints: dict = {}

    def __init__(
        self,
        emulator: Emulator,
        space: Space,
        theta: Tensor,
        conditions: Tensor,
        shape: torch.Size,
        layout: Layout | None = None,
    ) -> None:
        batch = torch.broadcast_shapes(theta.shape[:-1], conditions.shape[:-1])
        self._emulator, self._space, self._layout = emulator, space, layout
        self._theta, self._conditions = (z.expand(*batch, -1) for z in (theta, conditions))
        super().__init__(batch, shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LearnedLaw":
        theta = self._theta.expand(*batch_shape, -1)
        return type(self)(
            self._emulator, self._space, theta, self._conditions, self.event_shape, self._layout
        )

    def _rows(self, shape: torch.Size, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the emulator's inputs for a batch of this shape, flattened to n rows.

        They are the free coordinates (n, f), and the conditions and values side by side (n, c + D).
        """
        theta, conditions, values = (
            z.expand(*shape, -1).reshape(shape.numel(), z.shape[-1])
            for z in (self._theta, self._conditions, values)
        )
        return self._space.to_free(theta), torch.cat([conditions.cpu(), values.cpu()], 1).detach()

    @in_plain_modes
    def log_prob(self, value: Any) -> Tensor:
        value, axes = in_layout(value, self._layout), len(self.event_shape)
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
        return (each.logsumexp(0) - math.log(len(each))).to(self._theta.dtype).view(shape)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape
        generator = torch.Generator().manual_seed(draw_seed())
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
    """Return a subclass that `pyro.sample` accepts."""
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    return type("PyroLearnedLaw", (LearnedLaw, TorchDistributionMixin), {})


def learned_law(emulators: EmulatorCache, theta: Any, conditions: Any) -> Distribution:
    """Return the learned distribution of one simulation at θ (..., d), for `SABC.likelihood`."""
    trained, setup = emulators.trained(), emulators.setup
    space = setup.prior.space
    theta, d = as_parameters(theta, setup.parameter_labels), space.num_parameters
    theta = torch.atleast_1d(theta if theta.is_floating_point() else theta.to(space.dtype))
    if theta.shape[-1] != d:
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
    rows = trained.over_the_prior.fitted.training_set.valid.free
    if where := _outside_rows(theta, rows, space, setup.settings.parameter_names):
        warn(
            f"theta lies outside the appended simulations: {where}. The likelihood there is an "
            "extrapolation, and may be far off. Append simulations at such parameters."
        )
    given = theta.new_zeros(0)
    layout = problem.convention.layout if problem.fixed is None else None
    if about:
        given = flat_conditions(conditions, about).to(theta.device)
        shape, layout = torch.Size(about.x_shape), about.x_layout
        if concern := trained.concern(given.reshape(-1, about.count).cpu()):
            warn(concern)
    kind = _for_pyro() if "pyro" in sys.modules else LearnedLaw
    return kind(emulator, space, theta, given, shape, layout)


def _outside_rows(theta: Tensor, rows: Tensor, space: Space, names: list[str]) -> str:
    """Return in what way any θ (..., d) lies outside the rows' parameters, or "" if none does.

    The words do not depend on θ's value, so that Python shows a sampler's many warnings once.

    Args:
        rows: (n, f), the free coordinates of the valid appended rows.
    """
    theta = theta.detach().cpu().double().reshape(-1, theta.shape[-1])
    theta = theta[theta.isfinite().all(1)]  # a sampler that diverges is no concern here
    known = space.to_theta(rows.double())
    low, high = known.aminmax(dim=0)
    slack = max(_SLACK, _FEW_ROWS / len(rows)) * (high - low) + 1e-6 * high.abs()
    is_beyond = ((theta < low - slack) | (theta > high + slack)).any(0)
    if is_beyond.any():
        column = int(is_beyond.nonzero()[0])
        return f"they have {names[column]} from {low[column]:.4g} to {high[column]:.4g}"

    # Free coordinates show what the ranges do not: a value far too small for a logarithmic scale,
    # or a combination off the band that correlated rows fill.
    free, rows = space.to_free(theta), rows.double()
    centre, spread = rows.mean(0), rows.std(0).clamp_min(1e-300)
    z, known_z = (free - centre) / spread, (rows - centre) / spread
    precision = torch.linalg.pinv(known_z.T @ known_z / len(rows), hermitian=True)
    squared, known_squared = (((each @ precision) * each).sum(1) for each in (z, known_z))
    if not (squared <= _FURTHER**2 * known_squared.max()).all():
        return "none of them is near it"
    return ""
