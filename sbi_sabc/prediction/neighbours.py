"""Where the values of a simulation stand, and what the known ones around a missing one say."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_CHANNELS = 4  # each costs an emulator, and adds to the inputs of all
_NEAREST = 5  # values on each side that are seen one by one
_MEMORIES = (2.0, 6.0, 20.0)  # in steps: of the fading means, which sum up those further away
_REACH = 64  # values on each side that enter those means


def levelled(z: Tensor) -> Tensor:
    """Return standard values levelled off beyond one sd, as the evidence for a regime does."""
    return (1.5 * z).tanh()


@dataclass(frozen=True)
class Grid:
    """The step (D,) and the channel (D,) of each value of a flattened simulation."""

    steps: Tensor
    channels: Tensor

    @classmethod
    def of(cls, shape: torch.Size) -> "Grid":
        """Take the longer of the first and the last axis for time.

        Many channels, such as the rows of an image, are laid end to end as one.
        """
        sides = [side for side in shape if side > 1] or [1]
        size, length = shape.numel(), max(sides[0], sides[-1])
        count, places = size // length, torch.arange(size, device="cpu")
        if length == sides[0]:
            steps, channels = places // count, places % count
        else:
            steps, channels = places % length, places // length
        if count > _MOST_CHANNELS:
            return cls(channels * length + steps, torch.zeros_like(channels))
        return cls(steps, channels)

    def in_time(self, marked: Tensor) -> list[int]:
        """Return the places of the `marked` (D,) values, from the first step to the last."""
        places = marked.nonzero()[:, 0]
        return places[self.steps[places].argsort(stable=True)].tolist()

    def around(self, place: int, known: Tensor) -> list["Side"]:
        """Return the `known` (D,) values before and after one value, channel by channel."""
        gaps, sides = self.steps - self.steps[place], []
        for channel in range(int(self.channels.max()) + 1):
            for is_on_side in (gaps < 0, gaps >= 0):
                places = (known & is_on_side & (self.channels == channel)).nonzero()[:, 0]
                distances, order = gaps[places].abs().sort()
                sides.append(Side(places[order[:_REACH]], distances[:_REACH].float()))
        return sides


@dataclass(frozen=True)
class Side:
    """The known values of one channel on one side of a missing value, the nearest first."""

    places: Tensor
    distances: Tensor

    @property
    def nearest(self) -> Tensor:
        return self.places[:_NEAREST]

    def features(self, z: Tensor) -> Tensor:
        """Return what these values say in data z (n, D), always in the same number of columns.

        The columns are the nearest values, the first three levelled off, how near the first two
        are, and fading means of the values and of their squares. Zeros stand for absent values.
        """
        values = z[:, self.places]
        nearest = pad(values[:, :_NEAREST], (0, _NEAREST - len(self.nearest)))
        nearness = pad(1 / (1 + self.distances[:2]), (0, 2 - len(self.distances[:2])))
        fading = (-self.distances[:, None] / self.distances.new_tensor(_MEMORIES)).softmax(0)
        level, volatility = values @ fading, (values.square() @ fading + 0.05).log()
        parts = nearest, levelled(nearest[:, :3]), nearness.expand(len(z), -1)
        return torch.cat([*parts, level, volatility], 1)
