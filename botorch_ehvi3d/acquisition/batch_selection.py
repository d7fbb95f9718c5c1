"""The bi-level selector (AEHVIEGO, Algorithm 4) on a pool of candidates."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_count
from botorch_ehvi3d.acquisition.direction_scoring import DirectionScorer
from botorch_ehvi3d.acquisition.directional import DirectionalAcquisition
from botorch_ehvi3d.geometry.fronts import split_fronts
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.search.greedy import bilevel_cover, greedy_cover

# Candidates at least this likely to be feasible are ranked as equally safe.
_SAFE = math.log(0.99)
# One score is held per candidate and direction, so a large pool gets fewer directions.
_MAX_SCORES, _MIN_DIRECTIONS = 2**24, 256


def select_batch(
    acqf: DirectionalAcquisition,
    candidates: ArrayLike,
    q: int,
    *,
    X_avoid: ArrayLike | None = None,
) -> Tensor:
    """Choose `q` distinct candidates with a high joint value.

    The lower level shortlists the best fronts of the predicted means (and, under
    constraints, of the probability of feasibility) until they hold `q` candidates.
    The upper level adds, one at a time, the one that raises the batch's value most.
    If that batch may be worth less than 1 - 1/e of the best one in the whole pool, the
    whole pool is searched too, so that this share is always reached. Repeated rows
    count once, and pending points are never chosen.

    Args:
        acqf: A `qLogPolarEHVI`, `qAEHVI` or `qLogAEHVI`.
        candidates: `n x d` points.
        q: The size of the batch.
        X_avoid: `k x d` points not to choose, such as those already measured.

    Returns:
        `q` row indices, in the order of choice.

    Example:
        >>> acqf = qLogPolarEHVI(model, [0, 0], Y=train_Y)
        >>> batch = pool[select_batch(acqf, pool, 5, X_avoid=train_X)]
    """
    if not isinstance(acqf, DirectionalAcquisition):
        raise TypeError(
            f"`acqf` is a {type(acqf).__name__}. Pass a `qLogPolarEHVI`, `qAEHVI` or "
            "`qLogAEHVI`, or use BoTorch's `optimize_acqf_discrete`."
        )
    q, scorer = as_count(q, "q"), acqf.current_scorer()
    if scorer.belief.num_batch_dims:
        raise ValueError(
            "`acqf` has a batched model, which has no single best batch. Select for "
            "each model separately."
        )
    pool = acqf.as_points(candidates, "candidates")
    avoid = None if X_avoid is None else acqf.as_points(X_avoid, "X_avoid")
    scorer = scorer.thinned(max(_MAX_SCORES // max(len(pool), 1), _MIN_DIRECTIONS))
    return bilevel_select(scorer, pool, q, guarantee=True, avoid=avoid)


@torch.no_grad()
def bilevel_select(
    scorer: DirectionScorer,
    pool: Tensor,
    q: int,
    *,
    guarantee: bool,
    avoid: Tensor | None = None,
) -> Tensor:
    """`select_batch`; without the `guarantee`, it never leaves the shortlist."""
    taken = [X.to(pool) for X in (scorer.X_pending, avoid) if X is not None and len(X)]
    rows = distinct_rows(pool, torch.cat([pool[:0], *taken]))
    if len(rows) < q:
        raise ValueError(
            f"`q` is {q} but `candidates` has only {len(rows)} distinct rows that are "
            "not pending or in `X_avoid`. Lower `q` or add candidates."
        )

    def merit(X: Tensor) -> Tensor:
        mean, _, log_feasibility = scorer.predict(X)
        if log_feasibility is not None:
            safety = log_feasibility.clamp(torch.finfo(mean.dtype).min, _SAFE)
            mean = torch.cat([mean, safety.unsqueeze(-1)], -1)
        return mean.flatten(1, -2).mean(1)

    size = max(scorer.batches_per_chunk(1), 1)
    shortlist = torch.cat(split_fronts(_by_chunks(merit, pool, rows, size), q))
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
