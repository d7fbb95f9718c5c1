"""EHVI, PoI and TEHVI as one sum over the boxes that a front leaves undominated:

    value = sum over boxes of prod_j (G_j(lower_j) - G_j(upper_j))

That is equations 11 to 14 of Yang, Emmerich, Deutz and Fonseca (2017), "Computing 3-D
expected hypervolume improvement and related integrals in asymptotically optimal time",
in one term per box. `factors` has G.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.box_kernels import integrate_boxes
from botorch_ehvi3d.integrals.factors import Factors
from botorch_ehvi3d.integrals.gradients import (
    Linearization,
    Tensors,
    by_tiles,
    can_compile,
    evaluate,
)
from botorch_ehvi3d.integrals.normal import editable_exp, log_mean_exp, safe_log

_NO_WEIGHTS = np.empty((0, 0))


class BoxSum:
    """The criterion or its log, weighted by feasibility and averaged over fronts."""

    def __init__(
        self, factors: Factors, boxes: BoxStack, *, is_chance: bool, log: bool
    ) -> None:
        self._factors = factors
        self._boxes = boxes
        self._is_chance = is_chance
        self._log = log

    def __call__(self, *inputs: Tensor) -> Tensor:
        """The values of `c` candidates on `s` fronts.

        The inputs are the Gaussians' `c x s x o` means, their `c x o` deviations, and
        optionally the `c x s` logs of weights on the fronts.
        """
        (values,) = evaluate(self, *inputs)
        if can_compile(values) and values.isnan().any():
            # The kernel gives NaN for what it cannot do to full precision.
            rows = values.isnan()
            (redone,) = self.plain(*(x[rows] for x in inputs))
            values = values.index_put((rows,), redone)
        return values

    def plain(
        self, mean: Tensor, std: Tensor, log_weight: Tensor | float = 0.0
    ) -> Tensors:
        boxes = self._boxes.to(mean)
        size = max(boxes.lower.numel(), boxes.edges.numel())
        logs = by_tiles(partial(self._log_sums, boxes), size, mean, std)
        feasibility = self._factors.log_feasibility(mean, std.unsqueeze(1))
        logs = logs + log_weight + (0.0 if feasibility is None else feasibility)
        logs = log_mean_exp(logs, dim=1)
        return (logs if self._log else editable_exp(logs),)

    def compiled(
        self,
        with_slopes: bool,
        mean: NDArray,
        std: NDArray,
        log_weight: NDArray = _NO_WEIGHTS,
    ) -> Linearization:
        values, slopes = integrate_boxes(
            (mean, std, log_weight),
            self._box_arrays,
            self._factors.records,
            (self._is_chance, self._log, with_slopes),
        )

        def pull_back(by_values: NDArray) -> Sequence[NDArray]:
            o = std.shape[1]
            scaled = slopes * by_values[:, None, None]
            parts = [scaled[..., :o], scaled[..., o:-1].sum(1)]
            return parts if log_weight is _NO_WEIGHTS else [*parts, scaled[..., -1]]

        return (values,), pull_back

    @cached_property
    def _box_arrays(self) -> tuple[NDArray, NDArray, NDArray]:
        return self._boxes.as_arrays()

    def _log_sums(self, boxes: BoxStack, mean: Tensor, std: Tensor) -> Tensor:
        """The `c x s` logs of each front's box sum.

        Inside, candidates come last, so that a box's edge is a contiguous row.
        """
        mean = mean.permute(2, 1, 0).unsqueeze(2)
        std = std.T[:, None, None]
        edges = boxes.edges.unsqueeze(-1)
        table = self._factors.log_tables(mean, std, edges, self._is_chance)
        # A finite stand-in for log 0, so that differences and sums stay numbers.
        log_zero = torch.finfo(mean.dtype).min / (2 * len(table))
        table = table.clamp_min(log_zero)
        log_lower = at_corners(table, boxes.lower)
        # A box is the orthant above its lower corner times a share of it. No orthant
        # exceeds the whole sum, so the largest is a safe scale and shares need no logs.
        log_orthants = log_lower.sum(0)
        peak = log_orthants.detach().amax(-2)
        terms = (log_orthants - peak.unsqueeze(-2)).exp()
        log_drops = at_corners(table, boxes.upper[:-1]) - log_lower[:-1]
        # Rounding can make a drop a rise, in the far tails a large one.
        for share in -log_drops.masked_fill(log_drops > 0, 0.0).expm1():
            terms = terms * share
        logs = safe_log(terms.sum(-2)) + peak
        return logs.masked_fill(peak <= log_zero, -torch.inf).T


def at_corners(table: Tensor, corners: Tensor) -> Tensor:
    """The rows of an `m x s x e x c` table at the boxes' `corners`."""
    rows = table.flatten(end_dim=-2).index_select(0, corners.flatten())
    return rows.view(*corners.shape, table.shape[-1])
