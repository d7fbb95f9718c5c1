"""Scorers that are made of others."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.criteria.criterion import Front
from botorch_ehvi3d.criteria.scorer import Scorer, array_form, rough_form
from botorch_ehvi3d.integrals.gradients import WithSlopes
from botorch_ehvi3d.integrals.normal import log_mean_exp, safe_logsumexp


class Rescaled:
    """Adds any `extra` value to a scorer's, and multiplies by a `unit`."""

    def __init__(
        self, inner: Scorer, unit: float, extra: Tensor | None, log: bool
    ) -> None:
        """With `log`, the values and `extra` are logs."""
        self.belief = inner.belief
        self._inner = inner
        self._unit = unit
        self._extra = extra
        self._log = log

    def batches_per_chunk(self, q: int) -> int:
        return self._inner.batches_per_chunk(q)

    def __call__(self, X: Tensor) -> Tensor:
        values = self._inner(X)
        if self._extra is not None:
            both = torch.stack(torch.broadcast_tensors(values, self._extra.to(values)))
            values = safe_logsumexp(both, 0) if self._log else both.sum(0)
        return values + math.log(self._unit) if self._log else values * self._unit

    def rough(self) -> Scorer:
        return rough_form(self._inner)

    def array_form(self) -> WithSlopes | None:
        inner = array_form(self._inner)
        if inner is None or self._extra is not None:
            return None

        def rescaled(X: NDArray) -> tuple[NDArray, NDArray]:
            values, slopes = inner(X)
            if self._log:
                return values + math.log(self._unit), slopes
            return values * self._unit, slopes * self._unit

        return rescaled


class WithPending:
    """Appends the `p x d` pending points to every batch, as BoTorch does."""

    def __init__(self, inner: Scorer, pending: Tensor) -> None:
        self.belief = inner.belief
        self._inner = inner
        self._pending = pending

    def batches_per_chunk(self, q: int) -> int:
        return self._inner.batches_per_chunk(q + len(self._pending))

    def __call__(self, X: Tensor) -> Tensor:
        pending = self._pending.to(X).expand(*X.shape[:-2], -1, -1)
        return self._inner(torch.cat([X, pending], -2))


class ByMember:
    """One scorer for each member of a batch of fronts, or of pending points.

    That batch lines up with the last batch dimensions of the candidates, as a batched
    model's does.
    """

    def __init__(
        self,
        build: Callable[[Front, Tensor | None], Scorer],
        front: Front,
        pending: Tensor | None,
        log: bool,
    ) -> None:
        self._log = log
        draws = front.known if front.is_drawn else front.known.unsqueeze(0)
        pending_shape = () if pending is None else pending.shape[:-2]
        self._shape = _broadcast(draws.shape[1:-2], pending_shape, "`X_pending`")
        # For each member's index, a scorer for each draw of its front.
        self._members: dict[tuple[int, ...], list[Scorer]] = {}
        for index in itertools.product(*map(range, self._shape)):
            points = None if pending is None else self._member(pending, index)
            self._members[index] = [
                build(front._replace(known=self._member(known, index)), points)
                for known in draws
            ]
        self._first = next(iter(self._members.values()))[0]
        num_batch_dims = max(self._first.belief.num_batch_dims, len(self._shape))
        self.belief = replace(self._first.belief, num_batch_dims=num_batch_dims)

    def batches_per_chunk(self, q: int) -> int:
        return self._first.batches_per_chunk(q)

    def __call__(self, X: Tensor) -> Tensor:
        batch = _broadcast(self._shape, X.shape[:-2], "`X`")
        X = X.expand(*batch, -1, -1)
        whole = slice(None)
        # An ensemble's members come after the batch dimensions.
        after_batch = [whole] if self.belief.is_ensemble else []
        result = None
        for index, scorers in self._members.items():
            place = [
                whole if size == 1 else slice(i, i + 1)
                for i, size in zip(index, self._shape, strict=True)
            ]
            values = self._mean([f(X[..., *place, :, :]) for f in scorers])
            # A batched model gives the values of all its members.
            shape = torch.broadcast_shapes(
                values.shape, batch + (1,) * len(after_batch)
            )
            if result is None:
                result = values.new_empty(shape)
            own = (..., *place, *after_batch)
            result[own] = values.expand(shape)[own]
        assert result is not None
        return result

    def _member(self, tables: Tensor, index: tuple[int, ...]) -> Tensor:
        return tables.expand(*self._shape, -1, -1)[index]

    def _mean(self, values: list[Tensor]) -> Tensor:
        if self._log:
            return log_mean_exp(torch.stack(values), 0)
        return torch.stack(values).mean(0)


def _broadcast(own: tuple[int, ...], other: tuple[int, ...], name: str) -> torch.Size:
    try:
        return torch.broadcast_shapes(own, other)
    except RuntimeError:
        raise ValueError(
            f"{name} has the batch shape {tuple(other)}, which does not end in "
            f"{tuple(own)}, that of the `partitioning` or of `X_pending`. Pass shapes "
            "that broadcast."
        ) from None
