"""Finding out from simulations whether the data are a sample, a list, a series or an image."""

import math
from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from sbi_sabc.statistics.ordering import ranks
from sbi_sabc.statistics.relevance import dependence

PADDING = -1e30  # stands for NaN padding: no value is like it, and arithmetic keeps it finite
MOST_COLUMNS = 400  # of a series or an image; beyond, neighbours are averaged
_ROWS = 1_000
_LONG = 1_000  # steps, beyond which local means that are only noise would swamp the other features
_FEWEST_ROWS_FOR_A_TREND = 200  # rows; in fewer, a faint trend would go unnoticed
_SHORTEST_SERIES, _SHORTEST_SIDE, _FEWEST_ITEMS = 16, 8, 3
_WIDEST_ITEM = 8  # numbers of one draw that are looked for within a flat vector
_ITEMS_TESTED = 48
_ITEMS_IN_A_ROW = 256
_TEST_LEVEL = 5e-5  # for each of three tests: the chance that a sample seems to have an order


@dataclass(frozen=True)
class Structure:
    """The layout of one simulation: `length` items of `channels` numbers each.

    The `kind` is one of these:

    - "columns": numbers with no known structure.
    - "sample": exchangeable items.
    - "list": a varying number of items, followed by the value `padding`.
    - "series": items in the order of time.
    - "stationary": a long series whose local means say nothing about θ.
    - "image": `length` is its height and `channels` its width.
    """

    kind: str = "columns"
    length: int = 1
    channels: int = 1
    channels_first: bool = False
    padding: float = 0.0

    def items(self, data: Tensor) -> Tensor:
        """Return the data as (n, length, channels). The layers of an image are joined in length."""
        if self.channels_first:
            return data.reshape(len(data), self.channels, -1).mT
        return data.reshape(len(data), -1, self.channels)

    def present(self, items: Tensor) -> Tensor:
        """Return a mask (n, length) of the items that are not padding."""
        if self.kind != "list":
            return torch.ones_like(items[..., 0], dtype=torch.bool)
        return (items != self.padding).any(2).flip(1).cumsum(1).flip(1) > 0

    def __str__(self) -> str:
        each = f" of {self.channels} numbers" if self.channels > 1 else ""
        return {
            "columns": "columns",
            "sample": f"a sample of {self.length} exchangeable draws{each}",
            "list": f"a padded list of up to {self.length} items{each}",
            "series": f"a series of {self.length} steps{each}",
            "stationary": f"a stationary series of {self.length} steps{each}",
            "image": f"an image of {self.length} × {self.channels}",
        }[self.kind]


