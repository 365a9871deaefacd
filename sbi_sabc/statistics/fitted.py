"""The statistics of a run, as plain data that a file can hold."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.statistics.networks import SummaryNetwork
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

    @classmethod
    def of(cls, network: SummaryNetwork | None) -> "Statistics":
        """Before any round, and in the units that they come in."""
        one = torch.ones(1, dtype=torch.float64, device="cpu")
        if network is None:
            return cls(Structure(), {}, one, 0)
        return cls(network.structure, weights_of(network), one, 0)

    @cached_property
    def rescales(self) -> bool:
        return bool((self.units != 1).any())


def weights_of(network: SummaryNetwork) -> dict[str, Tensor]:
    return {name: value.cpu().clone() for name, value in network.state_dict().items()}
