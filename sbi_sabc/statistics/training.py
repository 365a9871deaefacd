"""The training loop of all learners."""

import copy
import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.statistics.adam import Adam
from sbi_sabc.statistics.networks import SummaryNetwork


@dataclass(frozen=True)
class Training:
    """The arguments of sbi's `train` that have a meaning here."""

    training_batch_size: int = 256
    learning_rate: float = 3e-3
    validation_fraction: float = 0.1
    stop_after_epochs: int = 20
    max_num_epochs: int | None = None
    clip_max_norm: float | None = 5.0

    def __post_init__(self) -> None:
        if not 0 < self.validation_fraction < 1:
            raise ValueError("validation_fraction must lie between 0 and 1.")
        for name, value in vars(self).items():
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be positive, not {value}.")


def train(
    network: SummaryNetwork,
    objective: nn.Module,
    theta: Tensor,
    z: Tensor,
    options: Training,
    show_progress: bool,
    deadline: float,
    effort: float,
) -> dict[str, list[float]]:
    """Train the network, keep its best weights, and return the losses by epoch.

    The learning rate falls along a cosine over the epochs.

    Args:
        objective: The loss, as a module of the statistics and θ. Its weights are trained too.
        theta: The standardised parameters (n, d).
        z: The standardised data (n, ...).
        deadline: The value of `time.perf_counter()` at which to stop.
        effort: Without `max_num_epochs`, training takes about `effort` × 30 √n batches.
    """
    order = torch.randperm(len(z), device=z.device)
    count = max(4, round(options.validation_fraction * len(z)))
    held, used = order[: min(count, 5_000)], order[count:]
    batches = max(1, len(used) // options.training_batch_size)
    epochs = min(math.ceil(30 * effort * len(used) ** 0.5 / batches), 300)
    if options.max_num_epochs is not None and options.max_num_epochs < 2**31 - 1:  # sbi's "none"
        epochs = options.max_num_epochs
    both = nn.ModuleList([network, objective])
    parameters = [p for p in both.parameters() if p.requires_grad]
    both.zero_grad()
    optimiser = Adam(parameters)

    def loss(rows: Tensor) -> Tensor:
        return objective(network.summarise(z.index_select(0, rows)), theta.index_select(0, rows))

    def validate() -> float:
        both.eval()
        with torch.no_grad(), seeded(0):  # the same slices and shuffles every time
            parts = held.tensor_split(math.ceil(len(held) / 512))
            return sum(float(loss(rows)) for rows in parts) / len(parts)

    history: dict[str, list[float]] = {"training_loss": [], "validation_loss": [], "seconds": []}
    best = math.inf, 0, copy.deepcopy(network.state_dict())
    with tqdm(range(epochs), "Learning statistics", leave=False, disable=not show_progress) as bar:
        for epoch in bar:
            began, total = time.perf_counter(), z.new_zeros(())
            both.train()
            for i, rows in enumerate(
                used[torch.randperm(len(used), device=z.device)].tensor_split(batches)
            ):
                step = epoch * batches + i
                decay = (1 + math.cos(math.pi * step / (epochs * batches))) / 2
                value = loss(rows)
                value.backward()
                if options.clip_max_norm is not None:
                    nn.utils.clip_grad_norm_(parameters, options.clip_max_norm, foreach=True)
                optimiser.step(options.learning_rate * decay * min(1, (step + 1) / 20))
                total += value.detach()
                if time.perf_counter() > deadline:
                    break
            score = validate()
            for log, entry in zip(
                history.values(),
                (float(total) / (i + 1), score, time.perf_counter() - began),
                strict=True,
            ):
                log.append(entry)
            bar.set_postfix(loss=score, refresh=False)
            if score < best[0]:
                best = score, epoch, copy.deepcopy(network.state_dict())
            if epoch - best[1] >= options.stop_after_epochs or time.perf_counter() > deadline:
                break
    if math.isinf(best[0]):
        raise RuntimeError("Learning the statistics gave no finite loss. Lower the learning_rate.")
    network.load_state_dict(best[2])
    return history
