"""Runs a criterion over many candidates, and over an ensemble's members."""

import math
from typing import Protocol

import torch
from torch import Tensor

from botorch_ehvi3d.integrals.normal import safe_logsumexp
from botorch_ehvi3d.posterior.tracking import Belief


class Scorer(Protocol):
    """A criterion for one posterior, front and set of pending points."""

    belief: Belief

    def __call__(self, X: Tensor) -> Tensor:
        """The values of `... x q x d` candidates, one per ensemble member."""

    def batches_per_chunk(self, q: int) -> int:
        """How many to score at once. This bounds memory when no gradient is taken."""


class Rescaled:
    """A log criterion in another unit, with the log of a gain that is known added."""

    def __init__(
        self, inner: Scorer, log_unit: float, log_known: Tensor | None
    ) -> None:
        self.inner, self.belief = inner, inner.belief
        self._log_unit, self._log_known = log_unit, log_known

    def batches_per_chunk(self, q: int) -> int:
        return self.inner.batches_per_chunk(q)

    def __call__(self, X: Tensor) -> Tensor:
        logs = self.inner(X)
        if self._log_known is not None:
            both = torch.broadcast_tensors(logs, self._log_known.to(logs))
            logs = safe_logsumexp(torch.stack(both), 0)
        return logs + self._log_unit if self._log_unit else logs

    def rough(self) -> "Rescaled":
        inner = getattr(self.inner, "rough", lambda: self.inner)()
        return Rescaled(inner, 0.0, None)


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
        return safe_logsumexp(values, -1) - math.log(values.shape[-1])
    return values.mean(-1)
