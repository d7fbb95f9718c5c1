"""The checked input of a reference scheme, and its one-dimensional integrals."""

import math
from collections.abc import Iterator

import moocore
import torch
from torch import Tensor

from botorch_ehvi3d._inputs import (
    ArrayLike,
    as_gaussian,
    as_ref_point,
    as_rows,
    as_tables_of_objectives,
)

# Numbers held at once, and arithmetic operations in all (some minutes' worth).
_MAX_NUMBERS = 2**26
_MAX_OPERATIONS = 2e12
_NUMBERS_PER_CHUNK = 2**22


class Problem:
    """`c` predictions and a front, in float64 on the CPU, with the origin as reference.

    Attributes:
        mean: `c x m`.
        std: `c x m`.
        front: `n x m`.
        edges: Per objective, 0 and then the front's distinct coordinates, rising.
    """

    def __init__(
        self,
        mean: ArrayLike,
        std: ArrayLike,
        Y: ArrayLike,
        ref_point: ArrayLike,
        num_objectives: int | None = None,
    ) -> None:
        Y, ref_point, names = as_tables_of_objectives(Y, ref_point)
        ref_point = as_ref_point(ref_point).cpu().double()
        m = len(ref_point)
        if num_objectives not in (None, m):
            raise ValueError(
                f"`ref_point` has {m} objectives, but this scheme is for "
                f"{num_objectives}. Use `delta_hso` or `center_of_mass`."
            )
        mean, std = as_gaussian(mean, std, m, names)
        self._like = mean[..., 0].detach()
        self.mean = mean.detach().cpu().double().reshape(-1, m) - ref_point
        self.std = std.detach().cpu().double().reshape(-1, m)
        points = as_rows(Y, "Y", m).cpu().double() - ref_point
        self.front = prune(points[(points > 0).all(1)])
        self.edges = [torch.cat([x.new_zeros(1), x.unique()]) for x in self.front.T]

    def shaped(self, values: Tensor) -> Tensor:
        return values.to(self._like).reshape(self._like.shape)

    def refuse_beyond(self, numbers: float, operations: float) -> None:
        if numbers > _MAX_NUMBERS or operations > _MAX_OPERATIONS:
            n, m = self.front.shape
            raise ValueError(
                f"`Y` has a front of {n:,} points in {m} objectives, too large for "
                f"this scheme with {len(self.mean):,} candidates. Use "
                "`functional.ehvi`."
            )

    def chunks(self, numbers_each: int) -> Iterator[tuple[Tensor, Tensor]]:
        size = max(_NUMBERS_PER_CHUNK // numbers_each, 1)
        return zip(self.mean.split(size), self.std.split(size), strict=True)


def prune(points: Tensor) -> Tensor:
    if len(points) < 2 or points.shape[1] == 1:
        return points.amax(0, keepdim=True) if len(points) else points
    return torch.from_numpy(moocore.filter_dominated(points.numpy(), maximise=True))


def tails(edges: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """P(Y > t) and E[(Y - t)+], `(e + 1) x c`, at `e` edges and then at infinity."""
    lead = mean - edges.unsqueeze(1)
    z = (lead / std).nan_to_num(-torch.finfo(std.dtype).max)
    survival = 0.5 * torch.erfc(-z / math.sqrt(2))
    excess = lead * survival + std * torch.exp(-0.5 * z.square()) / math.sqrt(
        2 * math.pi
    )
    at_infinity = mean.new_zeros(1, len(mean))
    return torch.cat([survival, at_infinity]), torch.cat([excess, at_infinity])
