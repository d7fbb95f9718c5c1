"""Seeded fronts and predictions, and BoTorch's EHVI on given predictions."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch import Tensor

SHAPES = ["convex", "concave", "cliff"]


def make_front(n: int, m: int = 3, shape: str = "concave") -> Tensor:
    """Emmerich and Fonseca's fronts, maximised, between 0 and 10."""
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(n, m, generator=generator, dtype=torch.float64).abs()
    if shape == "cliff":
        points[:, :-1] /= points[:, :-1].norm(dim=1, keepdim=True)
        points[:, -1] = torch.rand(n, generator=generator, dtype=torch.float64)
        return 10 * points
    points = 10 * points / points.norm(dim=1, keepdim=True)
    return points if shape == "concave" else 10 - points


def make_predictions(count: int, m: int = 3) -> tuple[Tensor, Tensor]:
    """Means on both sides of the concave front, none so far behind as to underflow."""
    generator = torch.Generator().manual_seed(1)
    mean, std = torch.rand(2, count, m, generator=generator, dtype=torch.float64)
    return 3 + 6 * mean, 0.5 + 2 * std


class _GivenPredictions(Model):
    """Reads means and variances off its input, so that no GP is timed."""

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        mean, std = X.chunk(2, dim=-1)
        return SimpleNamespace(mean=mean, variance=std.square())


def botorch_ehvi(Y: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    origin = Y.new_zeros(Y.shape[1])
    boxes: Any = FastNondominatedPartitioning(origin, Y)
    acqf = ExpectedHypervolumeImprovement(_GivenPredictions(), origin.tolist(), boxes)
    return lambda mean, std: acqf(torch.cat([mean, std], -1).unsqueeze(-2))
