"""Learners of summary statistics."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sbi_sabc.modes import in_plain_modes
from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.seeding import draw_seed, seeded
from sbi_sabc.simulation.table import finite_rows
from sbi_sabc.statistics import objectives
from sbi_sabc.statistics.networks import Standardise, SummaryNetwork
from sbi_sabc.statistics.structure import Structure
from sbi_sabc.statistics.training import Training, train

MIN_ROWS = 20
_COLUMNS = Structure()
_ANNEALING_EFFORT = 3  # these statistics are not trained again near the posterior


@dataclass(frozen=True)
class Learner(ABC):
    """The base class of the learners of summary statistics.

    Pass a learner to `SABC` as `statistics=`, or train it on your own simulations with `fit`.

    Args:
        num_statistics: How many statistics to learn. By default this follows from the number of
            parameters.
        network: A module that embeds the standardised data, such as a CNN. A copy of it is trained.
        hidden_features: The sizes of the hidden layers of the MLP that gives the statistics.
    """

    num_statistics: int | None = None
    _: KW_ONLY
    network: nn.Module | None = None
    hidden_features: Sequence[int] = (128, 128)

    def __post_init__(self) -> None:
        count = self.num_statistics
        if count is not None and not (isinstance(count, int) and count > 0):
            raise ValueError(
                f"num_statistics must be a positive whole number, not {count!r}. A module goes "
                "in as network=."
            )

    @in_plain_modes
    def fit(
        self,
        theta: Tensor,
        x: Tensor,
        *,
        seed: int | None = None,
        device: str | torch.device | None = None,
        show_progress_bars: bool = False,
        **training: Any,
    ) -> nn.Module:
        """Train on simulations, and return a module that maps data (n, ...) to statistics (n, K).

        Args:
            theta: The parameters (n, d).
            x: The data (n, ...) simulated at them. Rows with NaN or infinity are left out.
            seed: Makes the training repeatable. By default it is drawn from torch's generator.
            device: Where to train. By default that is the device of `x`.
            show_progress_bars: Whether to show the epochs.
            training: Any of `training_batch_size`, `learning_rate`, `validation_fraction`,
                `stop_after_epochs`, `max_num_epochs` and `clip_max_norm`, as in sbi's `train`.
        """
        theta, x = as_tensor(theta), as_tensor(x)
        if len(theta) != len(x):
            raise ValueError(f"theta has {len(theta)} rows and x has {len(x)}; they must match.")
        seed = draw_seed() if seed is None else seed
        options = Training(**training)
        return learn(self, theta, x, options, seed, device or x.device, show_progress_bars)[0]

    def _size(self, d: int) -> int:
        """Return the number of statistics for d parameters."""
        return self.num_statistics or 2 * d

    @abstractmethod
    def _objective(self, size: int, d: int) -> nn.Module: ...


@dataclass(frozen=True)
class VariationalInfomax(Learner):
    """Learns statistics from which a mixture density network predicts θ best.

    This is the default learner. For d parameters it gives d + 1 statistics, unless `num_statistics`
    is set.

    Example:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> theta = torch.randn(500, 1)
        >>> x = theta + torch.randn(500, 20)
        >>> summarise = VariationalInfomax().fit(theta, x, max_num_epochs=5)
        >>> s = summarise(x)
        >>> s.shape
        torch.Size([500, 2])
        >>> sufficient = x.mean(1)
        >>> bool(torch.stack([s[:, 0], sufficient]).corrcoef()[0, 1] > 0.9)
        True
    """

    def _size(self, d: int) -> int:
        return self.num_statistics or d + 1

    def _objective(self, size: int, d: int) -> nn.Module:
        return objectives.Variational(size, d)


@dataclass(frozen=True, kw_only=True)
class SliceInfomax(Learner):
    """Learns statistics by slice infomax (Chen et al. 2023), in the sizes of Albert et al.

    The statistics are trained to be informative about projections of θ on random directions. For d
    parameters there are 2d of them, unless `num_statistics` is set.

    Args:
        slice_features: The hidden layers of the network that reduces the statistics to one number
            for a direction.
        critic_features: The hidden layers of the critic.
        num_slices: The number of directions in each batch.

    Example:
        >>> import torch
        >>> theta = torch.randn(500, 2)
        >>> x = theta.repeat(1, 10) + torch.randn(500, 20)
        >>> summarise = SliceInfomax(num_slices=4).fit(theta, x, max_num_epochs=5)
        >>> summarise(x).shape
        torch.Size([500, 4])
    """

    slice_features: Sequence[int] = (128, 128)
    critic_features: Sequence[int] = (128,)
    num_slices: int = 10

    def _objective(self, size: int, d: int) -> nn.Module:
        sizes = self.slice_features, self.critic_features, self.num_slices
        return objectives.Slices(size, d, *sizes)


@dataclass(frozen=True, kw_only=True)
class Infomax(Learner):
    """Learns statistics that have the most mutual information with θ (Chen et al. 2021).

    For d parameters it gives 2d statistics, unless `num_statistics` is set.

    Args:
        objective: "critic" estimates the information with a classifier. "distance_correlation"
            maximises that measure of dependence instead, and needs no second network.
        critic_features: The hidden layers of the critic.

    Example:
        >>> import torch
        >>> theta = torch.randn(500, 2)
        >>> x = theta.repeat(1, 10) + torch.randn(500, 20)
        >>> learner = Infomax(num_statistics=3, objective="distance_correlation")
        >>> learner.fit(theta, x, max_num_epochs=5)(x).shape
        torch.Size([500, 3])
    """

    objective: str = "critic"
    critic_features: Sequence[int] = (128, 128)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.objective not in ("critic", "distance_correlation"):
            raise ValueError("objective must be 'critic' or 'distance_correlation'.")

    def _objective(self, size: int, d: int) -> nn.Module:
        if self.objective == "critic":
            return objectives.Critic(size, d, self.critic_features)
        return objectives.DistanceCorrelation()


def untrained(
    learner: Learner, x: Tensor, d: int, trials: bool, structure: Structure
) -> SummaryNetwork:
    """Return the learner's network for data like `x` and d parameters, before any training."""
    return SummaryNetwork(
        x, learner._size(d), learner.hidden_features, learner.network, trials, structure
    )


