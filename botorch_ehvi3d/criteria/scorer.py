"""Runs a criterion over many candidates, and over an ensemble's members."""

from typing import Protocol

from torch import Tensor

from botorch_ehvi3d.compiling.kernels import is_compiling_on
from botorch_ehvi3d.integrals.gradients import WithSlopes
from botorch_ehvi3d.integrals.normal import log_mean_exp
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

# Numbers in the largest tensor of one chunk.
CHUNK_SIZE = 2**22


class Scorer(Protocol):
    """A criterion for one posterior, front and set of pending points."""

    belief: Belief

    def __call__(self, X: Tensor) -> Tensor:
        """The values of `... x q x d` candidates, one per ensemble member."""

    def batches_per_chunk(self, q: int) -> int:
        """How many to score at once. This bounds memory when no gradient is taken."""


def count_batches(belief: Belief, q: int, size: int, num_values: int) -> int:
    """How many batches of `q` fit in a chunk, if each needs `size` numbers.

    `model.posterior` also builds the covariance of a batch's `num_values` outputs.
    """
    if not belief.is_fast:
        size = max(size, num_values**2)
    return min(POINTS_PER_CHUNK // q, CHUNK_SIZE // size)


def rough_form(scorer: Scorer) -> Scorer:
    """A cheaper scorer that only ranks single points, if `scorer` has one."""
    return scorer.rough() if hasattr(scorer, "rough") else scorer


def array_form(scorer: Scorer) -> WithSlopes | None:
    """Its values and slopes at single points without autograd, if it has that form."""
    if hasattr(scorer, "array_form") and is_compiling_on():
        return scorer.array_form()
    return None


def score_batches(scorer: Scorer, X: Tensor, *, log: bool) -> Tensor:
    """One value for each of the `... x q x d` batches; `log` says what they are."""
    # Trailing batch dimensions belong to a batched model and stay together.
    split = max(X.ndim - 2 - scorer.belief.num_batch_dims, 0)
    room = scorer.batches_per_chunk(X.shape[-2])
    per_chunk = max(room // X.shape[split:-2].numel(), 1)
    if X.shape[:split].numel() <= per_chunk:
        return _score(scorer, X, log)
    flat = X.flatten(end_dim=split - 1)
    values = None
    for i in range(0, len(flat), per_chunk):
        part = _score(scorer, flat[i : i + per_chunk], log)
        if values is None:
            values = part.new_empty((len(flat), *part.shape[1:]))
        values[i : i + per_chunk] = part
    assert values is not None
    return values.unflatten(0, X.shape[:split])


def _score(scorer: Scorer, X: Tensor, log: bool) -> Tensor:
    values = scorer(X)
    if not scorer.belief.is_ensemble:
        return values
    if log:
        return log_mean_exp(values, -1)
    return values.mean(-1)
