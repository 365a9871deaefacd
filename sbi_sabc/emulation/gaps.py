"""Close the gap between two narrow modes of a parameter, before a network sees it.

On a scale that spans both modes, each is a point, and no network resolves what happens within it.
The map is monotone, so it loses nothing.
"""

import torch
from torch import Tensor

from sbi_sabc.statistics.ordering import ordered
from sbi_sabc.statistics.scaling import centre_and_spread

_FEWEST_ROWS = 100
_STRAY_SHARE, _SMALLEST_SIDE = 0.04, 0.08  # of the rows: within a gap, and on each side of it
# In spreads of the wider mode: what is left as it is beside a mode, the narrowest gap that is
# closed, and the distance from which the scale within a gap is logarithmic. A network resolves the
# modes beside a narrower gap, and learns more easily what they have in common if it stays open.
_MARGIN, _NARROWEST, _UNIT = 1.0, 35.0, 0.4


def find_gaps(values: Tensor) -> Tensor | None:
    """Return each column's gap (3, f) among the values (n, f), or None if no column has one.

    The rows are its start, its width, and the unit of its logarithmic scale.
    """
    if (n := len(values)) < _FEWEST_ROWS:
        return None
    strays, side = round(_STRAY_SHARE * n), round(_SMALLEST_SIDE * n)
    ascending = ordered(values.cpu())
    gaps = ascending.new_zeros(3, values.shape[1])
    gaps[2] = 1
    for j, column in enumerate(ascending.T):
        inner = column[side : n - side]
        first = side + int((inner[strays:] - inner[:-strays]).argmax())
        below, above = column[: first + 1], column[first + strays :]
        spread = centre_and_spread(below)[1].maximum(centre_and_spread(above)[1])
        width = above[0] - below[-1] - 2 * _MARGIN * spread
        if spread > 0 and width > _NARROWEST * spread:
            start = below[-1] + _MARGIN * spread
            gaps[:, j] = torch.stack([start, width, _UNIT * spread])
    return gaps.to(values.device) if gaps[1].any() else None


def closed(values: Tensor, gaps: Tensor | None) -> Tensor:
    """Return the values (n, f), on a scale that is logarithmic from both ends of each gap."""
    if gaps is None:
        return values
    start, width, unit = gaps
    inside = (values - start).clamp_min(0).minimum(width)
    return values - inside + unit * ((inside / unit).asinh() - ((width - inside) / unit).asinh())
