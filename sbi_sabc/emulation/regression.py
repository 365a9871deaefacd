"""A conditional density of columns given θ: an MLP that outputs the parameters of a `Law`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor, nn

from sbi_sabc.compiling import kernels
from sbi_sabc.devices import chunk_size
from sbi_sabc.emulation.branches import find_branches
from sbi_sabc.emulation.law import OWN, Family, Law
from sbi_sabc.emulation.network import Network
from sbi_sabc.emulation.scales import Columns
from sbi_sabc.emulation.training import FIRST_SHARED_FOLD, HELD_ROWS, Dataset, TrainingBudget, train
from sbi_sabc.simulation.seeding import on_device
from sbi_sabc.statistics.scaling import some

_RATE = 0.02  # the peak learning rate
_WIDTH, _WIDEST = 32, 192  # units in a hidden layer: for a few inputs and outputs, and at most
_LOSS_NOISE_NATS = 0.02  # the noise in the difference of two models' held-out losses, per row
_BRANCH_INPUTS = 30  # with more inputs, a search for branches costs more than the training
_NUMBERS = 2**18  # terms of the density that are evaluated at a time, to stay in the CPU cache
_BATCH_NUMBERS = 2**13  # if a member's batch would have more values, it uses fewer trials of a row


class Regression(nn.Module):
    """An ensemble of M conditional densities of standardised values, given standardised θ.

    Args:
        network: The MLPs, from θ to the parameters of the noise distribution.
        law: The noise distribution, with its weights that do not depend on θ.
        history: The losses and times of the training, by name.
    """

    def __init__(
        self, network: Network, law: Law, history: dict[str, list[float]] | None = None
    ) -> None:
        super().__init__()
        self.network, self.law, self.history = network, law, defaultdict(list, history or {})

    @property
    def members(self) -> int:
        return self.network.members

    def member_weights(self, m: int) -> list[Tensor]:
        """Return member m's layers, `Law.shape` and `Law.coupling`, without copying them."""
        network, law, count = self.network, self.law, self.law.family.components
        layers = [w[m :: self.members] for w in (network.first, network.inner, network.last)]
        return [*layers, law.shape[m : m + 1], law.coupling[m * count : (m + 1) * count]]

    def member(self, m: int) -> "Regression":
        """Return member m as an ensemble of one, which shares its weights with this one."""
        *layers, shape, coupling = self.member_weights(m % self.members)
        return Regression(Network(*layers), Law(self.law.family, shape, coupling, self.law.given))

    def each(self, inputs: Tensor, values: Tensor) -> Tensor:
        """Return each member's log likelihood (M, T, n) of each trial, as in `Law.log_prob`.

        Args:
            inputs: (n, f). The standardised θ.
            values: (n, T, 1 or 3, D). The data as `Columns` standardises them. If the first axis
                has length one, the same data are evaluated at every θ.
        """
        return torch.cat(list(self._parts(inputs, values)), 2)

    def total(self, inputs: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        """Return the sum (M, n) of `each` over the trials, with `weights` (n or 1, T)."""
        sums, start = [], 0
        for part in self._parts(inputs, values):
            own = weights if len(weights) == 1 else weights[start : start + part.shape[2]]
            sums.append((part * own.T).sum(1))
            start += part.shape[2]
        return torch.cat(sums, 1)

    def _parts(self, inputs: Tensor, values: Tensor) -> Iterator[Tensor]:
        """Yield the result of `each` in chunks of consecutive rows."""
        width = self.network.members * self.law.family.components * values[0, :, 0].numel()
        size = max(16, min(chunk_size(2_048, inputs), chunk_size(_NUMBERS, inputs) // width))
        compiled = self.twin(inputs) and kernels("emulation.compiled.members", inputs)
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
        """Return the first member's draw (n, D) at each of the inputs (n, f), in the data's units.

        `conditions` is ignored. It is there to match `Recurrent.generate`.
        """
        chunks = inputs.split(chunk_size(2_048, inputs))
        parts = [self.law.sample(self.network(z.T), 1, generator) for z in chunks]
        return columns.inverse(torch.cat(parts)[:, 0])

    # The rest of this class implements `steps.Trainable`, which documents it.

    rate, clips, starts_fitted = _RATE, False, True

    def batch_shape(self, trials: int, batch: int) -> tuple[int, int]:
        return batch, max(1, min(trials, _BATCH_NUMBERS // (batch * self.law.shape.shape[2])))

    def log_probs(self, inputs: Tensor, values: Tensor, step: int) -> Tensor:
        values = values.permute(0, 3, 4, 2, 1).contiguous()
        return self.law.log_prob(self.network(inputs.mT), values).mT

    def twin(self, inputs: Tensor) -> ModuleType | None:
        """Return the module with the compiled kernel, or None if torch is to be used.

        A linear model is too cheap to repay the time that the kernel takes to load.
        """
        stays_in_torch = self.law.family.is_linear or self.law.given
        return None if stays_in_torch else kernels("emulation.compiled.regression", inputs)

    def decay(self, rows: float) -> float:
        return self.law.family.smoothness * min(2, 1_000 / max(rows, 1)) ** 0.7

    def decaying(self) -> list[int]:
        """Return the columns with weight decay: all of the network but its linear path."""
        _, units, inputs = self.network.first.shape
        return [inputs, units + 1, units, 0, 0]

    def before_training(self, weights: list[Tensor]) -> None:
        """Make the nearly normal tails heavier, by raising the `Law`'s a to about 0.3."""
        *_, shape, _ = weights
        shape[:, : self.law.family.components] = 0


def fit(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Return an ensemble of this family, trained on the examples.

    The members start as a linear regression, and each keeps its best weights on its own fold. A
    mixture may be trained a second time, starting from a mixture of linear regressions, and the fit
    with the lower held-out loss is returned.
    """
    device = examples.inputs.device
    generator = on_device(generator, device)
    model = _initial_model(examples, family, effort, generator)
    if family.is_linear:  # the initial linear regression is already the fit
        return model
    loss = train(model, examples, effort, generator)
    if family.components == 1 or examples.inputs.shape[1] > _BRANCH_INPUTS:
        return model
    # A network that does no better than a mixture of linear regressions may be stuck in a local
    # optimum. It is then trained again, starting from that mixture.
    own_generator = torch.Generator(device).manual_seed(0)
    alternative = _initial_model_from_branches(examples, family, effort, own_generator)
    untrained_loss = train(alternative, examples, replace(effort, steps=0), own_generator)
    if untrained_loss > loss + _LOSS_NOISE_NATS:
        return model
    # The branches know only the rows near the focus. Untrained, they would rule out a far mode.
    alternative.starts_fitted = not (examples.weights < 1).any()
    return alternative if train(alternative, examples, effort, own_generator) < loss else model


def _initial_model(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Return an ensemble whose members each start as a ridge regression on their training rows."""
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
        # Keep only the rows of full weight. Those far from the focus are not on a linear scale.
        w = (w / w.max().clamp_min(1e-30)).floor()[:, None]
        gram = (design.T @ (w * design)).double()
        gram.diagonal().add_(0.1)
        # The ridge makes it regular, and the `_ex` functions do not wait for a GPU to confirm that.
        coefficients = torch.linalg.solve_ex(gram, ((w * design).T @ means).double())[0].float()
        residuals = (some(values[:, 0]) - some(design) @ coefficients) * some(w).sqrt()
        degrees_of_freedom = (some(w).sum() - f).clamp_min(1)
        variance = residuals.square().sum(0) / degrees_of_freedom
        if family.coupled and count == 1 and size > 1:
            covariance = (residuals.T @ residuals / degrees_of_freedom).double()
            covariance.diagonal().mul_(1 + 1e-5 + (size / degrees_of_freedom) ** 2).add_(1e-7)
            factor = torch.linalg.cholesky_ex(covariance).L
            variance = factor.diagonal().square().float()
            law.coupling[m] = torch.linalg.inv_ex(factor / factor.diagonal())[0].tril(-1)
        network.last[m, :size, width:] = coefficients.T
        network.last[m, size : 2 * size, -1] = variance.clamp_min(1e-7).log() / 2
        if count > 1:  # the components start at different locations and scales
            own = network.last[m, 2 * size : 2 * size * (count + 1), -1].view(count, 2, size)
            noise = torch.empty_like(own).normal_(generator=generator)
            own[:, 0], own[:, 1] = 2 * noise[:, 0] * variance.sqrt(), noise[:, 1, :1] - 1
    return Regression(network, law)


def _initial_model_from_branches(
    examples: Dataset, family: Family, effort: TrainingBudget, generator: torch.Generator
) -> Regression:
    """Return an ensemble whose members each start as a mixture of linear regressions.

    The mixtures are fitted to rows of full weight from the folds that all members share
    (`FIRST_SHARED_FOLD` on). If those are too few, the result is that of `_initial_model`.
    """
    model, members = _initial_model(examples, family, effort, generator), effort.members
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
    own[:, :, 0, :, -found.coefficients.shape[3] :] = found.coefficients / OWN
    own[:, :, 1, :, -1], logits[..., -1] = found.log_scales / OWN, found.log_shares
    return model
