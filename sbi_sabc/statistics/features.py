"""Hand-made features of samples, lists, series and images, from which statistics are learned."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d

from sbi_sabc.statistics.ordering import ordered
from sbi_sabc.statistics.structure import MOST_COLUMNS, Structure

_LEVELS = (0, 0.01, 0.025, 0.05, 0.1, 0.17, 0.25, 0.33, 0.41)  # and their mirror images
_LAGS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 32, 48, 64)
_BANDS = 12  # of a spectrum
_MOST_PAIRED = 6  # channels whose products count
_NUMBERS = 2**21  # of data at a time


def features_of(structure: Structure, data: Tensor, with_course: bool = True) -> Tensor:
    """Return the float64 features (n, F) of data (n, ...). Plain columns stay as they are.

    With `with_course`, those of a series or an image end in its `coarse` values.
    """
    if structure.kind == "columns":
        return data
    parts = data.split(max(1, _NUMBERS // data.shape[1:].numel()))
    return torch.cat([_features(structure, part.double(), with_course) for part in parts])


def _features(structure: Structure, data: Tensor, with_course: bool) -> Tensor:
    items = structure.items(data)
    present = structure.present(items)
    if structure.kind == "sample":
        parts = pooled(items, present)
    elif structure.kind == "list":
        count = present.sum(1, keepdim=True).to(items)
        parts = [count, count.log1p(), (items * present[..., None]).sum(1), *pooled(items, present)]
    elif structure.kind == "image":
        parts = _image_features(items.reshape(len(items), -1, structure.length, structure.channels))
    else:
        parts = _series_features(items)
    if with_course and structure.kind in ("series", "image"):
        parts.append(coarse(structure, data))
    return torch.cat([part.flatten(1) for part in parts], 1).nan_to_num(0, 1e300, -1e300)


def coarse(structure: Structure, data: Tensor) -> Tensor:
    """Return the data as columns (n, D). Neighbours in a large series or image are averaged."""
    excess = data.shape[1:].numel() / MOST_COLUMNS
    if excess > 1 and structure.kind in ("series", "stationary"):
        size = min(math.ceil(excess), structure.length)
        data = avg_pool1d(structure.items(data).mT, size, ceil_mode=True)
    elif excess > 1 and structure.kind == "image":
        images = data.reshape(len(data), -1, structure.length, structure.channels)
        data = avg_pool2d(images, math.ceil(excess**0.5), ceil_mode=True)
    return data.reshape(len(data), data.shape[1:].numel())


def noise_features(innovations: Tensor, noise: Tensor) -> Tensor:
    """Return features (n, F) of noise (n, T, channels), for each channel.

    They are the size and the tails of its `innovations`, and its own first two autocorrelations.
    """

    def products(values: Tensor, lag: int) -> Tensor:
        return torch.linalg.vecdot(values[:, lag:], values[:, : values.shape[1] - lag], dim=1)

    variance = products(innovations, 0) / innovations.shape[1]
    tails = innovations.abs().mean(1) / variance.sqrt().clamp_min(1e-100)
    total = products(noise, 0).clamp_min(1e-200)
    return torch.cat([_log(variance), tails, *(products(noise, lag) / total for lag in (1, 2))], 1)


def pooled(items: Tensor, present: Tensor) -> list[Tensor]:
    """Return features of the items that do not depend on their order: quantiles and moments.

    Args:
        items: Shape (n, T, channels).
        present: Shape (n, T). False for padding, which is ignored.
    """
    mask, count = present[..., None], present.sum(1).clamp_min(1)[:, None, None]
    levels = items.new_tensor([*_LEVELS, 0.5, *(1 - level for level in _LEVELS)])
    levels = (
        levels if items.shape[1] > len(levels) else torch.linspace(0, 1, items.shape[1]).to(items)
    )
    places = (levels[:, None] * (count - 1)).round().long().expand(-1, -1, items.shape[2])
    quantiles = ordered(items.where(mask, torch.inf), 1).gather(1, places).nan_to_num(posinf=0)

    def mean(values: Tensor) -> Tensor:
        return (values * mask).sum(1, keepdim=True) / count

    centred = items - mean(items)
    variance, middle = mean(centred.square()), quantiles[:, len(levels) // 2, None]
    gaps = (quantiles.flip(1) - quantiles)[:, : len(levels) // 2]
    sizes = items.abs().where(items != 0, 1).log()
    parts = [quantiles, _log(gaps), mean(items), _log(variance), mean(sizes), mean(items == 0)]
    parts.append(_log(mean((items - middle).abs())))
    z = (centred * mask / variance.sqrt().clamp_min(1e-100))[..., :_MOST_PAIRED]
    rows, columns = torch.tril_indices(z.shape[2], z.shape[2], -1, device=z.device)
    return [*parts, mean(z**3), (z.mT @ z / count)[:, rows, columns]]


def _log(values: Tensor) -> Tensor:
    """Return the logarithm, with a finite value at zero."""
    return values.where(values > 0, 1e-12).log()


def _series_features(items: Tensor) -> list[Tensor]:
    """Return features of series (n, T, channels).

    They describe the distribution of the values and of their increments, the autocorrelations, the
    correlations between channels, and the spectrum.
    """
    everything = torch.ones_like(items[..., 0], dtype=torch.bool)
    steps, lags = items.diff(dim=1), [lag for lag in _LAGS if 3 * lag <= items.shape[1]]
    parts = pooled(items, everything) + pooled(steps, everything[:, 1:])
    centred = items - items.mean(1, keepdim=True)
    sizes = [values.abs() - values.abs().mean(1, keepdim=True) for values in (centred, steps)]
    for values in (items, centred, steps, *sizes):
        z = values / values.square().mean(1, keepdim=True).sqrt().clamp_min(1e-100)
        own = lags if values is centred else lags[:4]
        correlations = torch.stack([(z[:, lag:] * z[:, :-lag]).mean(1) for lag in own], 1)
        unexplained = (z[:, 1:] - correlations[:, :1] * z[:, :-1]).square().mean(1)
        parts += [correlations, _log(unexplained * values.square().mean(1))]
    z = (centred / centred.std(1, keepdim=True).clamp_min(1e-100))[..., :_MOST_PAIRED]
    parts += [left.mT @ z[:, 1:] / z.shape[1] for left in (z[:, :-1], z[:, :-1].square())]
    power = torch.fft.rfft(centred, dim=1).abs().square()[:, 1:]
    peak, frequency = power.max(1)
    places = torch.arange(1, power.shape[1] + 1, device=power.device)
    return [*parts, _log(peak), frequency.to(power), _log(_bands(power.mT, places))]


def _image_features(images: Tensor) -> list[Tensor]:
    """Return features of images (n, layers, height, width).

    They describe the distribution of the pixels, the differences between neighbours, and the radial
    spectrum.
    """
    pixels = images.flatten(2).mT
    parts = pooled(pixels, torch.ones_like(pixels[..., 0], dtype=torch.bool))
    parts += [_log(images.diff(dim=axis).square().mean((2, 3))) for axis in (2, 3)]
    power = torch.fft.rfft2(images).abs().square()
    down = torch.fft.fftfreq(images.shape[2], 1 / images.shape[2], device=images.device)
    radius = torch.hypot(down[:, None], torch.arange(power.shape[3], device=images.device).to(down))
    return [*parts, _log(_bands(power.flatten(2)[..., 1:], radius.flatten()[1:]))]


def _bands(power: Tensor, frequencies: Tensor) -> Tensor:
    """Return the mean of `power` (..., F) in bands that widen with the frequency."""
    band = ((frequencies / frequencies.max()) ** 0.5 * (_BANDS - 1e-6)).long()
    members = (band[:, None] == band.unique()).to(power)
    return power @ (members / members.sum(0))
