"""Our boxes behind BoTorch's `BoxDecomposition` interface."""

from collections.abc import Sequence

import torch
from botorch.exceptions import BotorchError
from botorch.utils.multi_objective.box_decompositions.box_decomposition import (
    BoxDecomposition,
)
from torch import Tensor

from botorch_ehvi3d._devices import methods_on_cpu
from botorch_ehvi3d._inputs import (
    ArrayLike,
    as_float,
    as_ref_point,
    as_rows,
    as_table,
    as_tables_of_objectives,
)
from botorch_ehvi3d.geometry.boxes import MAX_BOXES, decompose
from botorch_ehvi3d.geometry.volume import hypervolume


@methods_on_cpu
class SlicePartitioning(BoxDecomposition):
    """A faster `FastNondominatedPartitioning`, for BoTorch's own qEHVI classes.

    It is exact, takes batch dimensions for any number of objectives, and passes no
    gradient to `Y`.

    Example:
        >>> partitioning = SlicePartitioning(ref_point, train_Y)
        >>> acqf = qLogExpectedHypervolumeImprovement(model, ref_point, partitioning)
    """

    def __init__(
        self,
        ref_point: ArrayLike,
        Y: ArrayLike | None = None,
        *,
        max_boxes: int = MAX_BOXES,
    ) -> None:
        """
        Args:
            ref_point: The worst value of interest for each of `m` maximised objectives.
            Y: `... x n x m` outcomes; more can be added by `update`.
            max_boxes: A larger decomposition raises `ValueError`.
        """
        Y, ref_point, names = as_tables_of_objectives(Y, ref_point)
        ref_point = as_ref_point(ref_point)
        Y = ref_point.new_empty(0) if Y is None else as_float(Y, "Y")
        super().__init__(ref_point=ref_point.to(Y), sort=len(ref_point) == 2)
        self.names = list(names)
        self._max_boxes = max_boxes
        self._decompose(self._as_outcomes(Y))

    def update(self, Y: ArrayLike) -> None:
        """Add `... x n x m` outcomes. If they are refused, nothing changes."""
        new = self._as_outcomes(as_float(as_table(Y, "Y", self.names), "Y"))
        old = self.Y.to(new.device)
        if old.shape[-2] and new.shape[:-2] not in ((), old.shape[:-2]):
            raise ValueError(
                f"`Y` has batch shape {tuple(new.shape[:-2])}. Pass that of the "
                f"partitioning, {tuple(old.shape[:-2])}, or none."
            )
        batch = new.shape[:-2] or old.shape[:-2]
        parts = [part.expand(*batch, -1, -1) for part in (old, new)]
        self._decompose(torch.cat(parts, -2))

    def get_hypercell_bounds(self) -> Tensor:
        """The `2 x ... x k x m` corners of the boxes, padded with empty ones."""
        return self.hypercell_bounds

    def _as_outcomes(self, Y: Tensor) -> Tensor:
        if Y.ndim <= 2:
            return as_rows(Y, "Y", self.num_outcomes)
        return as_rows(Y.flatten(end_dim=-2), "Y", self.num_outcomes).view(Y.shape)

    def _decompose(self, Y: Tensor) -> None:
        batch = Y.shape[:-2]
        ref_point = self.ref_point.to(Y)
        parts = [
            decompose(outcomes, ref_point, max_boxes=self._max_boxes)
            for outcomes in Y.reshape(batch.numel(), *Y.shape[-2:])
        ]
        fronts = [boxes.pareto_Y for boxes in parts]
        if self.sort:
            fronts = [front[front[:, 0].argsort(descending=True)] for front in fronts]
        ends = [front[-1] if len(front) else ref_point for front in fronts]
        lower = _stack(
            [boxes.lower for boxes in parts], [ref_point] * len(parts), batch
        )
        upper = _stack(
            [boxes.upper for boxes in parts], [ref_point] * len(parts), batch
        )
        self._neg_Y = -Y
        self._neg_pareto_Y = -_stack(fronts, ends, batch)
        self.batch_shape = batch
        self.hypercell_bounds = torch.stack([lower, upper])

    def _partition_space(self) -> None:
        self._decompose(self.Y)

    def _compute_hypervolume_if_y_has_data(self) -> Tensor:
        fronts = self.pareto_Y.reshape(-1, *self.pareto_Y.shape[-2:])
        volumes = [hypervolume(front, self.ref_point) for front in fronts]
        return fronts.new_tensor(volumes).view(self.batch_shape)


def _stack(tables: list[Tensor], fillers: list[Tensor], batch: torch.Size) -> Tensor:
    """The tables as one, each brought to the longest's length with its filler row."""
    size = max(map(len, tables))
    padded = [
        torch.cat([table, row.expand(size - len(table), -1)])
        for table, row in zip(tables, fillers, strict=True)
    ]
    return torch.stack(padded).view(*batch, *padded[0].shape)


def outcomes_of(partitioning: BoxDecomposition) -> Tensor:
    """The `... x n x m` front of any partitioning, which may hold no data."""
    try:
        Y = partitioning.pareto_Y
    except BotorchError:
        return partitioning.ref_point.new_empty(0, partitioning.num_outcomes)
    return as_rows(Y.flatten(end_dim=-2), "partitioning.pareto_Y").view(Y.shape)


def check_order(partitioning: BoxDecomposition, names: Sequence[str]) -> None:
    """Refuse one that was made from a table with other columns than these."""
    own = getattr(partitioning, "names", ())
    if own and names and list(own) != list(names):
        raise ValueError(
            f"`partitioning` has the objectives {own}, and the model {list(names)}. "
            "Make it from the same columns, in the same order."
        )
