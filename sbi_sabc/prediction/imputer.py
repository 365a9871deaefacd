"""An emulator of the missing values, given θ and the observed ones.

The missing values are drawn one at a time, in the order of their steps:

    p(x_missing | x_observed, θ) = Π_j p(x_j | x_observed, the missing values before j, θ)

One network serves all values of a channel. It sees θ, a linear prediction of x_j, and the known
values around x_j. So every missing value of every stored simulation is an example to learn from.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.law import AUTOREGRESSIVE
from sbi_sabc.emulation.training import TrainingBudget
from sbi_sabc.emulation.views import ColumnView
from sbi_sabc.prediction.linear import ForwardSelection, LinearPrediction
from sbi_sabc.prediction.neighbours import Grid, Side, levelled
from sbi_sabc.prediction.scales import CONSTANT, CONTINUOUS, ValueScales
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.structure import Structure

_MOST_EXAMPLES = 300_000  # for one network
_MEMBERS, _BATCH = 3, 128
_STEPS, _STEP_GROWTH = 180, 0.35  # at 1,000 examples, and the power with which they grow
_MOST_REGRESSORS = 16  # beside one for each parameter
_FAR_REGRESSORS = 4  # whose terms the network sees one by one, though they are not neighbours
_MOST_PAIRED_PARAMETERS = 12  # up to which the regressions may use their products
_LARGEST_INPUT = 10.0  # in sds
_FORMS = 3
_REACH = 1.1  # times the largest residual among the simulations


def _forms(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return standard values as a regression may use them: plain, squared and levelled off."""
    z = z.clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
    return z, z.square(), levelled(z)


@dataclass(frozen=True)
class _MissingValue:
    """What is known when the value at `place` is drawn."""

    place: int
    linear: LinearPrediction
    sides: list[Side]
    far_terms: Tensor  # the terms of `linear` that are of other values than the nearest
    reach: float  # the largest residual of `linear` that a draw may have


@dataclass(frozen=True)
class _Network:
    """An emulator of one value, whose conditions are the `used` features less their `means`."""

    emulator: Emulator
    used: Tensor
    means: Tensor

    def draw(self, free: Tensor, features: Tensor, generator: torch.Generator) -> Tensor:
        """Return a value (n,) for each row. The members take equal shares of the rows."""
        like = pad(features[:, self.used] - self.means, (0, 1)).double()
        count = self.emulator.members
        for member in range(min(count, len(like))):
            own = slice(member, None, count)
            drawn = self.emulator.generate(free[own], like[own], generator, member)
            assert drawn is not None
            like[own] = drawn
        return like[:, -1]


