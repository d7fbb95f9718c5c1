"""The bi-level selector (AEHVIEGO, Algorithm 4) on a pool of candidates."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_count
from botorch_ehvi3d.acquisition.approximate import qAEHVI
from botorch_ehvi3d.geometry.fronts import split_fronts
from botorch_ehvi3d.search.greedy import bilevel_cover, greedy_cover

# Candidates at least this likely to be feasible are ranked as equally safe.
_SAFE = math.log(0.99)


def select_batch(acqf: qAEHVI, candidates: ArrayLike, q: int) -> Tensor:
    """Choose `q` distinct candidates with a high joint `qAEHVI`.

    The lower level shortlists the best fronts of the predicted means (and, under
    constraints, of the probability of feasibility) until they hold `q` candidates.
    The upper level adds, one at a time, the one that raises the batch's value most.
    If that batch may be worth less than 1 - 1/e of the best one in the whole pool, the
    whole pool is searched too, so that this share is always reached. Repeated rows
    count once, and pending points are never chosen.

    Args:
        acqf: A `qAEHVI` or `qLogAEHVI`.
        candidates: `n x d` points.
        q: The size of the batch.

    Returns:
        `q` row indices, in the order of choice.

    Example:
        >>> batch = pool[select_batch(qLogAEHVI(model, [0, 0], Y=train_Y), pool, 5)]
    """
    return bilevel_select(acqf, candidates, q, guarantee=True)


@torch.no_grad()
def bilevel_select(
    acqf: qAEHVI, candidates: ArrayLike, q: int, *, guarantee: bool
) -> Tensor:
    """`select_batch`; without the `guarantee`, it never leaves the shortlist."""
    if not isinstance(acqf, qAEHVI):
        raise TypeError(
            f"`acqf` is a {type(acqf).__name__}. Pass a `qAEHVI` or `qLogAEHVI`, or "
            "use BoTorch's `optimize_acqf_discrete`."
        )
    q = as_count(q, "q")
    acqf._refresh()
    if acqf._num_model_batch_dims:
        raise ValueError(
            "`acqf` has a batched model, which has no single best batch. Select for "
            "each model separately."
        )
    pool = acqf._as_points(candidates, "candidates")
    rows = _distinct_rows(pool, acqf.X_pending)
    if len(rows) < q:
        raise ValueError(
            f"`q` is {q} but `candidates` has only {len(rows)} distinct rows that are "
            "not pending. Lower `q` or add candidates."
        )

    def merit(X: Tensor) -> Tensor:
        mean, _, log_feasibility = acqf._predict(X)
        if log_feasibility is not None:
            safety = log_feasibility.clamp(torch.finfo(mean.dtype).min, _SAFE)
            mean = torch.cat([mean, safety.unsqueeze(-1)], -1)
        return mean.flatten(1, -2).mean(1)

    size = max(acqf._points_per_chunk(), 1)
    shortlist = torch.cat(split_fronts(_by_chunks(merit, pool, rows, size), q))
    if not guarantee:
        rows = rows[shortlist]
    # Each member of an ensemble brings its own set of columns.
    logs = _by_chunks(lambda X: acqf._log_improvements(X).flatten(1), pool, rows, size)
    covered = logs.new_full(logs.shape[1:], -math.inf)
    if acqf._pending_logs is not None:
        covered = acqf._pending_logs.flatten()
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


def _distinct_rows(pool: Tensor, pending: Tensor | None) -> Tensor:
    """The first occurrence of each row of `pool` that is not in `pending`."""
    pending = pool[:0] if pending is None else pending.to(pool)
    # Rows are compared as bytes, for which adding 0 makes -0.0 equal to 0.0.
    table = torch.cat([pending, pool]).add_(0.0).cpu().contiguous().numpy()
    keys = table.view(np.dtype((np.void, table.shape[1] * table.itemsize))).ravel()
    first = np.sort(np.unique(keys, return_index=True)[1]) - len(pending)
    return torch.from_numpy(first[first >= 0]).to(pool.device)
