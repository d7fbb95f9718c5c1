"""Greedy selection of the rows of a table whose column maxima have the largest sum."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ehvi3d.search.stock import Stock

_NUMBERS_PER_CHUNK = 2**19
_FIRST_LOOK = 32
_LOG_GUARANTEE = math.log(1 - 1 / math.e)


def cover(table: Tensor, bar: Tensor, q: int, stock: Stock | None = None) -> Tensor:
    """Choose `q` distinct rows, each of which raises the column maxima most.

    Once no row raises any, the rows that are left cover all columns anew. So each
    place goes to a row that leads among those somewhere.

    Args:
        table: `n x c`, with n at least `q`.
        bar: `c` values that are reached already.
        stock: If given, rows are compared by their gain for what they use of it.
    """
    # Below every entry, by more than rounding.
    lowest = 2 * table.amin(0).clamp_max(0.0) - 1
    is_taken = torch.zeros(len(table), dtype=torch.bool)
    bounds = table.new_full((len(table),), torch.inf)

    def log_gains(rows: Tensor) -> Tensor:
        return (table[rows] - bar).clamp_min_(0.0).sum(1).log()

    chosen: list[int] = []
    for _ in range(q):
        log_prices = 0.0 if stock is None else stock.log_prices()
        row = _best_row(bounds, log_gains, table.shape[1], log_prices)
        if row is None:
            bar = lowest
            bounds.fill_(torch.inf).masked_fill_(is_taken, -torch.inf)
            row = _best_row(bounds, log_gains, table.shape[1], log_prices)
        assert row is not None
        chosen.append(row)
        is_taken[row] = True
        bounds[row] = -torch.inf
        bar = bar.maximum(table[row])
        if stock is not None:
            stock.take(row)
    return torch.tensor(chosen, dtype=torch.long)


def bilevel_cover(
    log_improvements: Tensor, points: Tensor, q: int, covered: Tensor, shortlist: Tensor
) -> Tensor:
    """`greedy_cover` of the rows `shortlist`, unless that could break its guarantee."""

    def log_value(logs: Tensor) -> Tensor:
        return logs.amax(0).maximum(covered).logsumexp(0)

    def value_of(rows: Tensor) -> float:
        return float(log_value(log_improvements[rows]))

    rows = shortlist[
        greedy_cover(log_improvements[shortlist], points[shortlist], q, covered)
    ]
    # No batch is worth more than all rows together.
    if value_of(rows) >= _LOG_GUARANTEE + log_value(log_improvements):
        return rows
    return max(rows, greedy_cover(log_improvements, points, q, covered), key=value_of)


def greedy_cover(
    log_improvements: Tensor, points: Tensor, q: int, covered: Tensor
) -> Tensor:
    """The upper level of AEHVIEGO's Algorithm 4: `cover`, for a table of logs.

    Once no row raises any column, the one farthest from those chosen is taken.

    Args:
        log_improvements: `n x w` logs.
        points: `n x d` positions, for that distance.
        covered: `w` logs that are already reached.
    """
    n, w = log_improvements.shape
    span = points.amax(0) - points.amin(0)
    span = span.where(span > 0, 1.0)
    bounds = log_improvements.new_full((n,), torch.inf)
    clearance = points.new_full((n,), torch.inf)
    num_cleared = 0

    def log_gains(rows: Tensor) -> Tensor:
        return _log_gains(log_improvements[rows], covered)

    chosen: list[int] = []
    for _ in range(q):
        best = _best_row(bounds, log_gains, w)
        if best is None:
            for row in chosen[num_cleared:]:
                distances = ((points - points[row]) / span).norm(dim=1)
                clearance = clearance.minimum(distances)
                clearance[row] = -torch.inf
            num_cleared = len(chosen)
            best = int(clearance.argmax())
        chosen.append(best)
        bounds[best] = -torch.inf
        covered = covered.maximum(log_improvements[best])
    return torch.tensor(chosen, device=points.device)


def _best_row(
    bounds: Tensor,
    log_gains: Callable[[Tensor], Tensor],
    width: int,
    log_prices: Tensor | float = 0.0,
) -> int | None:
    """The row with the largest gain for its price, or `None` if no row gains.

    Gains only shrink as a batch grows. So the logs of the old ones are `bounds`, most
    rows need no second look, and those that get one have their bound updated.
    """

    def merits() -> Tensor:
        return (bounds - log_prices).nan_to_num(-torch.inf, torch.inf, -torch.inf)

    most = min(max(_NUMBERS_PER_CHUNK // width, 1), len(bounds))
    is_stale = merits() > -torch.inf
    size = _FIRST_LOOK
    while is_stale[best := merits().argmax()]:
        top = merits().where(is_stale, -torch.inf).topk(min(size, most)).indices
        rows = top[is_stale[top]]
        bounds[rows] = log_gains(rows)
        is_stale[rows] = False
        size *= 4
    return int(best) if merits()[best] > -torch.inf else None


def _log_gains(logs: Tensor, covered: Tensor) -> Tensor:
    """Per row, log sum (exp(logs) - exp(covered))+, without underflow."""
    excess = logs + torch.log(-torch.expm1(covered - logs))
    return excess.where(logs > covered, -torch.inf).logsumexp(1)
