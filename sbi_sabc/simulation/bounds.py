"""Finding the support of a prior that does not declare all of it."""

import math

from torch import Tensor

from sbi_sabc.simulation.factors import Factor
from sbi_sabc.simulation.space import Block

_BASES = 6  # draws that must agree on a bound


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
        elif block.kind == "real":
            low = low if math.isfinite(low) else _edge(factor, draws, column, -1)
            high = high if math.isfinite(high) else _edge(factor, draws, column, 1)
            block = Block("real", 1, [low], [high])
        found.append(block)
    return found


def _edge(factor: Factor, draws: Tensor, column: int, side: int) -> float:
    """Where the density ends on this side, if that is at one value whatever the other columns."""
    values, rows = side * draws[:, column], draws[:_BASES].clone()

    def alive(at: Tensor) -> Tensor:
        rows[:, column] = side * at
        return factor.log_prob(rows).isfinite()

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
