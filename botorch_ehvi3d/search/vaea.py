"""The vector angle-based evolutionary algorithm (AEHVIEGO, Algorithm 2)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import split_fronts
from botorch_ehvi3d.search.variation import breed


def vaea(
    objectives: Callable[[Tensor], Tensor],
    X: Tensor,
    size: int,
    generations: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Evolve the unit-cube points `X` to maximise; returns `size` points and values."""
    Y = objectives(X)
    for _ in range(generations):
        children = breed(
            X[torch.randint(len(X), (size,), generator=generator)], generator
        )
        X = torch.cat([X, children])
        Y = torch.cat([Y, objectives(children)])
        survivors = select_by_angle(Y, size)
        X = X[survivors]
        Y = Y[survivors]
    return X, Y


def select_by_angle(Y: Tensor, size: int) -> Tensor:
    """Whole fronts while they fit, then the points at the widest angles to those."""
    earlier, last = split_fronts(Y, size)
    rows = torch.cat([earlier, last])
    if len(rows) == size:
        return rows
    shortfall = Y[rows].amax(0) - Y[rows]
    span = shortfall.amax(0)
    shortfall = shortfall / span.where(span > 0, 1.0)
    distance = shortfall.norm(dim=1)
    heading = shortfall / distance.where(distance > 0, 1.0).unsqueeze(1)
    cosines = heading @ heading.T

    kept = torch.arange(len(earlier))
    if len(kept) == 0:
        # The points nearest to each axis, and as many of the best converged.
        converged = distance.argsort()[: Y.shape[1]]
        kept = torch.cat([heading.argmax(0), converged]).unique()[:size]
    # No other cosine reaches 2, so a chosen point is not chosen again.
    cosines.fill_diagonal_(2.0)
    crowding = cosines[kept].amax(0)
    added = []
    # On views in NumPy, whose small operations take a fraction of the time.
    nearest = crowding.numpy()
    table = cosines.numpy()
    for _ in range(size - len(kept)):
        added.append(int(nearest.argmin()))
        np.maximum(nearest, table[added[-1]], out=nearest)
    chosen = torch.cat([kept, torch.tensor(added, dtype=torch.long)])

    # A rejected point takes the place of a worse converged one in nearly its direction.
    rejected = (crowding < 2).nonzero().flatten()
    closeness, rival = cosines[rejected][:, chosen].max(1)
    in_niche = closeness > math.cos(math.pi / 2 / (size + 1))
    offers = torch.full((size, len(rejected)), torch.inf, dtype=Y.dtype)
    offers[rival, torch.arange(len(rejected))] = distance[rejected].where(
        in_niche, torch.inf
    )
    best_offer, challenger = offers[len(kept) :].min(1)
    incumbents = chosen[len(kept) :]
    winners = rejected[challenger].where(best_offer < distance[incumbents], incumbents)
    return rows[torch.cat([kept, winners])]
