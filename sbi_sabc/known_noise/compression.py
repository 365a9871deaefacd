"""Many residuals and scales as a few, with the same likelihood in every row.

Values whose scales change alike form a group. Within it the likelihood depends only on the sum of
the squared residuals, which no rotation changes. So they are turned to their principal axes, and
all but the first of those are merged into one length.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.known_noise.focus import Focus
from sbi_sabc.simulation.table import Table

_MOST_GROUPS = 16  # beyond, all values are one group, and the residuals take up the differences
_AXES, _AXES_EACH = 64, 2  # for all groups together; in one at least so many for each parameter
_COMPARED_ROWS, _SAME_LOG_SCALE = 30, 1e-3  # by which the groups are told apart
_AXIS_ROWS = 300  # from which the principal axes are found
_ROUNDING = 1e-5  # of a float32 log likelihood, relative to the sum of its terms' sizes


@dataclass(frozen=True)
class Compressed:
    """The parts of n log likelihoods, with k residuals in G groups.

    log likelihood = remainder − Σ (residuals / exp(log_scales[groups]))² / 2 − log_scales · counts

    Attributes:
        residuals: (n, k).
        log_scales: (n, G).
        remainder: (n, 1).
        groups: (k,), the group of each residual.
        counts: (G,), the number of observed values in each group.
        is_length: (k,), which residuals are the length of many merged ones.
    """

    residuals: Tensor
    log_scales: Tensor
    remainder: Tensor
    groups: Tensor
    counts: Tensor
    is_length: Tensor

    def row(self, number: int) -> "Compressed":
        """Return the parts of one row, with n = 1."""
        names = "residuals", "log_scales", "remainder"
        return replace(self, **{name: getattr(self, name)[number, None] for name in names})


def compressed(rows: Table, focus: Focus, best: int) -> Compressed:
    """Return the parts of the rows' likelihoods, in units of the scales of the row `best`.

    If a row lacks residuals, as for a law of the user's own, the remainder is all there is.
    """
    log_likelihood = rows.log_likelihood[:, None]
    residuals, log_scales = rows.residuals.double().tensor_split(2, 1)
    is_seen = (residuals != 0).any(0) | (log_scales != 0).any(0)
    if not (is_seen.any() and rows.residuals.isfinite().all()):
        nothing = log_likelihood[:, :0]
        return Compressed(
            nothing, nothing, log_likelihood, nothing[0].long(), nothing[0], nothing[0].bool()
        )
    scores, log_scales = (residuals / log_scales.exp())[:, is_seen], log_scales[:, is_seen]
    sizes = scores.square().sum(1, keepdim=True) + (1 + log_scales.abs()).sum(1, keepdim=True)
    log_scales = log_scales - log_scales[best]

    remainder = log_likelihood + (scores.square() / 2 + log_scales).sum(1, keepdim=True)
    is_rounding = (remainder - remainder[best]).abs() <= _ROUNDING * (sizes + sizes[best])
    remainder = remainder[best].where(is_rounding, remainder)

    nearest = focus.distances(rows.free).argsort()[:_COMPARED_ROWS]
    labels = (log_scales[nearest] / _SAME_LOG_SCALE).round().unique(dim=1, return_inverse=True)[1]
    labels = labels if labels.max() < _MOST_GROUPS else torch.zeros_like(labels)
    counts = labels.bincount()
    common, parts = [], []
    for label, count in enumerate(counts.tolist()):
        common.append(log_scales[:, labels == label].mean(1, keepdim=True))
        axes = max(_AXES_EACH * rows.free.shape[1], _AXES * count // len(labels))
        own = scores[:, labels == label] * common[-1].exp()
        parts.append(_on_principal_axes(own, rows, focus, best, axes))
    groups = torch.cat([labels.new_full(part.shape[1:], i) for i, part in enumerate(parts)])
    is_last = groups.diff(append=groups[-1:] + 1) > 0
    is_length = is_last & (groups.bincount() < counts)[groups]
    both = torch.cat(parts, 1), torch.cat(common, 1)
    return Compressed(*both, remainder, groups, counts.double(), is_length)


def _on_principal_axes(values: Tensor, rows: Table, focus: Focus, best: int, most: int) -> Tensor:
    """Return the values (n, m) along their `most` main axes, and the length of what is left."""
    changes = values - values[best]
    weights = focus.noise(rows.free, changes) ** -0.5
    chosen = (rows.ticket / weights).argsort()[:_AXIS_ROWS]
    axes = torch.linalg.svd(changes[chosen] * weights[chosen, None], full_matrices=False).Vh[:most]
    along = values @ axes.T
    if len(axes) == values.shape[1]:
        return along
    return torch.cat([along, (values - along @ axes).norm(dim=1, keepdim=True)], 1)
