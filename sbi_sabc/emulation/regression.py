"""A density of some columns given θ: a small network that gives the parameters of a noise law."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor, nn

from sbi_sabc.compiling import kernels
from sbi_sabc.emulation.branches import find_branches
from sbi_sabc.emulation.law import OWN, Family, Law
from sbi_sabc.emulation.network import Network
from sbi_sabc.emulation.scales import Columns
from sbi_sabc.emulation.training import FIRST_SHARED_FOLD, HELD_ROWS, Dataset, TrainingBudget, train
from sbi_sabc.simulation.seeding import on_device
from sbi_sabc.statistics.scaling import some

_RATE = 0.02
_WIDTH, _WIDEST = 32, 192  # hidden units for a few inputs and outputs, and for many
_RIVAL_NATS = 0.02  # a row: the noise in the difference of two models' held-out losses
_BRANCH_INPUTS = 30  # beyond, a search for branches costs more than the training
_NUMBERS = 2**18  # of a law's terms at a time, so that they stay in the cache
_BATCH_NUMBERS = 2**13  # values in a member's batch, beyond which fewer trials of a row are taken


class Regression(nn.Module):
    """Each member's density of the values given the inputs, and the losses of its training."""

    def __init__(
        self, network: Network, law: Law, history: dict[str, list[float]] | None = None
    ) -> None:
        super().__init__()
        self.network, self.law, self.history = network, law, defaultdict(list, history or {})

    @property
    def members(self) -> int:
        return self.network.members

    def member_weights(self, m: int) -> list[Tensor]:
        network, law, count = self.network, self.law, self.law.family.components
        layers = [w[m :: self.members] for w in (network.first, network.inner, network.last)]
        return [*layers, law.shape[m : m + 1], law.coupling[m * count : (m + 1) * count]]

    def member(self, m: int) -> "Regression":
        *layers, shape, coupling = self.member_weights(m % self.members)
        return Regression(Network(*layers), Law(self.law.family, shape, coupling, self.law.given))

    def each(self, inputs: Tensor, values: Tensor) -> Tensor:
        """(M, T, n) for inputs (n, f) and values (n, T, ...), or (1, T, ...) for all rows."""
        return torch.cat(list(self._parts(inputs, values)), 2)

    def total(self, inputs: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        """(M, n): the same, summed over the trials with `weights` (n or 1, T)."""
        sums, start = [], 0
        for part in self._parts(inputs, values):
            own = weights if len(weights) == 1 else weights[start : start + part.shape[2]]
            sums.append((part * own.T).sum(1))
            start += part.shape[2]
        return torch.cat(sums, 1)

    def _parts(self, inputs: Tensor, values: Tensor) -> Iterator[Tensor]:
        width = self.network.members * self.law.family.components * values[0, :, 0].numel()
        size, compiled = (
            max(16, min(2_048, _NUMBERS // width)),
            self.twin(inputs) and kernels("emulation.compiled.members", inputs),
        )
        size *= 16 if compiled else 1
        for start in range(0, len(inputs), size):
            own = values if len(values) == 1 else values[start : start + size]
            if compiled:
                yield compiled.log_probs(self, inputs[start : start + size], own)
            else:
                is_linear = self.law.family.is_linear
                outputs = self.network(inputs[start : start + size].T, is_linear)
                yield self.law.log_prob(outputs, own.permute(2, 3, 1, 0)[None].contiguous())

    def generate(
        self, inputs: Tensor, columns: Columns, conditions: Tensor, generator: torch.Generator
    ) -> Tensor:
        """(n, D) in the data's units, by the first member. This kind takes no `conditions`."""
        parts = [self.law.sample(self.network(z.T), 1, generator) for z in inputs.split(2_048)]
        return columns.inverse(torch.cat(parts)[:, 0])

    # What `train` needs.

    rate, clips = _RATE, False

    def batch_shape(self, trials: int, batch: int) -> tuple[int, int]:
        return batch, max(1, min(trials, _BATCH_NUMBERS // (batch * self.law.shape.shape[2])))

    def log_probs(self, inputs: Tensor, values: Tensor, step: int) -> Tensor:
        values = values.permute(0, 3, 4, 2, 1).contiguous()
        return self.law.log_prob(self.network(inputs.mT), values).mT

    def twin(self, inputs: Tensor) -> ModuleType | None:
        """A linear model is too cheap to repay its loading."""
        is_plain = self.law.family.is_linear or self.law.given
        return None if is_plain else kernels("emulation.compiled.regression", inputs)

    def decay(self, rows: float) -> float:
        return self.law.family.smoothness * min(2, 1_000 / max(rows, 1)) ** 0.7

    def decaying(self) -> list[int]:
        """All of the network but its linear path."""
        _, units, inputs = self.network.first.shape
        return [inputs, units + 1, units, 0, 0]

    def before_training(self, weights: list[Tensor]) -> None:
        """Give the tails some weight."""
        *_, shape, _ = weights
        shape[:, : self.law.family.components] = 0


def fit(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Train from a linear regression on. Each member keeps its best weights on its own fold."""
    device = examples.inputs.device
    generator = on_device(generator, device)
    model = _start(examples, family, effort, generator)
    if family.is_linear:  # the regression is all there is to it
        return model
    loss = train(model, examples, effort, generator)
    if family.components == 1 or examples.inputs.shape[1] > _BRANCH_INPUTS:
        return model
    # A network that does no better than straight branches may be stuck; so try from those.
    own = torch.Generator(device).manual_seed(0)
    rival = _start_from_branches(examples, family, effort, own)
    if train(rival, examples, replace(effort, steps=0), own) > loss + _RIVAL_NATS:
        return model
    return rival if train(rival, examples, effort, own) < loss else model


def _start(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Members that begin as the ridge regression on their own training rows."""
    present = examples.present[..., None]
    inputs, values = examples.inputs, examples.values[:, :, 0]
    means = (values * present).sum(1) / present.sum(1).clamp_min(1)
    law = Law.new(family, effort.members, means)
    f, size, count = inputs.shape[1], means.shape[1], family.components
    width = min(round(max(_WIDTH + 16 * (size > 32), 4 * f) * effort.growth), _WIDEST)
    members = effort.members
    network = Network.new(members, inputs, width, sum(law.sizes), generator)
    design = torch.cat([inputs, torch.ones_like(inputs[:, :1])], 1)
    training_rows = effort.training_rows(examples.folds)
    for m in range(members):
        w = examples.weights * training_rows[m] * examples.present.any(1)
        w = (w / w.max().clamp_min(1e-30)).floor()[:, None]  # far rows are not on a linear scale
        gram = (design.T @ (w * design)).double()
        gram.diagonal().add_(0.1)
        slopes = torch.linalg.solve(gram, ((w * design).T @ means).double()).float()
        residuals = (some(values[:, 0]) - some(design) @ slopes) * some(w).sqrt()
        freedom = (some(w).sum() - f).clamp_min(1)
        variance = residuals.square().sum(0) / freedom
        if family.coupled and count == 1 and size > 1:
            covariance = (residuals.T @ residuals / freedom).double()
            covariance.diagonal().mul_(1 + 1e-5 + (size / freedom) ** 2).add_(1e-7)
            factor = torch.linalg.cholesky_ex(covariance).L
            variance = factor.diagonal().square().float()
            law.coupling[m] = (factor / factor.diagonal()).inverse().tril(-1)
        network.last[m, :size, width:] = slopes.T
        network.last[m, size : 2 * size, -1] = variance.clamp_min(1e-7).log() / 2
        if count > 1:  # the components start apart, and at different scales
            own = network.last[m, 2 * size : 2 * size * (count + 1), -1].view(count, 2, size)
            noise = torch.empty_like(own).normal_(generator=generator)
            own[:, 0], own[:, 1] = 2 * noise[:, 0] * variance.sqrt(), noise[:, 1, :1] - 1
    return Regression(network, law)


def _start_from_branches(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Members that begin as a mixture of regressions on rows that none of them holds out."""
    model, members = _start(examples, family, effort, generator), effort.members
    usable = (
        (examples.weights == 1) & (examples.folds >= FIRST_SHARED_FOLD) & examples.present[:, 0]
    )
    rows, count = some(usable.nonzero()[:, 0], HELD_ROWS), family.components
    if len(rows) < 2 * count:
        return model
    inputs, values = examples.inputs[rows], examples.values[rows, 0, 0]
    found = find_branches(inputs, values, count, members, generator)
    _, own, logits, _ = model.network.last.zero_().split(model.law.sizes, 1)
    own = own.unflatten(1, (count, 2, -1))
    own[:, :, 0, :, -found.slopes.shape[3] :] = found.slopes / OWN
    own[:, :, 1, :, -1], logits[..., -1] = found.log_scales / OWN, found.log_shares
    return model
