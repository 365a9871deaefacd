"""The likelihood of the observation at any θ, from regressions of the law's own parameters.

A row's log likelihood is made of residuals, scales and a remainder (`simulation/deviance.py`). Each
of the three that varies with θ gets a Gaussian process, and so does the chance of a failure.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.known_noise.compression import Compressed, compressed
from sbi_sabc.known_noise.focus import Focus
from sbi_sabc.known_noise.process import GaussianProcess
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.table import Table

# The rows to which a kernel is fitted: for the function that is hard to learn, and for the others.
_TUNING_ROWS, _FEW_TUNING_ROWS = 350, 120
_CHUNK = 1_000  # values of θ at a time, whose kernel matrix stays in the processor's cache
_LEAST_CHANCE = 1e-6  # of a success


@dataclass(frozen=True)
class LawEmulator:
    """The emulated log likelihood.

    Attributes:
        focus: Where it has to be good.
        best: The parts of the row with the highest likelihood.
        processes: For the changes from `best` of "residuals", "log_scales" and "remainder", and for
            the share of "failures". One that never changes has none.
        highest_remainder: The remainder's change is not extrapolated beyond this.
        is_exploring: Whether a place about which it is unsure may look better than the best row.
    """

    focus: Focus
    best: Compressed
    processes: dict[str, GaussianProcess]
    highest_remainder: float
    is_exploring: bool = False

    @classmethod
    def fit(cls, rows: Table, around: Tensor, space: Space, most_rows: int) -> "LawEmulator":
        """Return the emulator of these rows.

        Args:
            rows: Distinct simulations with their likelihoods. Some may have failed.
            around: (m, f), unbounded points that show where it has to be good.
            space: That of θ.
            most_rows: The most that one regression holds.
        """
        is_valid = rows.log_likelihood.isfinite()
        valid = rows[is_valid]
        focus, first = Focus.around(around, valid, space), int(valid.log_likelihood.argmax())
        parts = compressed(valid, focus, first)
        best = parts.row(first)
        changes = {
            "residuals": parts.residuals - best.residuals,
            "log_scales": parts.log_scales - best.log_scales,
            "remainder": parts.remainder - best.remainder,
        }
        changes = {name: change for name, change in changes.items() if change.any()}
        processes: dict[str, GaussianProcess] = {}
        numbers = torch.arange(len(rows), device="cpu")
        for name, change in changes.items():
            tuning_rows = _FEW_TUNING_ROWS if processes else _TUNING_ROWS
            size = min(most_rows, 3 * tuning_rows)
            processes[name] = focus.regression(valid, numbers[is_valid], change, size, tuning_rows)
        if not is_valid.all():
            failures = (~is_valid).double()[:, None]
            processes["failures"] = focus.regression(
                rows, numbers, failures, most_rows, _FEW_TUNING_ROWS
            )
        top = (parts.remainder - best.remainder).flatten()
        top = top.topk(min(len(top), 2 * len(space.discrete) + 10)).values
        return cls(focus, best, processes, float(2 * top[0] - top[-1]))

    def on(self, is_used: Tensor) -> "LawEmulator":
        """Return the emulator that learns only from those of its rows that this mask has."""
        processes = {name: each.on(is_used[each.numbers]) for name, each in self.processes.items()}
        return replace(self, processes=processes)

    def given_success(self) -> "LawEmulator":
        """Return the emulator of the likelihood of a simulation that has not failed."""
        processes = {name: each for name, each in self.processes.items() if name != "failures"}
        return replace(self, processes=processes)

    def __call__(self, free: Tensor) -> Tensor:
        """Return the log likelihood (n,) at θ (n, f) in free coordinates."""
        return torch.cat([self._at(self.focus.inputs(part)) for part in free.split(_CHUNK)])

    def _at(self, inputs: Tensor) -> Tensor:
        best, zero = self.best, inputs.new_zeros(len(inputs), 1)
        predictions = {name: process(inputs) for name, process in self.processes.items()}
        change, doubt = predictions.get("residuals", (zero, zero))
        log_scales = best.log_scales + predictions.get("log_scales", (zero, zero))[0]
        variances = (2 * log_scales).exp()[:, best.groups]

        # The emulator's error counts as further noise. That gives the expected likelihood, which
        # leads out of a wrong mode. But under a misfit it promises a fit that no θ has. So unless
        # it is exploring, the error blurs only the difference from the best row's squares.
        squares = best.residuals.square()
        squares = squares * best.is_length if self.is_exploring else squares
        excess = ((best.residuals + change).square() - squares) / (variances + doubt)
        terms = squares / variances + excess + (doubt / variances).log1p()
        total = -terms.sum(1) / 2 - log_scales @ best.counts

        # A remainder has no noise to absorb its error, so it is taken one sd below its mean.
        change, doubt = predictions.get("remainder", (zero, zero))
        remainder = best.remainder + change.clamp_max(self.highest_remainder) - doubt.sqrt()
        chance = 1 - predictions.get("failures", (zero, zero))[0]
        return total + (remainder + chance.clamp(_LEAST_CHANCE, 1).log())[:, 0]
