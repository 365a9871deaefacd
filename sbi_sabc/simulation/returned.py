"""Output that a user hands over, in the forms in which a simulator may return it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.simulation.noise import fit_of, is_law, without_residuals
from sbi_sabc.simulation.seeding import seeded


def holds_laws(output: Any) -> bool:
    """Return whether the output is a distribution, or a list of those and of failures."""
    return is_law(output) or (isinstance(output, list | tuple) and any(map(is_law, output)))


@dataclass(frozen=True)
class DrawnLaws:
    """One distribution for a whole batch, or a list with one for each row, and a draw from it.

    Attributes:
        laws: As the user gave them. In a list, a row that failed has None or NaN.
        data: The draw, or the list of draws.
    """

    laws: Any
    data: Any

    @classmethod
    def of(cls, laws: Any, seed: int) -> "DrawnLaws":
        with seeded(seed):
            if is_law(laws):
                return cls(laws, laws.sample())
            return cls(laws, [law.sample() if is_law(law) else law for law in laws])

    def fit(self, rows: int, observed: Tensor) -> Tensor:
        """Return `noise.fit_of` for the trials `observed` (T, D); NaN if unknown."""
        if is_law(self.laws):
            terms = [fit_of(self.laws, self.data, rows, observed)]
        else:
            unknown = without_residuals(observed.new_full((1,), torch.nan), observed)
            terms = [
                fit_of(law, drawn, 1, observed) if is_law(law) else unknown
                for law, drawn in zip(self.laws, self.data, strict=True)
            ]
        return torch.cat([term.detach().cpu().double() for term in terms])