class Imputer:
    """Draws the values that one pattern of gaps lacks. Making one trains it.

    Args:
        rows: Simulations near the posterior, whose `data` are complete.
        space: That of their θ.
        missing: In the shape of one simulation: which values are to be drawn.
        generator: For the training.
    """

    def __init__(
        self, rows: Table, space: Space, missing: Tensor, generator: torch.Generator
    ) -> None:
        x, unbounded = rows.data.flatten(1), space.unbound(rows.free)[0]
        self._space, self._grid = space, Grid.of(missing.shape)
        self._scales = ValueScales.fit(x)
        self._theta_mean, self._theta_sd = unbounded.mean(0), unbounded.std(0).clamp_min(1e-30)
        self._constants = missing.flatten() & (self._scales.kinds == CONSTANT)
        design = self._design(rows.free, x)
        self._values = self._regress(design, missing.flatten() & ~self._constants)
        groups = defaultdict(list)
        for value in self._values:
            groups[self._group(value)].append(value)
        self._networks = {
            group: self._train(values, rows, design, generator) for group, values in groups.items()
        }

    def fill(self, free: Tensor, x: Tensor, generator: torch.Generator) -> Tensor:
        """Return copies of the data x (n, ...) with the missing values drawn, at θ (n, f)."""
        scales, filled = self._scales, x.flatten(1).to(torch.float64, copy=True)
        filled[:, self._constants] = scales.low[self._constants]
        design, size = self._design(free, filled), filled.shape[1]
        for value in self._values:
            place = value.place
            drawn, is_wild = self._draw(value, free, design, generator)
            # The networks' laws have heavy tails, and one wild draw would ruin a mean or an sd.
            if is_wild.any():
                drawn[is_wild] = self._draw(value, free[is_wild], design[is_wild], generator)[0]
            filled[:, place] = drawn
            for i, form in enumerate(_forms(scales.standard(filled[:, place], place))):
                design[:, i * size + place] = form
        return filled.view(x.shape)

    def _draw(
        self, value: _MissingValue, free: Tensor, design: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return a draw (n,) of one value, and where it is further out than any simulation was."""
        scales, place = self._scales, value.place
        predicted, features = self._features(value, design)
        drawn = self._networks[self._group(value)].draw(free, features, generator)
        if scales.kinds[place] == CONTINUOUS:
            drawn = scales.continuous_values(predicted + value.linear.sd * drawn, place)
        drawn = drawn.clamp(scales.low[place], scales.high[place])
        return drawn, (scales.standard(drawn, place) - predicted).abs() > value.reach

    def _group(self, value: _MissingValue) -> tuple[int, int]:
        """Return the channel and the kind of a value. Those that agree in both share a network."""
        return int(self._grid.channels[value.place]), int(self._scales.kinds[value.place])

    def _design(self, free: Tensor, x: Tensor) -> Tensor:
        """Return the regressors: each form of the D values, then θ and its products."""
        theta = (self._space.unbound(free)[0] - self._theta_mean) / self._theta_sd
        theta, f = theta.float().clamp(-_LARGEST_INPUT, _LARGEST_INPUT), theta.shape[1]
        products = theta.square()
        if f <= _MOST_PAIRED_PARAMETERS:
            first, second = torch.triu_indices(f, f, device="cpu")
            products = theta[:, first] * theta[:, second]
        return torch.cat([*_forms(self._scales.standard(x)), theta, products], 1)

    def _regress(self, design: Tensor, missing: Tensor) -> list[_MissingValue]:
        """Return the `missing` (D,) values in the order of their drawing."""
        selection, size = ForwardSelection(design), len(missing)
        most = _MOST_REGRESSORS + len(self._theta_mean)
        candidates = torch.ones_like(design[0], dtype=torch.bool)
        candidates[: _FORMS * size] = ~missing.repeat(_FORMS)
        values = []
        for place in self._grid.in_time(missing):
            linear = selection.fit(place, candidates, most)
            sides = self._grid.around(place, candidates[:size])
            is_near = torch.isin(linear.columns % size, torch.cat([side.nearest for side in sides]))
            far_terms = ((linear.columns < _FORMS * size) & ~is_near).nonzero()[:_FAR_REGRESSORS, 0]
            reach = _REACH * float((design[:, place] - linear.terms(design).sum(1)).abs().max())
            values.append(_MissingValue(place, linear, sides, far_terms, reach))
            candidates[place : _FORMS * size : size] = True
        return values

    def _features(self, value: _MissingValue, design: Tensor) -> tuple[Tensor, Tensor]:
        """Return the linear prediction (n,) in standard units, and the network's inputs (n, F)."""
        terms, steps = value.linear.terms(design), self._grid.steps
        predicted = terms.sum(1)
        mean, sd = float(self._scales.mean[value.place]), float(self._scales.sd[value.place])
        time = float(steps[value.place] / steps.max().clamp_min(1))
        position = design.new_tensor([time, math.log(value.linear.sd), math.log(sd)])
        far = pad(terms[:, value.far_terms], (0, _FAR_REGRESSORS - len(value.far_terms)))
        parts = [predicted[:, None], position.expand(len(design), -1), far]
        if self._scales.kinds[value.place] != CONTINUOUS:
            parts.append(mean + sd * predicted[:, None])
        return predicted, torch.cat(parts + [side.features(design) for side in value.sides], 1)

    def _target(self, value: _MissingValue, x: Tensor, predicted: Tensor) -> Tensor:
        """Return what the network learns of the values x (n,).

        That is the residual of a continuous value. Counts and other values that recur stay as they
        are, so that the emulator gives each its own probability.
        """
        if self._scales.kinds[value.place] != CONTINUOUS:
            return x
        return (self._scales.standard(x, value.place) - predicted) / value.linear.sd

    def _train(
        self, values: list[_MissingValue], rows: Table, design: Tensor, generator: torch.Generator
    ) -> _Network:
        """Train a network on these values of the simulations, or on a random part of them."""
        x, sources, inputs, targets = rows.data.flatten(1), [], [], []
        for value in values:
            chosen = torch.randperm(len(rows), generator=generator, device="cpu")
            chosen = chosen[: -(-_MOST_EXAMPLES // len(values))]
            predicted, features = self._features(value, design[chosen])
            sources.append(chosen)
            inputs.append(features)
            targets.append(self._target(value, x[chosen, value.place], predicted))
        order = torch.randperm(sum(map(len, sources)), generator=generator, device="cpu")
        source, features, target = (torch.cat(part)[order] for part in (sources, inputs, targets))
        used = (features != features[0]).any(0)
        means = features[:, used].mean(0)
        data = torch.cat([features[:, used] - means, target[:, None]], 1)

        # An example keeps its simulation's fold, so held-out examples are of unseen simulations.
        examples = rows.without_data()[source]
        examples = replace(examples, data=data, origin=torch.ones_like(examples.origin))
        # The values are to this network what trials are to an emulator: the more there are, the
        # smoother it is kept.
        like = examples[: len(values)]
        training_set = TrainingSet(
            examples, self._space, like.data, like.offsets, "cpu", conditions=int(used.sum())
        )
        every_column = torch.ones_like(data[0], dtype=torch.bool)
        view = ColumnView(Structure(), every_column, every_column[None])
        steps = round(_STEPS * max(1, len(data) / 1_000) ** _STEP_GROWTH)
        budget = TrainingBudget(_MEMBERS, steps, _BATCH)
        emulator = training_set.learn(view, [AUTOREGRESSIVE], budget, generator)[0]
        return _Network(emulator, used, means)
