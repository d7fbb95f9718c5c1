"""Our boxes behind BoTorch's `BoxDecomposition` interface."""

import torch
from botorch.utils.multi_objective.box_decompositions.box_decomposition import (
    BoxDecomposition,
)
from torch import Tensor

from botorch_ehvi3d._inputs import ArrayLike, as_float, as_ref_point, as_rows
from botorch_ehvi3d.geometry.boxes import MAX_BOXES, decompose
from botorch_ehvi3d.geometry.fronts import hypervolume


class SlicePartitioning(BoxDecomposition):
    """A faster `FastNondominatedPartitioning`, for BoTorch's own qEHVI classes.

    It is exact, takes no batch dimensions and passes no gradient to `Y`.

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
            Y: `n x m` outcomes; more can be added by `update`.
            max_boxes: A larger decomposition raises `ValueError`.
        """
        ref_point = as_ref_point(ref_point)
        Y = ref_point.new_empty(0) if Y is None else as_float(Y, "Y")
        super().__init__(ref_point=ref_point.to(Y), sort=False)
        self._max_boxes = max_boxes
        self.batch_shape = torch.Size()
        self._decompose(as_rows(Y, "Y", self.num_outcomes))

    def update(self, Y: ArrayLike) -> None:
        """Add `n x m` outcomes. If they are refused, nothing changes."""
        Y = as_rows(Y, "Y", self.num_outcomes)
        self._decompose(torch.cat([self.Y.to(Y.device), Y]))

    def get_hypercell_bounds(self) -> Tensor:
        """The `2 x k x m` lower and upper corners of the non-dominated boxes."""
        return self.hypercell_bounds

    def _decompose(self, Y: Tensor) -> None:
        boxes = decompose(Y, self.ref_point, max_boxes=self._max_boxes)
        self._neg_Y, self._neg_pareto_Y = -Y, -boxes.pareto_Y
        self.hypercell_bounds = torch.stack([boxes.lower, boxes.upper])

    def _partition_space(self) -> None:
        self._decompose(self.Y)

    def _compute_hypervolume_if_y_has_data(self) -> Tensor:
        return self.pareto_Y.new_tensor(hypervolume(self.pareto_Y, self.ref_point))
