"""The upper level of the bi-level selector (AEHVIEGO, Algorithm 4)."""

import torch
from torch import Tensor

_NUMBERS_PER_CHUNK = 2**19


def greedy_cover(
    log_improvements: Tensor, points: Tensor, q: int, covered: Tensor | None = None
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
    if covered is None:
        covered = log_improvements.new_full((w,), -torch.inf)
    span = points.amax(0) - points.amin(0)
    span = span.where(span > 0, 1.0)
    clearance = points.new_full((n,), torch.inf)
    gains = log_improvements.new_full((n,), torch.inf)
    chosen = []
    for _ in range(q):
        # Gains only shrink, so a row whose gain has vanished needs no second look.
        for rows in (gains > -torch.inf).nonzero().flatten().split(chunk):
            gains[rows] = _log_gains(log_improvements[rows], covered)
        best = gains.argmax() if gains.max() > -torch.inf else clearance.argmax()
        chosen.append(best)
        covered = covered.maximum(log_improvements[best])
        distances = [
            ((x - points[best]) / span).norm(dim=1) for x in points.split(chunk)
        ]
        clearance = clearance.minimum(torch.cat(distances))
        gains[best] = clearance[best] = -torch.inf
    return torch.stack(chosen)


def _log_gains(logs: Tensor, covered: Tensor) -> Tensor:
    """Per row, log sum (exp(logs) - exp(covered))+, without underflow."""
    excess = logs + torch.log(-torch.expm1(covered - logs))
    return excess.where(logs > covered, -torch.inf).logsumexp(1)
