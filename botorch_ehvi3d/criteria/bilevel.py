"""The bi-level selector (AEHVIEGO, Algorithm 4) on a pool of candidates."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.geometry.fronts import split_fronts
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK
from botorch_ehvi3d.search.greedy import bilevel_cover, greedy_cover

# Candidates at least this likely to be feasible are ranked as equally safe.
_SAFE = math.log(0.99)


@torch.no_grad()
def bilevel_select(
    scorer: DirectionScorer, pool: Tensor, q: int, *, guarantee: bool
) -> Tensor:
    """`q` rows of the distinct points `pool`.

    Without the `guarantee` of 1 - 1/e, they all come from the lower level's shortlist.
    """
    rows = torch.arange(len(pool), device=pool.device)

    def merit(X: Tensor) -> Tensor:
        mean, log_feasibility = scorer.gains.merits(X)
        if log_feasibility is not None:
            safety = log_feasibility.clamp(torch.finfo(mean.dtype).min, _SAFE)
            mean = torch.cat([mean, safety.unsqueeze(-1)], -1)
        return mean.flatten(1, -2).mean(1)

    size = max(scorer.batches_per_chunk(1), 1)
    shortlist = torch.cat(
        split_fronts(_by_chunks(merit, pool, rows, POINTS_PER_CHUNK), q)
    )
    if not guarantee:
        rows = rows[shortlist]
    # Each member of an ensemble brings its own set of columns.
    logs = _by_chunks(lambda X: scorer.log_improvements(X).flatten(1), pool, rows, size)
    covered = logs.new_full(logs.shape[1:], -math.inf)
    if scorer.pending_logs is not None:
        covered = scorer.pending_logs.flatten()
    if not guarantee:
        return rows[greedy_cover(logs, pool[rows], q, covered)]
    return rows[bilevel_cover(logs, pool[rows], q, covered, shortlist)]


def _by_chunks(
    score: Callable[[Tensor], Tensor], pool: Tensor, rows: Tensor, size: int
) -> Tensor:
    """`score` maps `c x 1 x d` to `c x k`; the result is never held twice."""
    first = score(pool[rows[:size]].unsqueeze(1))
    scores = first.new_empty(len(rows), first.shape[1])
    scores[:size] = first
    for i in range(size, len(rows), size):
        scores[i : i + size] = score(pool[rows[i : i + size]].unsqueeze(1))
    return scores
