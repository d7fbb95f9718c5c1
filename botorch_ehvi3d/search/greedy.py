"""Greedy batch selection (AEHVIEGO, Algorithm 4) on a table of improvements."""

import math

import torch
from torch import Tensor

_NUMBERS_PER_CHUNK = 2**19
_FIRST_LOOK = 128
_LOG_GUARANTEE = math.log(1 - 1 / math.e)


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
    """Choose `q` distinct rows, greedily maximising the sum of column maxima.

    Once no row raises any column, the one farthest from those chosen is taken.

    Args:
        log_improvements: `n x w` logs.
        points: `n x d` positions, for that distance.
        covered: `w` logs that are already reached.
    """
    n, w = log_improvements.shape
    chunk = max(_NUMBERS_PER_CHUNK // w, 1)
    span = points.amax(0) - points.amin(0)
    span = span.where(span > 0, 1.0)
    # Gains only shrink, so an old one is a bound, and most rows need no second look.
    bounds = torch.cat([rows.logsumexp(1) for rows in log_improvements.split(chunk)])
    clearance, num_cleared = points.new_full((n,), torch.inf), 0
    chosen: list[Tensor] = []
    for _ in range(q):
        is_stale, size = bounds > -torch.inf, _FIRST_LOOK
        while is_stale[best := bounds.argmax()]:
            top = bounds.where(is_stale, -torch.inf).topk(min(size, chunk, n)).indices
            rows, size = top[is_stale[top]], 4 * size
            bounds[rows], is_stale[rows] = (
                _log_gains(log_improvements[rows], covered),
                False,
            )
        if bounds[best] == -torch.inf:
            for row in chosen[num_cleared:]:
                clearance = clearance.minimum(
                    ((points - points[row]) / span).norm(dim=1)
                )
                clearance[row] = -torch.inf
            best, num_cleared = clearance.argmax(), len(chosen)
        chosen.append(best)
        covered, bounds[best] = covered.maximum(log_improvements[best]), -torch.inf
    return torch.stack(chosen)


def _log_gains(logs: Tensor, covered: Tensor) -> Tensor:
    """Per row, log sum (exp(logs) - exp(covered))+, without underflow."""
    excess = logs + torch.log(-torch.expm1(covered - logs))
    return excess.where(logs > covered, -torch.inf).logsumexp(1)
