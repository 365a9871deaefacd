"""The statistics of a run, as plain data that a file can hold."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from sbi_sabc.statistics.structure import Structure


@dataclass(frozen=True)
class Statistics:
    """How data become offsets: the weights of a network (none for the data themselves), and the
    units (k,) of the differences.

    The network has seen half of the rows up to round `rounds`, and with `saw_first` all those
    that were drawn from the prior or appended.
    """

    structure: Structure
    weights: dict[str, Tensor]
    units: Tensor
    rounds: int
    saw_first: bool = True

    @cached_property
    def rescales(self) -> bool:
        return bool((self.units != 1).any())
