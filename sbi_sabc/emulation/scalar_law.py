"""The distribution of one standardised value in the autoregressive emulator.

It is a mixture that can have sharp edges and point masses. Its seven continuous components are:

- three normal distributions;
- two Fréchet distributions, one skewed to each side, which begin at a point and rise as the density
  of a waiting time does;
- two *soft boxes*: uniform distributions convolved with a logistic one, whose ends can be as sharp
  as those of a bounded support.

Each atom, which is a value that recurs exactly, has a point mass besides. Every CDF has a closed
form, which gives the probability of the cell that a count stands for.

The network's outputs for N values are (P, N). In order, their rows are a shared location and log
scale; the components' offsets, log scales and logits; the Fréchet shapes; the boxes' log blurs; and
the atoms' logits.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from sbi_sabc.devices import running_sums

KINDS = 3, 2, 2  # the numbers of normal, Fréchet and box components
COMPONENTS = sum(KINDS)
LOG_SCALES = -8.0, 4.0
# A smaller difference of two CDFs is mostly rounding error. The probability of such a cell is
# computed from the density instead.
RESOLVED_MASS = 1e-5
_LOG_ROOT_TAU = math.log(math.tau) / 2

# The initial mixture. The first normal component has the largest weight. The components start with
# different parameters, so that training can separate them.
_OFFSETS = 0.0, -0.7, 0.7, -0.4, 0.4, -0.3, 0.3
_SCALES = 0.9, 0.5, 1.8, 0.7, 0.7, 1.0, 1.4
_LOGITS = 1.5, 0.0, -0.5, 0.0, 0.0, 0.0, 0.0
# The logits of the Fréchet shapes ξ. At ξ = 0 the distribution is Gumbel's, and at ξ = 1 it is like
# that of a first-passage time.
_SHAPES = -1.0, -1.5
_BLURS = 0.15, 0.15  # the scale of the logistic blur, as a share of the box's half-width
_MASS_LOGIT = -1.0


def first_outputs(atoms: int) -> list[float]:
    """Return the P initial outputs, whose continuous components are roughly standard normal."""
    log_scales = [math.log(value) for value in _SCALES]
    log_blurs = [math.log(value) for value in _BLURS]
    atom_logits = [_MASS_LOGIT] * atoms
    return [0.0, 0.0, *_OFFSETS, *log_scales, *_LOGITS, *_SHAPES, *log_blurs, *atom_logits]


class ScalarLaw:
    """A batch of N mixtures, each for one value.

    Args:
        outputs: (P, N). The network's outputs, in the order that the module's docstring gives.
        has_atom: (A, N). Which of the A point masses each mixture can have.
    """

    def __init__(self, outputs: Tensor, has_atom: Tensor) -> None:
        sizes = 1, 1, COMPONENTS, COMPONENTS, COMPONENTS, *KINDS[1:], len(has_atom)
        location, log_scale, offsets, log_scales, logits, *rest = outputs.split(sizes)
        shapes, log_blurs, masses = rest
        self._shapes = shapes.clamp_min(-4).sigmoid()
        self._locations = location + offsets
        self._log_scales = (log_scale + log_scales).clamp(*LOG_SCALES)
        self._precisions = (-self._log_scales).exp()
        self._sharpness = (-log_blurs).clamp(-2, 7).exp()
        if len(has_atom):
            logits = torch.cat([logits, masses.masked_fill(~has_atom, -30)])
        self._log_weights = logits - _log_sum_exp(logits)
        self._sides = torch.linspace(1, -1, 2, dtype=outputs.dtype, device=outputs.device)[:, None]

    def _scores(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values (N,) standardised for the normal, the Fréchet and the box components.

        Each result has a row for each component. The Fréchet scores are transformed to follow a
        standard Gumbel distribution.
        """
        normal, skewed, box = ((values - self._locations) * self._precisions).split(KINDS)
        reach = (1 + self._shapes * skewed * self._sides).clamp_min(1e-4)
        return normal, reach.log() / self._shapes, box

    @property
    def log_normal_share(self) -> Tensor:
        """The log weight (N,) of the first normal component, among the continuous components."""
        return self._log_weights[0] - _log_sum_exp(self._log_weights[:COMPONENTS])

    def log_density(self, values: Tensor) -> Tensor:
        """Return the log density (N,) of the mixture's continuous part at the values (N,)."""
        normal, gumbel, box = self._scores(values)
        sharpness = self._sharpness
        height = (-torch.expm1(-2 * sharpness) / 2).log()
        terms = (
            -0.5 * normal.square() - _LOG_ROOT_TAU,
            -(-gumbel).clamp(-30, 8).exp() - (1 + self._shapes) * gumbel.clamp_min(-8),
            _log_sigmoid((box + 1) * sharpness) + _log_sigmoid((1 - box) * sharpness) + height,
        )
        return _log_sum_exp(torch.cat(terms) - self._log_scales + self._log_weights[:COMPONENTS])

    def _cdfs(self, values: Tensor) -> Tensor:
        """Return each component's CDF (COMPONENTS, N) at the values, up to an additive constant."""
        normal, gumbel, box = self._scores(values)
        sharpness = self._sharpness
        reach = 1 + 16 / sharpness
        box = box.clamp(-reach, reach)
        lower, upper = (softplus(((box + end) * sharpness).clamp_min(-30)) for end in (1, -1))
        skewed = (-(-gumbel).clamp(-30, 4).exp()).exp()
        parts = (normal.clamp(-8, 8) * 0.5**0.5).erf() / 2, skewed * self._sides
        return torch.cat([*parts, (lower - upper) / (2 * sharpness)])

    def log_mass(self, low: Tensor, high: Tensor, log_density: Tensor) -> Tensor:
        """Return the log probability (N,) of the cells from `low` (N,) to `high` (N,).

        `log_density` (N,) is that at a point in each cell. It is used where the probability is too
        small to resolve.
        """
        shares = self._log_weights[:COMPONENTS].clamp_min(-30).exp()
        mass = (shares * (self._cdfs(high) - self._cdfs(low))).sum(0)
        narrow = log_density + (high - low).clamp(1e-30, 1).log()
        narrow = narrow.clamp_max(math.log(RESOLVED_MASS))
        return mass.clamp_min(RESOLVED_MASS).log().where(mass > RESOLVED_MASS, narrow)

    def log_atom(self, which: Tensor) -> Tensor:
        """Return the log probability (N,) of one atom of each mixture, given their indices (N,)."""
        return self._log_weights[COMPONENTS:].gather(0, which[None])[0]

    def sample(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw once from each mixture.

        Returns:
            Continuous values (N,), and indices (N,) of atoms. Where the index is not negative, that
                atom was drawn, and takes the place of the value.
        """
        like = self._locations[0]
        pick, u, v = like.new_empty(3, len(like)).uniform_(1e-7, 1 - 1e-7, generator=generator)
        below = running_sums(self._log_weights.exp(), 0) < pick
        chosen = below.sum(0).clamp_max(len(self._log_weights) - 1)
        draws = (
            torch.special.ndtri(u).expand(KINDS[0], -1),
            ((-u.log()) ** -self._shapes - 1) / self._shapes * self._sides,
            2 * u - 1 + v.logit() / self._sharpness,
        )
        values = self._locations + torch.cat(draws) / self._precisions
        return values.gather(0, chosen.clamp_max(COMPONENTS - 1)[None])[0], chosen - COMPONENTS


def _log_sigmoid(z: Tensor) -> Tensor:
    return logsigmoid(z.clamp(-80, 30))


def _log_sum_exp(terms: Tensor) -> Tensor:
    """Return the logsumexp over the first axis.

    The clamp keeps `exp` from underflowing, which is slow.
    """
    top = terms.detach().amax(0)
    return (terms - top).clamp_min(-30).exp().sum(0).log() + top
