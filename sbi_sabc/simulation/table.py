"""The table of a run's simulations, from which every stage learns."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# Where a row's θ came from. A positive number is that of a round, and so of its proposal.
PRIOR, ANNEALING, APPENDED, PROBE, CHECK = 0, -1, -2, -3, -4
FOLDS = 10
_FOLD_DIGITS = 2**30  # so far down a ticket that thinning takes no notice


def finite_rows(x: Tensor) -> Tensor:
    """(n,): the rows with neither NaN nor infinity."""
    return (x.reshape(len(x), x.shape[1:].numel()) * 0).sum(1) == 0


@dataclass(frozen=True)
class Table:
    """Simulations in the order of their making, on the CPU.

    A row stays in the table while its `ticket` is below its `chance`. A row whose ticket is also
    below `spared` would have stayed whatever its data, so those rows are a fair sample.
    """

    free: Tensor  # (n, f): θ in free coordinates
    data: Tensor  # (n, ...): x, or its fixed statistics
    raw: Tensor  # (n, ...): x, where the data are something else and there is room; or (n, 0)
    offsets: Tensor  # (n, k): s − s_o, or the user's distances; (n, 0) before there are statistics
    origin: Tensor
    failed: Tensor
    ticket: Tensor
    spared: Tensor
    chance: Tensor
    log_likelihood: Tensor = None  # type: ignore[assignment]  # of x_o, or NaN

    def __post_init__(self) -> None:
        if self.log_likelihood is None:
            object.__setattr__(self, "log_likelihood", torch.full_like(self.chance, torch.nan))

    @classmethod
    def of(
        cls, free: Tensor, data: Tensor, raw: Tensor, origin: int, generator: torch.Generator
    ) -> "Table":
        free, data = free.cpu(), data.cpu()
        one = free.new_ones(len(free), dtype=torch.float64)
        ticket = torch.empty_like(one).uniform_(generator=generator)
        origins, nothing = torch.full_like(one, origin, dtype=torch.int16), free[:, :0].float()
        return cls(free, data, raw.cpu(), nothing, origins, ~finite_rows(data), ticket, one, one)

    def __len__(self) -> int:
        return len(self.free)

    def __getitem__(self, rows: Tensor | slice) -> "Table":
        return Table(*(column[rows] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Table"]) -> "Table":
        """All their rows. A column that some of them lack is dropped."""
        parts = [part for part in parts if len(part)] or parts[-1:]
        if len(parts) == 1:
            return parts[0]
        lacking = parts[0].offsets.new_empty(sum(map(len, parts)), 0)
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(torch.cat(c) if len({p.shape[1:] for p in c}) == 1 else lacking for c in columns)
        )

    def __add__(self, other: "Table") -> "Table":
        return Table.joined([self, other])

    def without_data(self) -> "Table":
        return replace(self, data=self.offsets[:, :0], raw=self.offsets[:, :0])

    def with_offsets(self, offsets: Tensor) -> "Table":
        return replace(
            self, offsets=offsets.cpu(), failed=self.failed | ~finite_rows(offsets).cpu()
        )

    def emptied(self) -> "Table":
        return Table(*(column[:0].clone() for column in vars(self).values()))

    @property
    def has_data(self) -> bool:
        """False only for runs that began in format 1, which kept just the offsets of some."""
        return self.data.shape[1:].numel() > 0

    @property
    def width(self) -> int:
        """Numbers of four bytes in a row."""
        sizes = (c.shape[1:].numel() * c.element_size() for c in vars(self).values())
        return -(-sum(sizes) // 4)

    @property
    def folds(self) -> Tensor:
        """(n,): a number below `FOLDS`, by far digits of the ticket."""
        return (self.ticket * _FOLD_DIGITS % 1 * FOLDS).long()

    def in_sets(self, size: int, folds: Tensor) -> "Table":
        """Rows in these `folds`, of which every `size` in a row stay or go together."""
        shared = (self.ticket[::size].repeat_interleave(size) * _FOLD_DIGITS).floor()
        return replace(self, ticket=(shared + (folds + 0.5) / FOLDS) / _FOLD_DIGITS)

    def fair(self, most: int) -> "Table":
        """Up to about `most` rows, chosen whatever their data."""
        count = int((self.ticket < self.spared).sum())
        if count == len(self) <= most:
            return self
        return self[self.ticket < self.spared * min(1, most / max(1, count))]

    def thinned(self, size: int, wanted: Tensor) -> "Table":
        """A fair sample of about `size` rows, and others with the chances `wanted`.

        The fair sample favours the latest round, which is nearest to the posterior. That looks at
        no row's data, so it leaves the law of x given θ as it is.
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
