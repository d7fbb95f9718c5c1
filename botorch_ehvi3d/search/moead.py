"""MOEA/D with global replacement (AEHVIEGO, Algorithm 3)."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.search.variation import differential, uniform

_NEIGHBOURHOOD_SHARE = 0.1
_LOCAL_MATING = 0.8


def moead(
    score: Callable[[Tensor, Tensor | None], Tensor],
    start: Tensor,
    directions: Tensor,
    generations: int,
    generator: Generator,
) -> Tensor:
    """Find, for each of `w` directions, a unit-cube point that maximises its score.

    A generation is one call of `score` (`n x d` to `n x w`), after which each
    subproblem takes the best of all offspring. `score` is also told the `w` scores
    to beat, if there are any yet, and may understate those that do not.
    """
    w = len(directions)
    size = min(max(int(w * _NEIGHBOURHOOD_SHARE), 2), w)
    neighbours = (directions @ directions.T).topk(size).indices
    best, rows = score(start, None).max(0)
    X = start[rows]
    for _ in range(generations):
        near = neighbours.gather(1, torch.randint(size, (w, 2), generator=generator))
        anywhere = torch.randint(w, (w, 2), generator=generator)
        mates = near.where(uniform((w, 1), generator) < _LOCAL_MATING, anywhere)
        children = differential(X, X[mates[:, 0]], X[mates[:, 1]], generator)
        offered, rows = score(children, best).max(0)
        X = children[rows].where((offered > best).unsqueeze(1), X)
        best = best.maximum(offered)
    return X
