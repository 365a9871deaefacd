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
_ANNEALING_EFFORT = 3  # no round will sharpen them near the posterior


@dataclass(frozen=True)
class Learner(ABC):
    """What all learners share.

    Args:
        num_statistics: How many to learn; by default it follows from the number of parameters.
        network: A module that embeds the standardised data, such as a CNN. A copy is trained.
        hidden_features: The hidden layers of the MLP that gives the statistics.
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
        """The trained module, which takes raw data (n, ...) to statistics (n, K).

        `training` takes training_batch_size, learning_rate, validation_fraction,
        stop_after_epochs, max_num_epochs and clip_max_norm, as in sbi.
        """
        theta, x = as_tensor(theta), as_tensor(x)
        if len(theta) != len(x):
            raise ValueError(f"theta has {len(theta)} rows and x has {len(x)}; they must match.")
        seed = draw_seed() if seed is None else seed
        options = Training(**training)
        return learn(self, theta, x, options, seed, device or x.device, show_progress_bars)[0]

    def _size(self, d: int) -> int:
        return self.num_statistics or 2 * d

    @abstractmethod
    def _objective(self, d: int) -> nn.Module: ...


@dataclass(frozen=True)
class VariationalInfomax(Learner):
    """d + 1 statistics from which a mixture density predicts θ best. The default learner."""

    def _size(self, d: int) -> int:
        return self.num_statistics or d + 1

    def _objective(self, d: int) -> nn.Module:
        return objectives.Variational(self._size(d), d)


@dataclass(frozen=True, kw_only=True)
class SliceInfomax(Learner):
    """2d statistics by slice infomax (Chen et al. 2023), in the sizes of Albert et al.

    Args:
        slice_features: The hidden layers of h, which gives one number for a direction.
        critic_features: Those of the critic.
        num_slices: Directions for each batch.
    """

    slice_features: Sequence[int] = (128, 128)
    critic_features: Sequence[int] = (128,)
    num_slices: int = 10

    def _objective(self, d: int) -> nn.Module:
        sizes = self.slice_features, self.critic_features, self.num_slices
        return objectives.Slices(self._size(d), d, *sizes)


@dataclass(frozen=True, kw_only=True)
class Infomax(Learner):
    """2d statistics by infomax (Chen et al. 2021), with a "critic" or "distance_correlation"."""

    objective: str = "critic"
    critic_features: Sequence[int] = (128, 128)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.objective not in ("critic", "distance_correlation"):
            raise ValueError("objective must be 'critic' or 'distance_correlation'.")

    def _objective(self, d: int) -> nn.Module:
        if self.objective == "critic":
            return objectives.Critic(self._size(d), d, self.critic_features)
        return objectives.DistanceCorrelation()


def untrained(
    learner: Learner, x: Tensor, d: int, trials: bool, structure: Structure
) -> SummaryNetwork:
    """The learner's network for data like `x` and d parameters."""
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
    """A trained network and its losses. With `start`, training goes on from a copy of that.

    Statistics `for_annealing` are all that the paper's algorithm will know of the data.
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
        theta = Standardise(theta)(theta).to(device)
        network.start_by_regression(z, theta, is_new=start is None)
        objective = learner._objective(theta.shape[1]).to(device)
        history = train(network, objective, theta, z, options, show_progress, deadline, effort)
    network.eval()
    if for_annealing:
        network.anchor_surplus(z, theta)
    return network, history
