"""One score for every model, on simulations that it has not seen.

With L_jk a model's log likelihood of the held-out x_j at the held-out θ_k, which all come from one
proposal, the score is

    mean_j [ L_jj − log mean_k exp L_jk ]

It is a lower bound, in nats, on what x tells about θ there. Terms in x alone cancel, so models of
the data and of statistics stand on one scale.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.views import MaskedValues
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.scaling import some

_POWERS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02)
_WORST = -8.0  # nats for one row, so that a single outlier decides nothing
_CONTRASTS = 128
_WIDE = 64  # numbers in a set, beyond which a few parameters get fewer contrasts
_MOST_SETS = 400  # for each of up to three members; more members share as many
_DEAR_CONTRASTS, _DEAR_TERMS = 32, 250_000
_TERMS = 2e7  # of the likelihood that scoring one member may cost


@dataclass(frozen=True)
class Score:
    """The score of each held-out row, with the likelihood raised to the `power` that suits it."""

    rows: Tensor
    power: float

    @property
    def value(self) -> float:
        return float(self.rows.mean()) if len(self.rows) else 0.0

    def lead_over(self, other: "Score") -> float:
        """The difference on the same rows, less its noise."""
        gaps = self.rows - other.rows
        if len(gaps) < 2:
            return 0.0
        return float(gaps.mean() - thresholds.CLEAR_LEAD * gaps.std() / len(gaps) ** 0.5)


@dataclass(frozen=True)
class ValidationSet:
    """For each member, rows of its fold from the latest proposal; `trials` in a row share a θ."""

    folds: list[Table]
    trials: int
    contrasts: Tensor  # (K, f): other θ from that proposal

    @classmethod
    def of(cls, training_set: TrainingSet, members: int, is_sequential: bool) -> "ValidationSet":
        """If an emulator `is_sequential`, they are fewer."""
        rows = training_set.valid[training_set.focus]
        _, group, sizes = rows.free.unique_consecutive(
            dim=0, return_inverse=True, return_counts=True
        )
        is_whole = (rows.folds.diff()[group.diff() == 0] == 0).all()  # or a member knows their θ
        trials = int(sizes.median()) if is_whole else 1
        if trials > 1:  # whole sets, cut to one size
            place = torch.arange(len(rows), device="cpu") - (sizes.cumsum(0) - sizes)[group]
            rows = rows[(sizes[group] >= trials) & (place < trials)]
        width = trials * max(8, rows.data.shape[1:].numel())
        count = int(min(max(_TERMS / _CONTRASTS / width, 60), _MOST_SETS)) * trials
        contrasts = min(_CONTRASTS, 16 * rows.free.shape[1]) if width > _WIDE else _CONTRASTS
        if is_sequential:
            contrasts = min(contrasts, _DEAR_CONTRASTS)
            count = min(count, max(_DEAR_TERMS // (contrasts * width), 40) * trials)
        count = max(1, count // trials * min(members, 3) // members) * trials
        folds = [rows[(rows.folds == m).nonzero()[:count, 0]] for m in range(members)]
        return cls(folds, trials, some(rows.free[::trials], contrasts))

    def _parts(self, emulator: Emulator, rows: Table) -> list[MaskedValues]:
        count = len(rows) // self.trials
        return [
            MaskedValues(values.reshape(count, -1, values.shape[2]), present.reshape(count, -1))
            for values, present in emulator.view(rows.data, rows.offsets)
        ]

    def fit(self, emulator: Emulator) -> Tensor:
        """The log likelihood of each row. It compares emulators of one view, with less noise."""
        parts = [self.contrasts.new_empty(0, dtype=torch.float64)]
        for m, rows in enumerate(self.folds):
            if len(rows) >= self.trials:
                pairs = zip(emulator.factors, self._parts(emulator, rows), strict=True)
                own = [factor.own(m, rows.free[:: self.trials], part) for factor, part in pairs]
                parts.append(torch.stack(own).sum(0).double())
        return torch.cat(parts).nan_to_num(-1e9, -1e9, -1e9)

    def density(self, emulator: Emulator) -> Tensor:
        """The same in the data's own units. It compares views that hold the same numbers."""
        if not (folds := [rows for rows in self.folds if len(rows) >= self.trials]):
            return self.fit(emulator)
        parts = self._parts(emulator, Table.joined(folds))
        slopes = (
            factor.log_slope(part) for factor, part in zip(emulator.factors, parts, strict=True)
        )
        return self.fit(emulator) + sum(slopes)

    def score(self, emulator: Emulator) -> Score:
        """Return the score of each fold, under the mean of the members that have not seen it."""
        own = [self.contrasts.new_empty(0, dtype=torch.float64)]
        others = [self.contrasts.new_empty(0, len(self.contrasts), dtype=torch.float64)]
        for fold, rows in enumerate(self.folds):
            if len(rows) < self.trials:
                continue
            pairs = list(zip(emulator.factors, self._parts(emulator, rows), strict=True))
            members, free = emulator.members_without(fold), rows.free[:: self.trials]
            at_own = [factor.own(m, free, part) for m in members for factor, part in pairs]
            at_others = [
                factor.pairs(m, self.contrasts, part) for m in members for factor, part in pairs
            ]
            own.append(torch.stack(at_own).sum(0).double() / len(members))
            others.append(torch.stack(at_others).sum(0) / len(members))
        return self._calibrated(torch.cat(own).nan_to_num(-1e9, -1e9, -1e9), torch.cat(others))

    def _calibrated(self, own: Tensor, others: Tensor) -> Score:
        """The power stays one unless the rows speak clearly against it."""
        theta = torch.cat([rows.free[:: self.trials] for rows in self.folds])[: len(own)]
        is_other = (theta[:, None] != self.contrasts).any(2)
        gaps = (others - own[:, None]).nan_to_num(0.0).where(is_other, -math.inf)
        gaps = torch.cat([gaps, torch.zeros_like(own)[:, None]], 1)
        ceiling = (is_other.sum(1) + 1).log()
        scores = [Score((ceiling - (p * gaps).logsumexp(1)).clamp_min(_WORST), p) for p in _POWERS]
        best = max(scores, key=lambda score: score.value)
        is_clear = (best.value - scores[0].value) * len(own) > thresholds.OVERCONFIDENCE_NATS
        if self.trials > 1:  # whole sets are so few that one of them could widen every posterior
            is_clear &= best.lead_over(scores[0]) > 0
        return best if is_clear else scores[0]
