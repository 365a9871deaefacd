"""The posteriors of an emulator's single members, beside that of their geometric mean.

Each member has learned from half of the simulations. With p the posterior under the geometric mean,
member m's is p × exp(g_m) / Z_m, where the *gap* g_m is its log likelihood less the members' mean.

The variance of the mean of these posteriors is that of one, plus that of their means. The latter is
the squared standard error, so this mean is the posterior that includes its own error.
"""

from dataclasses import dataclass

from torch import Tensor

from sbi_sabc.thresholds import MOST_LOG_RATIO

_LARGEST_GAP = 1e3  # so that points of density zero leave a weighted mean finite


@dataclass(frozen=True)
class MemberPosteriors:
    """Each member's constants (M, ..., 1): the mean of g_m under p, and log Z_m."""

    usual_gaps: Tensor
    log_masses: Tensor

    @classmethod
    def of(cls, log_densities: Tensor, weights: Tensor) -> "MemberPosteriors":
        """Estimate them from draws.

        Args:
            log_densities: (M, ..., n), each member's log density at the draws.
            weights: (..., n), the draws' weights under the geometric mean. They sum to one.
        """
        gaps = _gaps(log_densities)
        usual = (gaps * weights).sum(-1, keepdim=True)
        favours = (gaps - usual).clamp_max(MOST_LOG_RATIO)
        return cls(usual, (favours + weights.log()).logsumexp(-1, keepdim=True))

    def __getitem__(self, which: Tensor) -> "MemberPosteriors":
        """Return the constants for these observations of a batch."""
        return MemberPosteriors(self.usual_gaps[:, which], self.log_masses[:, which])

    def ratios(self, log_densities: Tensor) -> Tensor:
        """Return each member's normalised density (M, ..., n) over that of the geometric mean."""
        favours = (_gaps(log_densities) - self.usual_gaps).clamp_max(MOST_LOG_RATIO)
        return (favours - self.log_masses).exp()

    def bias_from_clipping(self, log_densities: Tensor, weights: Tensor, points: Tensor) -> float:
        """Return how far the clipping in `ratios` moves the median member's mean, in posterior sds.

        If the members place a narrow mode a little apart, their geometric mean has little mass
        there. The clipped ratios cannot restore that mass, so all members miss the same mode.

        Args:
            log_densities: (M, n), each member's log density at the draws.
            weights: (n,), the draws' weights under the geometric mean. They sum to one.
            points: (n, f), the draws.
        """
        clipped = weights * self.ratios(log_densities)
        unclipped = (weights.log() + _gaps(log_densities)).softmax(1)
        centred = points - weights @ points
        sds = (clipped.mean(0) @ centred.square()).sqrt()
        shifts = ((unclipped - clipped) @ centred).quantile(0.5, 0) / sds
        return float(shifts.nan_to_num(0).abs().max())


def _gaps(log_densities: Tensor) -> Tensor:
    return (log_densities - log_densities.mean(0)).clamp(-_LARGEST_GAP, _LARGEST_GAP)
