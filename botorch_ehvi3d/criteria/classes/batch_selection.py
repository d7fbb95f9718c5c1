"""Chooses a batch from a pool of candidates."""

from torch import Tensor

from botorch_ehvi3d._devices import cpu_by_default
from botorch_ehvi3d._inputs import ArrayLike, as_count
from botorch_ehvi3d.criteria.bilevel import bilevel_select
from botorch_ehvi3d.criteria.classes.directional import DirectionalAcquisition

# One score is held per candidate and direction, so a large pool gets fewer directions.
_MAX_SCORES, _MIN_DIRECTIONS = 2**24, 256


@cpu_by_default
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
    q = as_count(q, "q")
    pool = acqf.as_points(candidates, "candidates")
    scorer = acqf.current_scorer(pool)
    if scorer.belief.num_batch_dims:
        raise ValueError(
            "`acqf` has a batched model, which has no single best batch. Select for "
            "each model separately."
        )
    avoid = None if X_avoid is None else acqf.as_points(X_avoid, "X_avoid")
    scorer = scorer.thinned(max(_MAX_SCORES // max(len(pool), 1), _MIN_DIRECTIONS))
    return bilevel_select(scorer, pool, q, guarantee=True, avoid=avoid)