def find_structure(theta: Tensor, data: Tensor) -> Structure:
    """Return the structure of valid simulations (n, ...) at the parameters θ (n, d).

    A wrong guess costs only time, because whatever is built on it is judged on held-out
    simulations.
    """
    theta, data = theta[-_ROWS:], data[-_ROWS:]
    shape, size = [side for side in data.shape[1:] if side > 1], data.shape[1:].numel()
    if len(shape) > 1:
        splits = [(size // shape[0], False), (size // shape[-1], True), (1, False)]
    else:
        widths = [width for width in range(1, _WIDEST_ITEM + 1) if size % width == 0]
        splits = [(1, False)] + [(width, first) for width in widths[1:] for first in (False, True)]
    splits = [(width, first) for width, first in splits if size // width >= _FEWEST_ITEMS]
    ends = data.reshape(len(data), size)[:, -1]
    for width, first in splits:
        guess = Structure("list", size // width, width, first, float(ends.median()))
        if (ends == guess.padding).float().mean() > 0.5 and _is_padded(guess, data):
            return guess
    for width, first in sorted(splits):
        guess = Structure("sample", size // width, width, first)
        if _is_exchangeable(theta, guess.items(data)):
            return guess
    if (
        len(shape) > 1
        and min(shape[-2:]) >= _SHORTEST_SIDE
        and max(shape[-2:]) <= 8 * min(shape[-2:])
    ):
        return Structure("image", shape[-2], shape[-1])
    if shape and max(shape[0], shape[-1]) >= _SHORTEST_SERIES:
        length = max(shape[0], shape[-1])
        guess = Structure("series", length, size // length, length != shape[0])
        if length > _LONG and _is_stationary(theta, guess.items(data)):
            return replace(guess, kind="stationary")
        return guess
    return Structure()


def _is_stationary(theta: Tensor, items: Tensor) -> bool:
    """Return whether the ranks of a series' local means depend neither on time nor on θ.

    Those means are then hundreds of columns of noise, which would make the learned statistics less
    precise.
    """
    n, _, channels = items.shape
    if n < _FEWEST_ROWS_FOR_A_TREND:
        return False
    means = adaptive_avg_pool1d(items.mT, max(_FEWEST_ITEMS, MOST_COLUMNS // channels))
    within = ranks(means.flatten(0, 1).T).T.view_as(means)
    shapes = torch.cat([within, within.square()], 1)
    if not _have_zero_mean((shapes - shapes.mean(2, keepdim=True)).flatten(1)):
        return False
    p = dependence(theta, within.flatten(1))
    return min(float(p.min()) * len(p), stats.combine_pvalues(p.numpy()).pvalue) > _TEST_LEVEL


def _is_padded(guess: Structure, data: Tensor) -> bool:
    """Return whether one value fills a varying number of last items, and hardly any others."""
    items = guess.items(data)
    present = guess.present(items)
    lengths, holes = present.sum(1), ((items == guess.padding).all(2) & present).sum()
    varies = (lengths < guess.length).float().mean() > 0.5 and len(lengths.unique()) > 2
    whole = bool((items == items.round()).all())  # counts that die out are a series
    return bool(varies and holes <= (0 if whole else 0.01) * lengths.sum())


def _is_exchangeable(theta: Tensor, items: Tensor) -> bool:
    """Return whether an item's rank in its row is independent of position, θ and neighbours."""
    n, length, channels = items.shape
    spread = torch.linspace(0, length - 1, min(length, _ITEMS_TESTED // 2), device="cpu").long()
    places = torch.cat([spread, (spread + 1).clamp_max(length - 1)]).unique()
    chosen = items[:, places]
    if channels > _WIDEST_ITEM:  # an order may show in a few channels only, as in an image's middle
        parts = chosen.tensor_split(_WIDEST_ITEM // 2, 2)
        chosen = torch.stack([v for part in parts for v in (part.mean(2), part.std(2))], 2)
    rows = chosen.mT.flatten(0, 1)
    if (rows == rows[:, :1]).all():
        return False
    # Ties are broken at random, or their number would pass for a dependence on θ.
    generator = torch.Generator().manual_seed(0)
    jitter = torch.rand(rows.shape, generator=generator, device="cpu") / len(places) / 2
    within = ranks(ranks(rows.T) + jitter.T).T.view(n, -1, len(places))
    order = torch.rand(n, 1, len(places), generator=generator, device="cpu").argsort(2)
    changes = _order_features(within) - _order_features(within.gather(2, order.expand_as(within)))
    if not _have_zero_mean(changes):
        return False
    p = dependence(theta, within.flatten(1))
    if float(p.min()) * len(p) < _TEST_LEVEL:
        return False
    # Among four items, those two apart are only two pairs, so their autocorrelation is noisier.
    return length <= 4 or _have_zero_mean(_excess_autocorrelation(items[:, :_ITEMS_IN_A_ROW]))


def _have_zero_mean(columns: Tensor) -> bool:
    """Return whether all columns pass a t-test for a mean of zero, with Bonferroni's correction."""
    mean, n = columns.mean(0), len(columns)
    variance = (columns - mean).square_().sum(0) / (n - 1)  # torch's own is slow along this axis
    z = mean / variance.sqrt().clamp_min(1e-12) * math.sqrt(n)
    return 2 * stats.t.sf(float(z.abs().max()), n - 1) * len(z) > _TEST_LEVEL


def _excess_autocorrelation(items: Tensor) -> Tensor:
    """Return how much more an item correlates with the one before it than with earlier ones.

    This tells a weakly correlated series, cut into short pieces, from a sample of such pieces. An
    item's first number is compared with several numbers of the earlier items, because the
    correlation may be at any lag within a piece.
    """
    first, parts = ranks(items[..., 0].T).T, []
    last = [ranks(numbers.T).T for numbers in items[..., 1:][..., -_WIDEST_ITEM:].unbind(2)]
    lags = (1, 2, 3) if items.shape[1] > 6 else (1, 2)  # or the last would wrap round to itself
    for earlier in (first, *last):
        for power in (1, 2):
            a, b = (v**power - (v**power).mean(1, keepdim=True) for v in (earlier, first))
            near, *further = ((a.roll(lag, 1) * b).mean(1) for lag in lags)
            for far in further:
                parts += [near - far, near.abs() - far.abs()]
    return torch.stack(parts, 1)


def _order_features(within: Tensor) -> Tensor:
    """Return the features of ranks (n, channels, places) that shuffling the places would change."""
    parts = [within, within.square()]
    for values in (within, within.square() - within.square().mean(2, keepdim=True)):
        for lag in (1, 2):
            autocorrelation = (values[..., lag:] * values[..., :-lag]).mean(2, keepdim=True)
            parts += [autocorrelation, autocorrelation.abs()]
    return torch.cat(parts, 2).flatten(1)
