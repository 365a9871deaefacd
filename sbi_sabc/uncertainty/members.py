"""The posteriors of an emulator's single members, beside that of their geometric mean.

Each member has learned from half of the simulations. With p the posterior under the geometric mean,
member m's is p × exp(g_m) / Z_m, where the *gap* g_m is its log likelihood less the members' mean.

The variance of the mean of these posteriors is that of one, plus that of their means. The latter is
the squared standard error, so this mean is the posterior that includes its own error.
"""

from dataclasses import dataclass

from torch import Tensor

# A member may favour a point by at most so many nats more than it does the usual one. That follows
# a shift of over one sd, but not a false mode or a heavy tail that only one member has.
_MOST_FAVOUR = 4.0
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
        favours = (gaps - usual).clamp_max(_MOST_FAVOUR)
        return cls(usual, (favours + weights.log()).logsumexp(-1, keepdim=True))

    def __getitem__(self, which: Tensor) -> "MemberPosteriors":
        """Return the constants for these observations of a batch."""
        return MemberPosteriors(self.usual_gaps[:, which], self.log_masses[:, which])

    def ratios(self, log_densities: Tensor) -> Tensor:
        """Return each member's normalised density (M, ..., n) over that of the geometric mean."""
        favours = (_gaps(log_densities) - self.usual_gaps).clamp_max(_MOST_FAVOUR)
        return (favours - self.log_masses).exp()


def shared_shift(log_densities: Tensor, log_weights: Tensor, points: Tensor) -> float:
    """Return how far the limit on a member's favour moves most members' means, in posterior sds.

    Where the members agree on a narrow mode but not on its exact place, their geometric mean has
    little mass, and the limit keeps it so. Each member then misses the same mode.

    Args:
        log_densities: (M, n), each member's log density at the draws.
        log_weights: (n,), the draws' log weights under the geometric mean.
        points: (n, f), the draws.
    """
    weights = log_weights.softmax(0)
    limited = weights * MemberPosteriors.of(log_densities, weights).ratios(log_densities)
    unlimited = (log_weights + _gaps(log_densities)).softmax(1)
    centred = points - weights @ points
    sds = (limited.mean(0) @ centred.square()).sqrt()
    shifts = ((unlimited - limited) @ centred).quantile(0.5, 0) / sds
    return float(shifts.nan_to_num(0).abs().max())


def _gaps(log_densities: Tensor) -> Tensor:
    return (log_densities - log_densities.mean(0)).clamp(-_LARGEST_GAP, _LARGEST_GAP)
