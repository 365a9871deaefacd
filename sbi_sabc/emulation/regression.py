"""A conditional density of some columns, and its training."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from sbi_sabc.emulation.branches import find_branches
from sbi_sabc.emulation.law import OWN, Family, Law
from sbi_sabc.emulation.network import Network
from sbi_sabc.emulation.optimiser import Soap
from sbi_sabc.simulation.seeding import on_device
from sbi_sabc.statistics.scaling import some

_RATE = 0.02
_WIDTH, _WIDEST = 32, 192  # hidden units for a few inputs and outputs, and for many
_CHECKS = 12  # times in a training that each member is scored on its held-out rows
_HELD_ROWS = 2_000
_SLACK_NATS = 3.0  # on all of them: later weights are steadier, and lose only by more than noise
_RIVAL_NATS = 0.02  # a row: the noise in the difference of two models' held-out losses
_BRANCH_INPUTS = 30  # beyond, a search for branches costs more than the training
_NUMBERS = 2**18  # of a law's terms at a time, so that they stay in the cache
_BATCH_NUMBERS = 2**13  # values in a member's batch, beyond which fewer trials of a row are taken


@dataclass(frozen=True)
class Dataset:
    """Standardised rows to learn from. Member m holds out the rows of fold m."""

    inputs: Tensor  # (n, f)
    values: Tensor  # (n, T, 1 or 3, D)
    present: Tensor  # (n, T): which trials a row has
    weights: Tensor  # (n,): set by the inputs alone; only rows of weight one validate
    folds: Tensor  # (n,)
    given: int = 0  # first columns that are conditions too


@dataclass(frozen=True)
class TrainingBudget:
    """How much a training may cost."""

    members: int
    steps: int
    batch: int
    deadline: float = math.inf


class Regression(nn.Module):
    """Each member's density of the values given the inputs, and the losses of its training."""

    def __init__(
        self, network: Network, law: Law, history: dict[str, list[float]] | None = None
    ) -> None:
        super().__init__()
        self.network, self.law, self.history = network, law, defaultdict(list, history or {})

    def member(self, m: int) -> "Regression":
        network, law, count = self.network, self.law, self.law.family.components
        m %= network.members
        one = Network(
            *(w[m :: network.members] for w in (network.first, network.inner, network.last))
        )
        coupling = law.coupling[m * count : (m + 1) * count]
        return Regression(one, Law(law.family, law.shape[m : m + 1], coupling, law.given))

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
        size = max(16, min(2_048, _NUMBERS // width))
        for start in range(0, len(inputs), size):
            own = values if len(values) == 1 else values[start : start + size]
            outputs = self.network(inputs[start : start + size].T)
            yield self.law.log_prob(outputs, own.permute(2, 3, 1, 0)[None].contiguous())


def fit(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Train from a linear regression on. Each member keeps its best weights on its own fold."""
    device = examples.inputs.device
    generator = on_device(generator, device)
    model = _start(examples, family, effort.members, generator)
    if family.is_linear:  # the regression is all there is to it
        return model
    loss = _train(model, examples, effort, generator)
    if family.components == 1 or examples.given or examples.inputs.shape[1] > _BRANCH_INPUTS:
        return model
    # A network that does no better than straight branches may be stuck; so try from those.
    own = torch.Generator(device).manual_seed(0)
    rival = _start_from_branches(examples, family, effort.members, own)
    if _train(rival, examples, replace(effort, steps=0), own) > loss + _RIVAL_NATS:
        return model
    return rival if _train(rival, examples, effort, own) < loss else model


def _train(
    model: Regression, examples: Dataset, effort: TrainingBudget, generator: torch.Generator
) -> float:
    """Change the weights in place, and return their loss on the held-out rows."""
    weights = [w for w in model.parameters() if w.numel()]
    members = torch.arange(effort.members, device=examples.folds.device)[:, None]
    chances = (examples.weights * (examples.folds != members)).double().cumsum(1)
    held = [some((examples.folds == m).nonzero()[:, 0], _HELD_ROWS) for m in range(effort.members)]
    size = max(1, *map(len, held))
    shares = examples.weights.new_zeros(effort.members, size)
    padded = examples.folds.new_zeros(effort.members, size, dtype=torch.long)
    for m, rows in enumerate(held):
        padded[m, : len(rows)], shares[m, : len(rows)] = rows, examples.weights[rows].floor()
    trials, columns = examples.values.shape[1], examples.values.shape[3]
    taken = max(1, min(trials, _BATCH_NUMBERS // (effort.batch * columns)))

    def losses(rows: Tensor, first: int) -> Tensor:
        """(M, n) for each member's rows (M, n), from a window of their trials."""
        values = examples.values[:, first : first + taken][rows].permute(0, 3, 4, 2, 1)
        outputs = model.network(examples.inputs[rows].mT)
        present = examples.present[:, first : first + taken][rows].mT
        return -(model.law.log_prob(outputs, values.contiguous()) * present).mean(1)

    best, lowest = [w.clone() for w in weights], shares.new_full((effort.members,), math.inf)

    @torch.no_grad()
    def keep_if_better() -> Tensor:
        parts = padded.split(2 * effort.batch, 1)
        loss = (torch.cat([losses(part, 0) for part in parts], 1) * shares).sum(1)
        better = loss <= lowest + _SLACK_NATS
        lowest.copy_(lowest.fmin(loss))
        for kept, w in zip(best, weights, strict=True):
            mask = _by_member(better, w, w is model.law.coupling)
            kept.copy_(w.where(mask, kept))
        return loss.sum() / shares.sum().clamp_min(1)

    # As under a fixed prior on the weights, the pull towards smoothness fades with the data.
    seen = float(examples.weights.sum() * examples.present.float().sum(1).mean().sqrt())
    decay = model.law.family.smoothness * min(2, 1_000 / max(seen, 1)) ** 0.7
    optimisers, began = [Soap(w) for w in weights], time.perf_counter()
    keep_if_better()
    model.law.loosen()
    with torch.enable_grad():
        for w in weights:
            w.requires_grad_()
        for step in range(effort.steps):
            uniform = chances.new_empty(effort.members, effort.batch).uniform_(generator=generator)
            rows = torch.searchsorted(chances, uniform * chances[:, -1:])
            loss = losses(
                rows.clamp_max_(chances.shape[1] - 1), step * taken % (trials - taken + 1)
            )
            gradients = torch.autograd.grad(loss.mean(1).sum(), weights, allow_unused=True)
            rate = _RATE * min((step + 1) / 10, 1, 1.3 * (1 - step / effort.steps))
            for optimiser, gradient in zip(optimisers, gradients, strict=True):
                optimiser.step(gradient.nan_to_num_(0, 0, 0).clamp_(-1e6, 1e6), rate)
            model.network.shrink(1 - rate * decay)
            is_late = time.perf_counter() > effort.deadline
            if (effort.steps - 1 - step) % -(-effort.steps // _CHECKS) == 0 or is_late:
                model.history["validation_loss"].append(float(keep_if_better()))
                model.history["training_loss"].append(float(loss.detach().mean()))
                model.history["seconds"].append(
                    time.perf_counter() - began - sum(model.history["seconds"])
                )
            if is_late:
                break
    for w, kept in zip(weights, best, strict=True):
        w.requires_grad_(False).copy_(kept)
    return float(lowest.sum() / shares.sum().clamp_min(1))


def _by_member(mask: Tensor, stack: Tensor, member_first: bool) -> Tensor:
    """A mask of the members (M,) as one for a stack of their matrices."""
    copies = len(stack) // len(mask)
    return (mask.repeat_interleave(copies) if member_first else mask.repeat(copies))[:, None, None]


def _start(
    examples: Dataset, family: Family, members: int, generator: torch.Generator
) -> Regression:
    """Members that begin as the ridge regression on their own training rows."""
    present = examples.present[..., None]
    inputs, values = examples.inputs, examples.values[:, :, 0]
    means = (values * present).sum(1) / present.sum(1).clamp_min(1)
    law = Law.new(family, members, means, examples.given)
    f, size, count = inputs.shape[1], means.shape[1], family.components
    width = min(max(_WIDTH + 16 * (size > 32), 4 * f), _WIDEST)
    network = Network.new(members, inputs, width, sum(law.sizes), generator)
    design = torch.cat([inputs, torch.ones_like(inputs[:, :1])], 1)
    for m in range(members):
        w = examples.weights * (examples.folds != m) * examples.present.any(1)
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
    examples: Dataset, family: Family, members: int, generator: torch.Generator
) -> Regression:
    """Members that begin as a mixture of regressions on rows that none of them holds out."""
    model = _start(examples, family, members, generator)
    usable = (examples.weights == 1) & (examples.folds >= members) & examples.present[:, 0]
    rows, count = some(usable.nonzero()[:, 0], _HELD_ROWS), family.components
    if len(rows) < 2 * count:
        return model
    inputs, values = examples.inputs[rows], examples.values[rows, 0, 0]
    found = find_branches(inputs, values, count, members, generator)
    _, own, logits, _ = model.network.last.zero_().split(model.law.sizes, 1)
    own = own.unflatten(1, (count, 2, -1))
    own[:, :, 0, :, -found.slopes.shape[3] :] = found.slopes / OWN
    own[:, :, 1, :, -1], logits[..., -1] = found.log_scales / OWN, found.log_shares
    return model
