"""The support of a prior: what it declares, checked and completed by its own draws.

Throughout, `draws` is (n, size) in float64, and `side` is −1 for a lower bound and +1 for an upper.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.priors.factors import Factor
from sbi_sabc.priors.space import LOG_MARGIN, Block
from sbi_sabc.priors.steps import StepFinder

_TEST_ROWS = 6  # draws in which one column is varied while the others are held
_CELLS = 32  # of a quadrature
_UNDRAWN_MASS = 0.03  # no 2,000 draws miss so much by chance
_EDGE_DRAWS = 100_000
_DECADES = 1e4  # the ratio of large draws to small ones, beyond which logarithms serve better


def find_blocks(factor: Factor, draws: Tensor) -> list[Block]:
    """Return the blocks of the factor's support, whoever wrote its class."""
    declared = factor.blocks() or [Block("real", 1, [-math.inf], [math.inf])] * factor.size
    steps, found, column = StepFinder(factor, draws), [], 0
    for block in declared:
        if block.kind == "real":
            block = steps.block(column) or _scalar_block(factor, draws, column, block)
        found.append(block)
        column += block.size
    return found


def _scalar_block(factor: Factor, draws: Tensor, column: int, declared: Block) -> Block:
    """Return the block of a column that is declared real, or not declared at all."""
    values, low, high = draws[:, column], declared.low[0], declared.high[0]
    # Large floats are all whole numbers, which says nothing.
    if ((values == values.round()) & (values.abs() < 2**16)).all():
        return Block("integer", 1, [low if math.isinf(low) else math.ceil(low)], [high + 1])
    if spans_decades(values):
        return _logarithmic_block(factor, draws, column)
    if math.isinf(low) and math.isinf(high) and _is_angle(factor, draws, column):
        for start in (-math.pi, 0.0):
            if start - 1e-6 <= values.min() and values.max() <= start + math.tau + 1e-6:
                return Block("real", 1, [start], [start + math.tau])
    if math.isinf(low):
        low = _end_of_density(factor.log_prob, draws, column, -1)
    if math.isinf(high):
        high = _end_of_density(factor.log_prob, draws, column, 1)
    low = _bound_within_draws(factor, draws, column, -1, low)
    high = _bound_within_draws(factor, draws, column, 1, high)
    return Block("real", 1, [low], [high])


def spans_decades(values: Tensor) -> bool:
    """Return whether the values are positive, and the small ones vanish beside the large."""
    low, high = values.quantile(values.new_tensor([0.02, 0.98]))
    return bool(values.min() > 0 and high > _DECADES * low)


def _is_angle(factor: Factor, draws: Tensor, column: int) -> bool:
    """Return whether the density repeats every 2π along this column, and is not flat."""
    rows = draws[:_TEST_ROWS].repeat(3, 1, 1)
    rows[..., column] += rows.new_tensor([[0.0], [math.tau], [2.0]])
    here, one_turn_on, elsewhere = factor.log_prob(rows.flatten(0, 1)).view(3, -1)
    contrast = (elsewhere - here).abs().max()
    repeats = (one_turn_on - here).abs().max() < 1e-3 * contrast
    return bool(contrast.isfinite() and repeats)


def _logarithmic_block(factor: Factor, draws: Tensor, column: int) -> Block:
    """Return a block with bounds on the logarithm. Where the dtype gives out is not a bound."""
    is_own = torch.arange(draws.shape[1], device="cpu") == column

    def log_prob(rows: Tensor) -> Tensor:
        return factor.log_prob(rows.exp().where(is_own, rows))

    logs = draws.log().where(is_own, draws)
    low, high = (_end_of_density(log_prob, logs, column, side) for side in (-1, 1))
    limit = math.log(torch.finfo(factor.dtype).max) - 5
    low = low if low > -limit else -math.inf
    high = high if high < limit else math.inf
    return Block("logarithmic", 1, [low + LOG_MARGIN], [high - LOG_MARGIN])


def _end_of_density(
    log_prob: Callable[[Tensor], Tensor], draws: Tensor, column: int, side: int
) -> float:
    """Return where the density ends, by bisection.

    That is infinity if it does not end near the draws, or if its end depends on the other columns.
    """
    values, rows = side * draws[:, column], draws[:_TEST_ROWS].clone()

    def is_possible(at: Tensor) -> Tensor:
        rows[:, column] = side * at
        return log_prob(rows).isfinite()

    reach = values.max() - values.min()
    inside, outside = values.max().repeat(_TEST_ROWS), (values.max() + reach).repeat(_TEST_ROWS)
    if is_possible(outside).any() or not is_possible(inside).all():
        return side * math.inf
    for _ in range(50):
        middle = (inside + outside) / 2
        is_inside = is_possible(middle)
        inside, outside = middle.where(is_inside, inside), outside.where(is_inside, middle)
    rows_agree = inside.max() - inside.min() < 1e-6 * reach
    return side * (float(inside.min()) if rows_agree else math.inf)


def _bound_within_draws(
    factor: Factor, draws: Tensor, column: int, side: int, bound: float
) -> float:
    """Return `bound`, or the end of the draws if the density has mass beyond them.

    Raises:
        ValueError: If the prior draws beyond its own bound.
    """
    values = (side * draws[:, column]).sort().values
    last, reach = float(values[-1]), float(values[-1] - values[0])
    room, rounding = side * bound - last, 1e-5 * reach + 1e-6 * abs(last)
    if room < -rounding:
        raise ValueError(
            f"The prior draws {side * last:g}, but its support ends at {bound:g}. Mend its "
            "`sample` or its `support`."
        )
    # For a thousand normal parameters, the integrals below would take many seconds.
    if room <= rounding or reach <= 10 * rounding or factor.is_textbook:
        return bound
    within = values[torch.linspace(0, len(values) - 1, _CELLS + 1, device="cpu").long()]
    beyond = last + min(reach, room) * torch.linspace(0, 1, _CELLS + 1, device="cpu").double()
    drawn, undrawn = (_log_mass(factor, draws, column, side * ends) for ends in (within, beyond))
    if not (undrawn - drawn).median() > math.log(_UNDRAWN_MASS):
        return bound
    extremes = (side * factor.sample(_EDGE_DRAWS)[:, column].cpu().double()).topk(20).values
    return side * _roundest(float(extremes[0]), float(2 * extremes[0] - extremes[-1]))


def _log_mass(factor: Factor, draws: Tensor, column: int, ends: Tensor) -> Tensor:
    """Return, for each test row, the log integral along a column over cells with these `ends`."""
    rows = draws[:_TEST_ROWS, None].repeat(1, _CELLS, 1)
    rows[..., column] = (ends[1:] + ends[:-1]) / 2
    log_prob = factor.log_prob(rows.flatten(0, 1)).view(_TEST_ROWS, _CELLS)
    return (log_prob + ends.diff().abs().log()).logsumexp(1)


def _roundest(low: float, high: float) -> float:
    """Return the number in this range that a person would most likely have written."""
    units = [math.pi / 2, *(10.0**power for power in range(9, -13, -1))]
    multiples = (math.ceil(low / unit) * unit for unit in units)
    return next((value for value in multiples if value <= high), high)
