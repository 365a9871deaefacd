"""Finding the support of a prior that does not declare it, or declares it wrongly."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.priors.factors import Factor
from sbi_sabc.priors.space import LOG_MARGIN, Block

_BASES = 6  # draws that must agree on a bound
_CELLS = 32  # of a quadrature
_UNDRAWN_MASS = 0.03  # no 2,000 draws miss so much by chance
_EDGE_DRAWS = 100_000
_DECADES = 1e4  # the ratio of large draws to small ones, beyond which logarithms serve better


def find_blocks(factor: Factor, draws: Tensor) -> list[Block]:
    """The factor's blocks: as declared, completed by what its `draws` (n, size) show."""
    blocks = factor.blocks() or [Block("real", 1, [-math.inf], [math.inf])] * factor.size
    if any(block.size > 1 for block in blocks):
        return blocks
    # Large floats are all whole numbers, which says nothing.
    whole = ((draws == draws.round()) & (draws.abs() < 2**16)).all(0).tolist()
    found = []
    for column, block in enumerate(blocks):
        low, high = block.low[0], block.high[0]
        if block.kind == "real" and whole[column]:
            block = Block("integer", 1, [low if math.isinf(low) else math.ceil(low)], [high + 1])
        elif block.kind == "real" and spans_decades(draws[:, column]):
            block = _logarithmic(factor, draws, column)
        elif block.kind == "real":
            low = low if math.isfinite(low) else _edge(factor.log_prob, draws, column, -1)
            high = high if math.isfinite(high) else _edge(factor.log_prob, draws, column, 1)
            if not factor.is_standard:
                low, high = (
                    _checked(factor, draws, column, *end) for end in ((-1, low), (1, high))
                )
            block = Block("real", 1, [low], [high])
        found.append(block)
    return found


def spans_decades(values: Tensor) -> bool:
    """Whether most of these positive values would round to one number beside the largest."""
    low, high = values.quantile(values.new_tensor([0.02, 0.98]))
    return bool(values.min() > 0 and high > _DECADES * low)


def _logarithmic(factor: Factor, draws: Tensor, column: int) -> Block:
    """An end that is only where the dtype gives out counts as none."""
    is_own = torch.arange(draws.shape[1], device="cpu") == column
    logs, largest = draws.log().where(is_own, draws), math.log(torch.finfo(factor.dtype).max)
    low, high = (
        _edge(lambda rows: factor.log_prob(rows.exp().where(is_own, rows)), logs, column, side)
        for side in (-1, 1)
    )
    low, high = low if low > 5 - largest else -math.inf, high if high < largest - 5 else math.inf
    return Block("logarithmic", 1, [low + LOG_MARGIN], [high - LOG_MARGIN])


def _edge(log_prob: Callable[[Tensor], Tensor], draws: Tensor, column: int, side: int) -> float:
    """Where the density ends on this side, if that is at one value whatever the other columns."""
    values, rows = side * draws[:, column], draws[:_BASES].clone()

    def alive(at: Tensor) -> Tensor:
        rows[:, column] = side * at
        return log_prob(rows).isfinite()

    reach = values.max() - values.min()
    inside, outside = values.max().repeat(_BASES), (values.max() + reach).repeat(_BASES)
    if alive(outside).any() or not alive(inside).all():
        return side * math.inf
    for _ in range(50):
        middle = (inside + outside) / 2
        lives = alive(middle)
        inside, outside = middle.where(lives, inside), outside.where(lives, middle)
    agree = inside.max() - inside.min() < 1e-6 * reach
    return side * (float(inside.min()) if agree else math.inf)


def _checked(factor: Factor, draws: Tensor, column: int, side: int, bound: float) -> float:
    """The bound; or where the draws end if the density goes on beyond, as a circle's does."""
    values = (side * draws[:, column]).sort().values
    last, reach = float(values[-1]), float(values[-1] - values[0])
    if last > side * bound + 1e-5 * reach + 1e-6 * abs(last):
        raise ValueError(
            f"The prior draws {side * last:g}, but its support ends at {bound:g}. Mend its "
            "`sample` or its `support`."
        )
    within = values[torch.linspace(0, len(values) - 1, _CELLS + 1, device="cpu").long()]
    beyond = torch.linspace(0, 1, _CELLS + 1, dtype=values.dtype, device="cpu")
    beyond = last + beyond * max(0, min(reach, side * bound - last))
    masses = [_log_mass(factor, draws[:_BASES], column, side * ends) for ends in (within, beyond)]
    if not (masses[1] - masses[0]).median() > math.log(_UNDRAWN_MASS):
        return bound
    extremes = (side * factor.sample(_EDGE_DRAWS)[:, column].cpu().double()).topk(20).values
    return side * _roundest(float(extremes[0]), float(2 * extremes[0] - extremes[-1]))


def _log_mass(factor: Factor, bases: Tensor, column: int, ends: Tensor) -> Tensor:
    """For each of the `bases`, the integral along one column over the cells between the `ends`."""
    rows = bases[:, None].repeat(1, _CELLS, 1)
    rows[..., column] = (ends[1:] + ends[:-1]) / 2
    log_prob = factor.log_prob(rows.flatten(0, 1)).view(len(bases), _CELLS)
    return (log_prob + ends.diff().abs().log()).logsumexp(1)


def _roundest(low: float, high: float) -> float:
    """The number in this range that a person would most likely have written."""
    units = [math.pi / 2, *(10.0**power for power in range(9, -13, -1))]
    multiples = (math.ceil(low / unit) * unit for unit in units)
    return next((value for value in multiples if value <= high), high)
