"""A posterior predictive check that finds the statistics which the model cannot match."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.statistics.networks import Standardise
from sbi_sabc.statistics.ordering import ordered

_FALSE_ALARMS = 0.01  # the intended probability of a false alarm, for all statistics together
_MIN_SIMULATIONS = 20
# From this many statistics on, the mean of their squared scores tells more than each score does.
_MANY_STATISTICS = 8
# The threshold is at least this factor times the largest scores of the simulations themselves. The
# margin is there because an alarm does more than warn: it also counts against using the emulator.
_MARGIN = 1.2
_JOINT_MARGIN = 1.5  # the same margin for the squared Mahalanobis distances of whole rows
TOGETHER = "the statistics together, though each alone is plausible"


@dataclass(frozen=True)
class Predictive:
    """Posterior predictive simulations of D statistics, and the observation to compare with them.

    Attributes:
        simulated: (n, D). The statistics of simulations at draws from the posterior.
        observed: (D,). The same statistics of the observation.
        names: The name of each statistic.
    """

    simulated: Tensor
    observed: Tensor
    names: list[str]

    def of(self, columns: Tensor) -> "Predictive":
        """Return only the statistics that the mask `columns` (D,) selects."""
        names = [name for name, is_in in zip(self.names, columns.tolist(), strict=True) if is_in]
        return Predictive(self.simulated[:, columns], self.observed[columns], names)

    @cached_property
    def misfit(self) -> "Misfit":
        """The result of checking the observation against the simulations."""
        return _find_misfit(self)

    @classmethod
    def nothing(cls) -> "Predictive":
        """Return an instance with no simulations and no statistics."""
        return cls(torch.empty(0, 0, device="cpu"), torch.empty(0, device="cpu"), [])


@dataclass(frozen=True)
class Misfit:
    """The result of comparing the observation with simulations from the posterior.

    Attributes:
        table: For each statistic, the observed value, the predicted 2.5%, 50% and 97.5% quantiles,
            and a score: the signed distance of the observed value from the median, in units like
            standard deviations. It is empty if there were too few simulations.
        threshold: The absolute score that a well-specified model rarely exceeds in any statistic.
        names: The statistics that exceed it, the worst first. If only their joint pattern is unlike
            the simulations, it holds one phrase that says so.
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
    """Return the first eight names, separated by commas, and how many more there are."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more


def _find_misfit(predictive: Predictive) -> Misfit:
    """Score each observed statistic against the simulations, and name those that stand out.

    The threshold comes from the scores of the simulations themselves, and is at least the
    Bonferroni threshold for normal scores. If no single statistic exceeds it, two tests look at all
    of them together.
    """
    columns = ["observed", "low", "median", "high", "score"]
    if len(predictive.simulated) < _MIN_SIMULATIONS:
        return Misfit(pd.DataFrame(columns=columns), float("inf"), [])
    x, observed = predictive.simulated.double(), predictive.observed.double()
    score = _scores(x, observed[None])[0]
    # Score each fold against the others, so that it is held out just as the observation is.
    folds = x.tensor_split(5)
    others = [torch.cat(folds[:i] + folds[i + 1 :]) for i in range(5)]
    usual = torch.cat([_scores(*pair) for pair in zip(others, folds, strict=True)])
    worst = usual.abs().amax(1)
    normal = stats.norm.isf(_FALSE_ALARMS / 2 / x.shape[1])
    threshold = max(normal, _MARGIN * _upper_quantile(worst))
    values = torch.stack([observed, *_quantiles(x, [0.025, 0.5, 0.975]), score], 1)
    table = pd.DataFrame(values.numpy(), predictive.names, columns)
    size = table["score"].abs().sort_values(ascending=False)
    names = list(size.index[size > threshold])
    if not names and (_is_scattered(usual, score) or _is_joint_outlier(x, observed)):
        names = [TOGETHER]
    return Misfit(table, threshold, names)


def _upper_quantile(scores: Tensor) -> float:
    """Return the value that only a share `_FALSE_ALARMS` / 2 of the scores (n,) exceeds."""
    return float(scores.quantile(1 - _FALSE_ALARMS / 2, interpolation="higher"))


def _is_scattered(usual: Tensor, score: Tensor) -> bool:
    """Return whether the observation's scores are too large on the whole.

    The test statistic is the mean squared score. The simulations are too few to show its far tail,
    so that is extrapolated: the cube root of a χ² variable is nearly normal. The observation must
    exceed both that limit and every simulation.

    Args:
        usual: (n, D). The scores of the simulations.
        score: (D,). The scores of the observation.
    """
    sizes = torch.cat([score[None], usual]).clamp(-4, 4).square().mean(1) ** (1 / 3)
    limit = sizes[1:].mean() + stats.norm.isf(_FALSE_ALARMS / 10) * sizes[1:].std()
    return len(score) >= _MANY_STATISTICS and bool(sizes[0] > limit.maximum(sizes[1:].max()))


def _is_joint_outlier(x: Tensor, observed: Tensor) -> bool:
    """Return whether the observation (D,) is an outlier among the simulations x (n, D) as a whole.

    Its Mahalanobis distance is compared with those of held-out simulations, in five-fold
    cross-validation.
    """
    x, observed = x[:500, :2_000], observed[None, :2_000]
    # Statistics that are mostly constant mark rare events, and are judged only one by one.
    varies = (x != x[0]).double().mean(0) > 0.5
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
        outside_span = gaps.square().sum(1) - along.sum(1)
        squares = (along / (variances + ridge)).sum(1) + outside_span / ridge
        own.append(squares[0])
        others.append(squares[1:])
    return float(torch.stack(own).median()) > _JOINT_MARGIN * _upper_quantile(torch.cat(others))


def _quantiles(x: Tensor, levels: list[float]) -> Tensor:
    return ordered(x)[[round(level * (len(x) - 1)) for level in levels]]


def _scores(x: Tensor, points: Tensor) -> Tensor:
    """Return the signed distances (m, D) of `points` (m, D) from the median of x (n, D).

    The unit is the standard deviation that a normal distribution with the same 2.5% or 97.5%
    quantile would have. Each side of the median has its own, because statistics may be skewed. The
    unit has a lower limit, which is at least one for counts.
    """
    low, middle, high = _quantiles(x, [0.025, 0.5, 0.975])
    counts = (x == x.round()).all(0) & (x.abs() < 2**16).all(0)
    floor = (x.std(0) / 4).maximum(1e-6 * middle.abs()).maximum(counts.double()).clamp_min(1e-300)
    unit = (high - middle).where(points > middle, middle - low) / 1.96
    return (points - middle) / unit.maximum(floor)
