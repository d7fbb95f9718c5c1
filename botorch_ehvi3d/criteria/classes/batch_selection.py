"""Chooses a batch from a pool of candidates."""

import torch
from torch import Tensor

from botorch_ehvi3d._devices import cpu_by_default
from botorch_ehvi3d._inputs import ArrayLike, as_count
from botorch_ehvi3d.criteria.bilevel import bilevel_select
from botorch_ehvi3d.criteria.classes.directional import qAEHVI, qLogAEHVI
from botorch_ehvi3d.criteria.classes.scored import ScoredAcquisition
from botorch_ehvi3d.criteria.cover import shortlist, shortlist_size
from botorch_ehvi3d.criteria.direction_scoring import DirectionScorer
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.search.greedy import cover


@cpu_by_default
@torch.no_grad()
def select_batch(
    acqf: ScoredAcquisition,
    candidates: ArrayLike,
    q: int,
    *,
    X_avoid: ArrayLike | None = None,
) -> Tensor:
    """Choose `q` distinct candidates with a high joint value, however large `q` is.

    The first is the best one by `acqf`. Each further one adds most to the batch's joint
    EHVI, on up to 256 draws of the posterior at a shortlist of the candidates. Once
    none adds any, those that are left are chosen as if there were no front yet. The
    time is linear in the candidates and in the pending points.

    `qAEHVI` and `qLogAEHVI` are served by their paper's bi-level selector instead. It
    shortlists the best fronts of the predicted means, and adds the candidate that
    raises their value most. If that batch may be worth less than 1 - 1/e of the best
    one, the whole pool is searched too.

    Args:
        acqf: Any of our criteria but PoI and TEHVI.
        candidates: `n x d` points. Repeated rows count once.
        q: The size of the batch.
        X_avoid: `k x d` points not to choose, such as those already measured. Pending
            points are never chosen.

    Returns:
        `q` row indices, in the order of choice.

    Example:
        >>> acqf = LogEHVI(model, [0, 0], Y=train_Y)
        >>> plate = pool[select_batch(acqf, pool, 96, X_avoid=train_X)]
    """
    if not isinstance(acqf, ScoredAcquisition):
        raise _wrong_criterion(acqf)
    q = as_count(q, "q")
    pool = acqf.as_points(candidates, "candidates")
    pending = pool[:0] if acqf.X_pending is None else acqf.X_pending.to(pool)
    avoid = pool[:0] if X_avoid is None else acqf.as_points(X_avoid, "X_avoid")
    rows = distinct_rows(pool, torch.cat([pending.flatten(end_dim=-2), avoid]))
    if len(rows) < q:
        raise ValueError(
            f"`q` is {q} but `candidates` has only {len(rows)} distinct rows that are "
            "not pending or in `X_avoid`. Lower `q` or add candidates."
        )
    builder = acqf.current_builder(pool)
    if not builder.criterion.is_plain_ehvi:
        raise _wrong_criterion(acqf)
    if builder.belief.num_batch_dims or pending.ndim > 2:
        raise ValueError(
            "`acqf` has a batched model or batches of `X_pending`, and so no single "
            "best batch. Select for each separately."
        )
    if isinstance(acqf, qAEHVI | qLogAEHVI):
        scorer = acqf.current_scorer(pool)
        return rows[bilevel_select(scorer, pool[rows], q, guarantee=True)]
    return rows[_by_cover(acqf, pool[rows], pending, q)]


def _by_cover(acqf: ScoredAcquisition, pool: Tensor, pending: Tensor, q: int) -> Tensor:
    rows = shortlist(acqf(pool.unsqueeze(1)), shortlist_size(q))
    best = rows[:1]
    rest = rows[1:]
    if q == 1:
        return best
    scorer = acqf.current_scorer()
    rays = scorer.rays if isinstance(scorer, DirectionScorer) else None
    pending = torch.cat([pool[best], pending])
    table, bar = acqf.current_builder().by_cover(pool[rest], pending, rays)
    return torch.cat([best, rest[cover(table, bar, q - 1).to(rest.device)]])


def _wrong_criterion(acqf: object) -> TypeError:
    return TypeError(
        f"`acqf` is a {type(acqf).__name__}. Pass one of our criteria other than "
        "PoI and TEHVI, such as `LogEHVI` or `qLogNEHVI`, or use BoTorch's "
        "`optimize_acqf_discrete`."
    )
