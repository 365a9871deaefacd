"""Score emulators on held-out simulations, on one scale for all views.

Let L_jk be an emulator's log likelihood of the held-out x_j at the held-out θ_k, where all θ come
from one proposal. The score is

    mean_j [ L_jj − log mean_k exp L_jk ]

This is the InfoNCE lower bound, in nats, on the mutual information of θ and x under that proposal.
The θ_k with k ≠ j are called contrasts. Terms that depend on x alone cancel, so emulators of the
data and emulators of summary statistics can be compared.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.devices import on_host
from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.views import MaskedValues
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.scaling import some

# The powers of the likelihood that are tried, to correct an overconfident emulator.
# A slighter overconfidence is no more than the error that the posterior includes in any case.
_POWERS = (1.0, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02)
_LOWEST_ROW_SCORE = -8.0  # in nats, so that a single outlier decides nothing
_CONTRASTS = 128
# If a set of trials has more values than this, there are at most 16 contrasts for each parameter.
_MANY_VALUES = 64
# The most held-out sets for each of up to three members. More members share the same total.
_MOST_SETS = 400
# The number of likelihood terms (sets × contrasts × values) that scoring one member may cost.
_TERMS = 2e7
# The lower limits for an autoregressive emulator, which is slow to evaluate.
_AUTOREGRESSIVE_CONTRASTS, _AUTOREGRESSIVE_TERMS = 32, 250_000


@dataclass(frozen=True)
class Score:
    """An emulator's score on held-out simulations.

    Attributes:
        rows: (n,). The score of each held-out simulation, or set of trials, in nats.
        power: The power to which the likelihood was raised for these scores. It is below one if the
            emulator is overconfident.
    """

    rows: Tensor
    power: float

    @property
    def value(self) -> float:
        """The mean score, or zero if no rows were held out."""
        return float(self.rows.mean()) if len(self.rows) else 0.0

    def lead_over(self, other: "Score") -> float:
        """Return the mean lead over `other` on the same rows, less `CLEAR_LEAD` standard errors."""
        gaps = self.rows - other.rows
        if len(gaps) < 2:
            return 0.0
        return float(gaps.mean() - thresholds.CLEAR_LEAD * gaps.std() / len(gaps) ** 0.5)


@dataclass(frozen=True)
class ValidationSet:
    """Held-out simulations from the latest proposal.

    Attributes:
        folds: For each member m, rows of fold m, from which that member has not learned.
        trials: How many consecutive rows share one θ. They are scored together, as one set.
        contrasts: (K, f). Values of θ from the same proposal, with which each set's own θ is
            compared.
    """

    folds: list[Table]
    trials: int
    contrasts: Tensor

    @classmethod
    def of(cls, training_set: TrainingSet, members: int, is_sequential: bool) -> "ValidationSet":
        """Return held-out rows from the focus, as many as can be scored at a bounded cost.

        Args:
            training_set: The simulations that the emulators learn from.
            members: The number of members of each emulator.
            is_sequential: Whether an autoregressive emulator will be scored. The limits on rows and
                contrasts are then lower.
        """
        rows = training_set.valid[training_set.focus]
        _, group, sizes = rows.free.unique_consecutive(
            dim=0, return_inverse=True, return_counts=True
        )
        # Rows that share a θ count as a set only if they also share a fold. Otherwise the member
        # that holds out some of them has seen their θ in the others.
        sets_share_folds = (rows.folds.diff()[group.diff() == 0] == 0).all()
        trials = int(sizes.median()) if sets_share_folds else 1
        if trials > 1:  # drop the smaller sets, and cut the larger ones to this size
            place = torch.arange(len(rows), device="cpu") - (sizes.cumsum(0) - sizes)[group]
            rows = rows[(sizes[group] >= trials) & (place < trials)]
        width = trials * max(8, rows.data.shape[1:].numel())
        count = int(min(max(_TERMS / _CONTRASTS / width, 60), _MOST_SETS)) * trials
        contrasts = min(_CONTRASTS, 16 * rows.free.shape[1]) if width > _MANY_VALUES else _CONTRASTS
        if is_sequential:
            contrasts = min(contrasts, _AUTOREGRESSIVE_CONTRASTS)
            count = min(count, max(_AUTOREGRESSIVE_TERMS // (contrasts * width), 40) * trials)
        count = max(1, count // trials * min(members, 3) // members) * trials
        folds = [rows[(rows.folds == m).nonzero()[:count, 0]] for m in range(members)]
        return cls(folds, trials, some(rows.free[::trials], contrasts))

    def _parts(self, emulator: Emulator, rows: Table) -> list[MaskedValues]:
        """Return the parts of the emulator's view of `rows`, with each set of trials as one row."""
        count = len(rows) // self.trials
        return [
            MaskedValues(values.reshape(count, -1, values.shape[2]), present.reshape(count, -1))
            for values, present in emulator.view(rows.data, rows.offsets)
        ]

    def density(self, emulator: Emulator) -> Tensor:
        """Return the log density (n,) of each held-out set, by the member of its fold.

        It is in the data's own units, so it compares any emulators that model the same values.
        """
        fits, log_jacobians = [self.contrasts.new_empty(0, dtype=torch.float64)], []
        for m, rows in enumerate(self.folds):
            if len(rows) >= self.trials:
                pairs = list(zip(emulator.factors, self._parts(emulator, rows), strict=True))
                own = [factor.own(m, rows.free[:: self.trials], part) for factor, part in pairs]
                fits.append(torch.stack(own).sum(0).double())
                log_jacobians.append(torch.stack([f.log_slope(part) for f, part in pairs]).sum(0))
        total = torch.cat(on_host(*fits)).nan_to_num(-1e9, -1e9, -1e9)
        return total + torch.cat([total[:0], *log_jacobians])

    def score(self, emulator: Emulator) -> Score:
        """Return the score, with each fold under the members that have not seen it."""
        own, others = [], []
        for fold, rows in enumerate(self.folds):
            if len(rows) < self.trials:
                continue
            pairs = list(zip(emulator.factors, self._parts(emulator, rows), strict=True))
            members, free = emulator.members_without(fold), rows.free[:: self.trials]
            at_own = [factor.own(m, free, part) for m in members for factor, part in pairs]
            at_others = [
                factor.pairs(m, self.contrasts, part) for m in members for factor, part in pairs
            ]
            own.append(torch.stack(at_own).unflatten(0, (len(members), -1)).sum(1).double())
            others.append(torch.stack(at_others).unflatten(0, (len(members), -1)).sum(1))
        if not own:
            return Score(self.contrasts.new_empty(0, dtype=torch.float64), 1.0)
        own_fits, other_fits = on_host(torch.cat(own, 1), torch.cat(others, 1))
        return self._calibrated(own_fits.nan_to_num(-1e9, -1e9, -1e9), other_fits)

    def _calibrated(self, own: Tensor, others: Tensor) -> Score:
        """Return the score at the best power, which stays one unless the rows clearly reject that.

        As in the answer, the members' posteriors are averaged. Their disagreement widens that
        average already, and must not lower the power as well.

        Args:
            own: (M, n). Each member's log likelihood of each held-out set at its own θ.
            others: (M, n, K). The same at each contrast. One that equals its own θ is ignored.
        """
        members, count = own.shape
        theta = torch.cat([rows.free[:: self.trials] for rows in self.folds])[:count]
        is_other = (theta[:, None] != self.contrasts).any(2)
        gaps = (others - own[..., None]).nan_to_num(0.0).where(is_other, -math.inf)
        gaps = torch.cat([gaps, torch.zeros_like(own)[..., None]], 2)
        ceiling = (is_other.sum(1) + 1).log() - math.log(members)

        def at_power(power: float) -> Score:
            rows = ceiling + (power * gaps).logsumexp(2).neg().logsumexp(0)
            return Score(rows.clamp_min(_LOWEST_ROW_SCORE), power)

        scores = [at_power(power) for power in _POWERS]
        best = max(scores, key=lambda score: score.value)
        is_clear = (best.value - scores[0].value) * count > thresholds.OVERCONFIDENCE_NATS
        # Sets of trials are so few that a single one could lower the power, and so widen every
        # posterior. Their gain must also exceed its noise.
        if self.trials > 1:
            is_clear &= best.lead_over(scores[0]) > 0
        return best if is_clear else scores[0]
