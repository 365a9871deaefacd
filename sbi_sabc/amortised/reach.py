"""Whether simulations that were made for one prior reach where another prior puts its mass."""

from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import TrainingSet
from sbi_sabc.emulation.scales import Inputs
from sbi_sabc.emulation.translation import Translation
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.statistics.scaling import some

# A point is isolated if its fifth nearest simulation is further away than that of nearly every
# simulation is, by a margin that allows for the faces and corners of a box.
_NEIGHBOURS, _NEARLY_ALL, _MARGIN = 5, 0.995, 1.25
_MOST_ROWS, _MOST_TESTED = 10_000, 1_000
# The shares that may lie beyond the simulations: of a prior's or a posterior's mass, and of the
# posterior's variance in any parameter.
_MOST_MASS, _MOST_VARIANCE = 0.1, 0.3


class _Neighbourhood:
    """The region around the simulations `rows` (n, f), as dense as it is around the `usual` ones.

    Distances are measured in the standardised `inputs`.
    """

    def __init__(self, rows: Tensor, usual: Tensor, inputs: Inputs) -> None:
        self._inputs, self._rows = inputs, inputs(some(rows, _MOST_ROWS).unique(dim=0)).cpu()
        own = self._distances(some(usual, _MOST_TESTED), _NEIGHBOURS + 1)  # each finds itself too
        self._radius = _MARGIN * float(own.quantile(_NEARLY_ALL)) + 1e-2

    def _distances(self, free: Tensor, neighbour: int) -> Tensor:
        count, parts = min(neighbour, len(self._rows)), self._inputs(free).cpu().split(500)
        nearest = [torch.cdist(part, self._rows).topk(count, largest=False)[0] for part in parts]
        return torch.cat(nearest)[:, -1]

    def lacks(self, free: Tensor) -> Tensor:
        """Return a mask (n,) of the points (n, f) that lie outside it."""
        return self._distances(free, _NEIGHBOURS) > self._radius


class Reach:
    """What an emulator's simulations cover of another prior, and of posteriors under that.

    Args:
        training_set: The simulations.
        translation: The map from that prior's free coordinates to theirs.
        are_appended: Whether the user has appended them, which decides the remedy.
    """

    def __init__(
        self, training_set: TrainingSet, translation: Translation, are_appended: bool
    ) -> None:
        self._training_set, self._translation = training_set, translation
        self._are_appended = are_appended

    @cached_property
    def _learned(self) -> _Neighbourhood:
        found = self._training_set
        return _Neighbourhood(found.rows.free, found.valid.free[found.focus], found.inputs)

    def _is_outside_the_old_prior(self, free: Tensor) -> Tensor:
        return ~self._translation.old.contains(self._translation.new.to_theta(free.double()))

    def misses(self, free: Tensor) -> Tensor:
        """Return a mask (B,) of the posteriors that rest on extrapolation, by draws (B, n, f)."""
        found, flat = self._training_set, free.flatten(0, 1)
        old = self._translation(flat)
        is_beyond = self._is_outside_the_old_prior(flat) | self._learned.lacks(old)
        if not found.focus.all():  # the training gave little weight to rows so far from its focus
            is_beyond |= found.inputs(old).abs().amax(1).cpu() > thresholds.FOCUS_RADIUS
        is_beyond = is_beyond.view(free.shape[:2]).double()
        squares = (free - free.mean(1, keepdim=True)).double().square()
        of_variance = (is_beyond[..., None] * squares).sum(1) / squares.sum(1)
        # Far draws hold much of a variance, so the bound on the mass is the laxer one.
        return (is_beyond.mean(1) > 2 * _MOST_MASS) | (of_variance > _MOST_VARIANCE).any(1)

    def of_posterior(self, free: Tensor) -> str:
        """Return a warning if the posterior of these draws (n, f) rests on extrapolation, or ""."""
        if not self.misses(free[None]):
            return ""
        return (
            "The simulations do not reach this posterior, so the emulator extrapolates, and its "
            f"stated error does not hold. {self._remedy}"
        )

    def of_prior(self, prior: Prior) -> str:
        """Return a warning if a part of the prior has no simulations, or ""."""
        rows, space = self._training_set.rows, self._translation.old
        is_first = rows.origin == PRIOR
        broad = rows.free[is_first] if is_first.sum() >= thresholds.FEWEST_IN_FOCUS else rows.free
        surveyed = _Neighbourhood(broad, broad, Inputs.fit(broad, space.bounds, space.discrete))
        old = self._translation(prior.draws)
        is_beyond = surveyed.lacks(old) & self._learned.lacks(old)
        share = float((is_beyond | self._is_outside_the_old_prior(prior.draws)).double().mean())
        if share <= _MOST_MASS:
            return ""
        rows_are = "appended rows" if self._are_appended else "simulations"
        return (
            f"No {rows_are} cover {share:.0%} of this prior, so any mode there is missed. "
            f"{self._remedy}"
        )

    @property
    def _remedy(self) -> str:
        if self._are_appended:
            return "Append simulations from there."
        return (
            "To simulate there, call extend on build_posterior(prior=...). A number in a list of "
            "priors fixes a parameter."
        )
