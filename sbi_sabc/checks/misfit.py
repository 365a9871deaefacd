"""Which statistics the model cannot match: a posterior predictive check of each."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.statistics.networks import Standardise
from sbi_sabc.statistics.ordering import ordered

_FALSE_ALARMS = 0.01  # aimed at, for all statistics together
_MIN_SIMULATIONS = 20
_MANY = 8  # statistics, from which on their mean square says more than each one
_MARGIN = 1.2  # over the simulations' own worst scores, since an alarm also costs the emulator
_JOINT_MARGIN = 1.5  # the same for squared distances of whole rows
TOGETHER = "the statistics together, though each alone is plausible"


@dataclass(frozen=True)
class Predictive:
    """Simulations (n, D) from the posterior, and the observation (D,) in the same terms."""

    simulated: Tensor
    observed: Tensor
    names: list[str]

    def of(self, columns: Tensor) -> "Predictive":
        """Only the `columns` (D,) that are marked."""
        names = [name for name, is_in in zip(self.names, columns.tolist(), strict=True) if is_in]
        return Predictive(self.simulated[:, columns], self.observed[columns], names)

    @cached_property
    def misfit(self) -> "Misfit":
        return _find_misfit(self)

    @classmethod
    def nothing(cls) -> "Predictive":
        return cls(torch.empty(0, 0, device="cpu"), torch.empty(0, device="cpu"), [])


@dataclass(frozen=True)
class Misfit:
    """The observation against simulations from the posterior.

    Attributes:
        table: For each statistic, the observed value, the predicted 2.5%, 50% and 97.5% points,
            and a score: how far out the observed value lies, in units like standard deviations.
        threshold: The score that a well-specified model rarely passes in any statistic.
        names: The statistics that pass it, worst first; or one phrase, if only their joint
            pattern is unlike the simulations.
    """

    table: pd.DataFrame
    threshold: float
    names: list[str]

    def __str__(self) -> str:
        if self.table.empty:
            return "not checked (too few simulations from the posterior)"
        if not self.names:
            return f"none found in {len(self.table)} statistics"
        return f"the model cannot match {listed(self.names)}"


def listed(names: list[str]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def _find_misfit(predictive: Predictive) -> Misfit:
    """Score the observation as an outlier among the simulations, and these for a threshold."""
    columns = ["observed", "low", "median", "high", "score"]
    if len(predictive.simulated) < _MIN_SIMULATIONS:
        return Misfit(pd.DataFrame(columns=columns), float("inf"), [])
    x, observed = predictive.simulated.double(), predictive.observed.double()
    score = _scores(x, observed[None])[0]
    # Each fold is scored by the others, as the observation is.
    folds = x.tensor_split(5)
    others = [torch.cat(folds[:i] + folds[i + 1 :]) for i in range(5)]
    usual = torch.cat([_scores(*pair) for pair in zip(others, folds, strict=True)])
    worst = usual.abs().amax(1)
    normal = stats.norm.isf(_FALSE_ALARMS / 2 / x.shape[1])
    threshold = max(normal, _MARGIN * _rare(worst))
    values = torch.stack([observed, *_quantiles(x, [0.025, 0.5, 0.975]), score], 1)
    table = pd.DataFrame(values.numpy(), predictive.names, columns)
    size = table["score"].abs().sort_values(ascending=False)
    names = list(size.index[size > threshold])
    if not names and (_is_scattered(usual, score) or _is_joint_outlier(x, observed)):
        names = [TOGETHER]
    return Misfit(table, threshold, names)


def _rare(scores: Tensor) -> float:
    return float(scores.quantile(1 - _FALSE_ALARMS / 2, interpolation="higher"))


def _is_scattered(usual: Tensor, score: Tensor) -> bool:
    """Whether the scores (D,) are too large on the whole, beside the `usual` ones (n, D).

    The simulations are too few to show a rare mean square, so a normal law of its cube root, which
    suits a χ², reaches beyond them.
    """
    sizes = torch.cat([score[None], usual]).clamp(-4, 4).square().mean(1) ** (1 / 3)
    reach = sizes[1:].mean() + stats.norm.isf(_FALSE_ALARMS / 10) * sizes[1:].std()
    return len(score) >= _MANY and bool(sizes[0] > reach.maximum(sizes[1:].max()))


def _is_joint_outlier(x: Tensor, observed: Tensor) -> bool:
    """By the Mahalanobis distance, against those of simulations that it was not fitted to."""
    x, observed = x[:500, :2_000], observed[None, :2_000]
    varies = (x != x[0]).double().mean(0) > 0.5  # rare events are judged one by one
    if varies.sum() < 2:
        return False
    standardise = Standardise(x[:, varies])
    z, point = standardise(x[:, varies]).double(), standardise(observed[:, varies]).double()
    own, others, folds = [], [], z.tensor_split(5)
    for i, fold in enumerate(folds):
        known = torch.cat(folds[:i] + folds[i + 1 :])
        _, lengths, axes = torch.linalg.svd(known - known.mean(0), full_matrices=False)
        variances = lengths.square() / len(known)
        ridge = 1e-4 + min(1, z.shape[1] / len(known)) * variances.median()
        gaps = torch.cat([point, fold]) - known.mean(0)
        along = (gaps @ axes.T).square()
        squares = (along / (variances + ridge)).sum(1) + (
            gaps.square().sum(1) - along.sum(1)
        ) / ridge
        own.append(squares[0])
        others.append(squares[1:])
    return float(torch.stack(own).median()) > _JOINT_MARGIN * _rare(torch.cat(others))


def _quantiles(x: Tensor, levels: list[float]) -> Tensor:
    return ordered(x)[[round(level * (len(x) - 1)) for level in levels]]


def _scores(x: Tensor, points: Tensor) -> Tensor:
    """Signed distances from the median. Each side has its own unit, as statistics may be skewed."""
    low, middle, high = _quantiles(x, [0.025, 0.5, 0.975])
    counts = (x == x.round()).all(0) & (x.abs() < 2**16).all(0)
    floor = (x.std(0) / 4).maximum(1e-6 * middle.abs()).maximum(counts.double()).clamp_min(1e-300)
    unit = (high - middle).where(points > middle, middle - low) / 1.96
    return (points - middle) / unit.maximum(floor)
