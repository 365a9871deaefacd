"""The statistics of a run, as plain data that a file can hold."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.structure import Structure


@dataclass(frozen=True)
class Statistics:
    """How a run turns data into differences from the observation.

    Attributes:
        structure: The kind of data, which decides the features that the network sees.
        weights: The state dict of the summary network. It is empty if the data are used as they
            are.
        units: The units (k,) in which the differences are stored.
        rounds: The network was trained on half of the simulations up to this round.
        saw_first: Whether it was also trained on all prior draws and appended simulations.
    """

    structure: Structure
    weights: dict[str, Tensor]
    units: Tensor
    rounds: int
    saw_first: bool = True

    @classmethod
    def of(cls, network: SummaryNetwork | None) -> "Statistics":
        """Return the statistics of this network, or of the plain data, before any round."""
        one = torch.ones(1, dtype=torch.float64, device="cpu")
        if network is None:
            return cls(Structure(), {}, one, 0)
        return cls(network.structure, weights_of(network), one, 0)

    @cached_property
    def rescales(self) -> bool:
        """Whether any unit differs from one."""
        return bool((self.units != 1).any())


def weights_of(network: SummaryNetwork) -> dict[str, Tensor]:
    """Return a copy of the network's state dict on the CPU."""
    return {name: value.cpu().clone() for name, value in network.state_dict().items()}
