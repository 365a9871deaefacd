"""The table of a run's simulations, from which every stage learns."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.devices import on_host

# Where a row's θ came from. A positive number is that of a round, and so of its proposal.
PRIOR, ANNEALING, APPENDED, PROBE, CHECK = 0, -1, -2, -3, -4
FOLDS = 10
_NEAR_OVERFLOW = 1e20  # float32 ends at 3e38
_FOLD_DIGITS = 2**30  # a row's first fold comes from digits of its ticket that thinning ignores


def finite_rows(x: Tensor) -> Tensor:
    """Return a mask (n,) of the rows of x (n, ...) that hold neither NaN nor infinity."""
    return (x.reshape(len(x), x.shape[1:].numel()) * 0).sum(1) == 0


@dataclass(frozen=True)
class Table:
    """Simulations in the order in which they were made, on the CPU.

    A table that grows too large is thinned. Each row draws one uniform number, its `ticket`, and
    stays for as long as that is below its `chance`.

    Attributes:
        free: (n, f). θ in free coordinates.
        data: (n, ...). x, or its fixed statistics.
        raw: (n, ...). x, if the data are something else and there is room for both; else (n, 0).
        offsets: (n, k). s − s_o, or the user's distances; (n, 0) until there are statistics.
        origin: (n,). Where θ came from: one of the constants above, or the number of a round.
        failed: (n,). Whether the simulation gave NaN or infinity.
        ticket: (n,). The uniform number that decides whether the row survives thinning.
        spared: (n,). The probability with which the row was kept whatever its data. The rows whose
            ticket is below it are an unbiased sample of the simulations.
        chance: (n,). The probability with which the row was kept, given its data.
        log_likelihood: (n,). That of x_o at θ if the simulator gives it, and else NaN.
        folds: (n,). The row's fold for cross-validation, a number below `FOLDS`. Rows that are not
            independent have the same fold. By default it is random.
        residuals: (n, 2 V). If the simulator gives a law of a known family, the residuals of the V
            observed values and then their log scales. They are NaN in a row that lacks them, and
            (n, 0) if all do.
    """

    free: Tensor
    data: Tensor
    raw: Tensor
    offsets: Tensor
    origin: Tensor
    failed: Tensor
    ticket: Tensor
    spared: Tensor
    chance: Tensor
    log_likelihood: Tensor = None  # type: ignore[assignment]
    folds: Tensor = None  # type: ignore[assignment]
    residuals: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.log_likelihood is None:
            object.__setattr__(self, "log_likelihood", torch.full_like(self.chance, torch.nan))
        if self.folds is None:
            object.__setattr__(self, "folds", (self.ticket * _FOLD_DIGITS % 1 * FOLDS).long())
        if self.residuals is None:
            object.__setattr__(self, "residuals", self.free.new_empty(len(self), 0).float())

    @classmethod
    def of(
        cls, free: Tensor, data: Tensor, raw: Tensor, origin: int, generator: torch.Generator
    ) -> "Table":
        """Return new rows of one `origin`, with fresh tickets and no offsets."""
        free, data, raw = on_host(free, data, raw)
        one = free.new_ones(len(free), dtype=torch.float64)
        ticket = torch.empty_like(one).uniform_(generator=generator)
        origins, nothing = torch.full_like(one, origin, dtype=torch.int16), free[:, :0].float()
        return cls(free, data, raw, nothing, origins, ~finite_rows(data), ticket, one, one)

    def __len__(self) -> int:
        return len(self.free)

    def __getitem__(self, rows: Tensor | slice) -> "Table":
        return Table(*(column[rows] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Table"]) -> "Table":
        """Return the rows of all `parts`. Data or offsets that some of them lack are dropped."""
        parts = [part for part in parts if len(part)] or parts[-1:]
        if len(parts) == 1:
            return parts[0]
        if width := max(part.residuals.shape[1] for part in parts):
            parts = [part._with_room_for_residuals(width) for part in parts]
        lacking = parts[0].offsets.new_empty(sum(map(len, parts)), 0)
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(torch.cat(c) if len({p.shape[1:] for p in c}) == 1 else lacking for c in columns)
        )

    def _with_room_for_residuals(self, width: int) -> "Table":
        if self.residuals.shape[1]:
            return self
        return replace(self, residuals=self.residuals.new_full((len(self), width), torch.nan))

    def __add__(self, other: "Table") -> "Table":
        return Table.joined([self, other])

    def without_data(self) -> "Table":
        nothing = self.offsets[:, :0]
        return replace(self, data=nothing, raw=nothing, residuals=nothing)

    def with_offsets(self, offsets: Tensor) -> "Table":
        offsets = offsets.cpu()
        return replace(self, offsets=offsets, failed=self.failed | ~finite_rows(offsets))

    def emptied(self) -> "Table":
        return Table(*(column[:0].clone() for column in vars(self).values()))

    @property
    def overflowed(self) -> Tensor:
        """A mask (n,) of the failed rows whose values grew without bound before they failed."""
        found = torch.zeros_like(self.failed)
        if self.has_data and self.failed.any():
            sizes = self.data[self.failed].flatten(1).abs().nan_to_num(0, 0, 0)
            found[self.failed] = sizes.amax(1) > _NEAR_OVERFLOW
        return found

    @property
    def has_data(self) -> bool:
        """Whether the rows have their data. Runs from format 1 kept only the offsets of some."""
        return self.data.shape[1:].numel() > 0

    @property
    def width(self) -> int:
        """The memory that one row takes, in units of four bytes."""
        sizes = (c.shape[1:].numel() * c.element_size() for c in vars(self).values())
        return -(-sum(sizes) // 4)

    def in_sets(self, size: int, folds: Tensor) -> "Table":
        """Return the rows in these `folds` (n,), with each `size` consecutive ones as a set.

        The rows of a set share one ticket, so thinning keeps or drops the set whole.
        """
        return replace(self, ticket=self.ticket[::size].repeat_interleave(size), folds=folds)

    def fair(self, most: int) -> "Table":
        """Return up to about `most` rows, chosen without regard to their data."""
        count = int((self.ticket < self.spared).sum())
        if count == len(self) <= most:
            return self
        return self[self.ticket < self.spared * min(1, most / max(1, count))]

    def thinned(self, size: int, wanted: Tensor) -> "Table":
        """Return an unbiased sample of about `size` rows, and others with the chances `wanted`.

        The unbiased sample favours the latest round, which is nearest to the posterior. That looks
        at no row's data, so it leaves the law of x given θ as it is.
        """
        fair = self.ticket < self.spared
        latest = self.origin == self.origin[-1]
        count = int((fair & latest).sum())
        room = max(size // 3, size - count)
        older = min(1.0, room / max(1, int((fair & ~latest).sum())))
        newer = min(1.0, (size - older * int((fair & ~latest).sum())) / max(1, count))
        spared = self.spared * self.spared.new_full((), newer).where(latest, older)
        chance = (wanted * self.chance).maximum(spared).minimum(self.chance)
        return replace(self, spared=spared, chance=chance)[self.ticket < chance]
