"""An emulator under another prior than the one that its simulations were made for.

A likelihood does not depend on the prior, but an emulator takes the free coordinates of the prior
that it was trained under. Those of any other prior reach it by way of θ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.emulation.emulator import Emulator, Likelihood, LikelihoodFactor, TrainingSet
from sbi_sabc.priors.space import Space

_FAR = 1e15  # stands for an infinite coordinate, such as the logarithm of zero


@dataclass(frozen=True)
class Translation:
    """The map from a new prior's free coordinates to an emulator's.

    Attributes:
        new: The space of the new prior.
        old: The space that the emulator was trained in.
        limits: (2, f), the old coordinates beyond which the emulator is not evaluated.
    """

    new: Space
    old: Space
    limits: Tensor

    @classmethod
    def to(cls, emulator: Emulator, training_set: TrainingSet, new: Space) -> "Translation":
        """Return the map for this emulator.

        An emulator cannot extrapolate past a bound of an integer, or of a parameter whose logarithm
        it sees. There the likelihood keeps the value that it has at the outermost simulation.
        """
        old, inputs = training_set.space, emulator.factors[0].inputs
        is_limited = old.bounds.isfinite() & (inputs.edge.isfinite().cpu() | old.discrete)
        outermost = torch.stack(training_set.rows.free.double().aminmax(dim=0))
        return cls(new, old, outermost.where(is_limited, outermost.new_tensor([[-_FAR], [_FAR]])))

    def __call__(self, free: Tensor) -> Tensor:
        """Return the old coordinates (n, f) of the new ones, in float64."""
        old = self.old.to_free(self.new.to_theta(free.double()))
        return old.nan_to_num(-_FAR).clamp(*self.limits.to(old.device))

    def likelihood(self, likelihood: Likelihood) -> Likelihood:
        """Return the likelihood as a function of the new coordinates."""
        return lambda free, which=None: likelihood(self(free), which)


@dataclass(frozen=True)
class TranslatedSuccess:
    """An emulator's model of whether a simulation succeeds, in a new prior's coordinates."""

    success: LikelihoodFactor
    translation: Translation

    def log_chance(self, free: Tensor) -> Tensor:
        return self.success.log_chance(self.translation(free))