def learn(
    learner: Learner,
    theta: Tensor,
    x: Tensor,
    options: Training,
    seed: int,
    device: str | torch.device,
    show_progress: bool,
    *,
    trials: bool = False,
    structure: Structure = _COLUMNS,
    start: SummaryNetwork | None = None,
    deadline: float = math.inf,
    effort: float = 1.0,
    for_annealing: bool = False,
) -> tuple[SummaryNetwork, dict[str, list[float]]]:
    """Train a summary network, and return it with its losses by epoch.

    Args:
        theta: The parameters (n, d).
        x: The data (n, ...). Failed simulations are left out.
        trials: Whether the first axis of a simulation holds independent trials.
        structure: The kind of data, which decides the features that the network sees.
        start: A trained network. Training goes on from a copy of it.
        deadline: The value of `time.perf_counter()` at which to stop.
        effort: A factor on the usual number of training steps.
        for_annealing: Whether the statistics are all that the paper's algorithm will see of the
            data. They are then trained longer, and changed by `anchor_surplus`.
    """
    effort *= _ANNEALING_EFFORT if for_annealing else 1
    valid = finite_rows(x).cpu() & finite_rows(theta).cpu()
    theta, x = (z.cpu() if valid.all() else z.cpu()[valid] for z in (theta, x))
    if len(x) < MIN_ROWS:
        raise ValueError(
            f"Learning statistics needs at least {MIN_ROWS} valid simulations, not {len(x)}. "
            "Simulate more, or use statistics='identity'."
        )
    theta = theta.reshape(len(x), -1)
    with seeded(seed), torch.inference_mode(False), torch.enable_grad():
        network = copy.deepcopy(
            start or untrained(learner, x, theta.shape[1], trials, structure)
        ).to(device)
        if start is not None:
            network.standardise_anew(x)
        z = torch.cat([network.standardised(part.to(device)) for part in x.split(1024)])
        # A fixed parameter can be predicted exactly, which would swamp the loss.
        varies = (theta != theta[0]).any(0)
        theta = theta[:, varies] if 0 < varies.sum() < len(varies) else theta
        theta = Standardise(theta)(theta).to(device)
        network.start_by_regression(z, theta, is_new=start is None)
        objective = learner._objective(network.linear.out_features, theta.shape[1]).to(device)
        history = train(network, objective, theta, z, options, show_progress, deadline, effort)
    network.eval()
    if for_annealing:
        network.anchor_surplus(z, theta)
    return network, history
