"""The law of one standardised value given a network's outputs: a mixture with edges and masses.

Its components are three normal laws; two Fréchet laws, one skewed to each side, which begin at a
point and rise as a waiting time does; and two *soft boxes*, uniform laws blurred by a logistic one,
whose ends can be as sharp as those of a support. Each value that recurs has a mass of its own.
Every CDF is in closed form, which gives the mass of a count's cell.

Outputs are (P, N) for N values: a common location and log scale; for each component an offset, a
log scale and a logit; the Fréchet laws' shapes and the boxes' log blurs; and the masses' logits.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

KINDS = 3, 2, 2  # normal laws, Fréchet laws and boxes
COMPONENTS = sum(KINDS)
LOG_SCALES = -8.0, 4.0
RESOLVED_MASS = 1e-5  # below it a difference of CDFs is rounding, and the density serves
_LOG_ROOT_TAU = math.log(math.tau) / 2

# One normal law has most of the mass at first. The others start apart, so that they can part.
_OFFSETS = 0.0, -0.7, 0.7, -0.4, 0.4, -0.3, 0.3
_SCALES = 0.9, 0.5, 1.8, 0.7, 0.7, 1.0, 1.4
_LOGITS = 1.5, 0.0, -0.5, 0.0, 0.0, 0.0, 0.0
_SHAPES = -1.0, -1.5  # logits of ξ; at zero the law is Gumbel's, and at one a first passage's
_BLURS = 0.15, 0.15  # of the half-width
_MASS_LOGIT = -1.0


def first_outputs(atoms: int) -> list[float]:
    """(P,): about a standard normal law."""
    logs = [math.log(value) for value in _SCALES], [math.log(value) for value in _BLURS]
    return [0.0, 0.0, *_OFFSETS, *logs[0], *_LOGITS, *_SHAPES, *logs[1], *[_MASS_LOGIT] * atoms]


class ScalarLaw:
    """N mixtures. `has_atom` (A, N) says which of the masses each of them can have."""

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
        self._log_weights = logits - _log_sum(logits)
        self._sides = outputs.new_tensor([[1.0], [-1.0]])

    def _scores(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each kind of component; those of the Fréchet laws follow Gumbel's."""
        normal, skewed, box = ((values - self._locations) * self._precisions).split(KINDS)
        reach = (1 + self._shapes * skewed * self._sides).clamp_min(1e-4)
        return normal, reach.log() / self._shapes, box

    @property
    def log_normal_share(self) -> Tensor:
        """(N,): of the first normal law, among the components."""
        return self._log_weights[0] - _log_sum(self._log_weights[:COMPONENTS])

    def log_density(self, values: Tensor) -> Tensor:
        """(N,) for values (N,)."""
        normal, gumbel, box = self._scores(values)
        sharpness = self._sharpness
        height = (-torch.expm1(-2 * sharpness) / 2).log()
        terms = (
            -0.5 * normal.square() - _LOG_ROOT_TAU,
            -(-gumbel).clamp(-30, 8).exp() - (1 + self._shapes) * gumbel.clamp_min(-8),
            _log_sigmoid((box + 1) * sharpness) + _log_sigmoid((1 - box) * sharpness) + height,
        )
        return _log_sum(torch.cat(terms) - self._log_scales + self._log_weights[:COMPONENTS])

    def _cdfs(self, values: Tensor) -> Tensor:
        normal, gumbel, box = self._scores(values)
        sharpness = self._sharpness
        reach = 1 + 16 / sharpness
        box = box.clamp(-reach, reach)
        lower, upper = (softplus(((box + end) * sharpness).clamp_min(-30)) for end in (1, -1))
        skewed = (-(-gumbel).clamp(-30, 4).exp()).exp()
        parts = (normal.clamp(-8, 8) * 0.5**0.5).erf() / 2, skewed * self._sides
        return torch.cat([*parts, (lower - upper) / (2 * sharpness)])

    def log_mass(self, low: Tensor, high: Tensor, log_density: Tensor) -> Tensor:
        """(N,): of the cells between `low` and `high`, within which the density is as given."""
        shares = self._log_weights[:COMPONENTS].clamp_min(-30).exp()
        mass = (shares * (self._cdfs(high) - self._cdfs(low))).sum(0)
        narrow = log_density + (high - low).clamp(1e-30, 1).log()
        narrow = narrow.clamp_max(math.log(RESOLVED_MASS))
        return mass.clamp_min(RESOLVED_MASS).log().where(mass > RESOLVED_MASS, narrow)

    def log_atom(self, which: Tensor) -> Tensor:
        """(N,): the log mass of each one's atom of this number."""
        return self._log_weights[COMPONENTS:].gather(0, which[None])[0]

    def sample(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Values (N,); and the number of the atom that replaces each, or a negative one."""
        like = self._locations[0]
        pick, u, v = like.new_empty(3, len(like)).uniform_(1e-7, 1 - 1e-7, generator=generator)
        below = self._log_weights.exp().cumsum(0) < pick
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


def _log_sum(terms: Tensor) -> Tensor:
    """Over the first axis. The clamp spares `exp` its slow underflow."""
    top = terms.detach().amax(0)
    return (terms - top).clamp_min(-30).exp().sum(0).log() + top
