"""Sampling and variation in the unit cube, a whole generation at a time."""

import torch
from torch import Generator, Tensor

_DISTRIBUTION_INDEX = 20.0
_DIFFERENTIAL_WEIGHT = 0.5


def uniform(shape: tuple[int, ...], generator: Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def latin_hypercube(n: int, d: int, generator: Generator) -> Tensor:
    """`n` points with one in each of `n` equal bands of every coordinate."""
    bands = uniform((n, d), generator).argsort(dim=0)
    return (bands + uniform((n, d), generator)) / n


def mutate(X: Tensor, generator: Generator) -> Tensor:
    """Deb's polynomial mutation, of one coordinate per point on average."""
    X = X.clamp(0, 1)
    u = uniform(X.shape, generator)
    power = _DISTRIBUTION_INDEX + 1
    down = (2 * u + (1 - 2 * u) * (1 - X) ** power) ** (1 / power) - 1
    up = 1 - (2 * (1 - u) + (2 * u - 1) * X**power) ** (1 / power)
    is_mutated = uniform(X.shape, generator) < 1 / X.shape[1]
    return (X + torch.where(u < 0.5, down, up).where(is_mutated, 0.0)).clamp(0, 1)


def crossover(first: Tensor, second: Tensor, generator: Generator) -> Tensor:
    """Simulated binary crossover of half the coordinates; one child per pair."""
    u = uniform(first.shape, generator)
    spread = torch.where(u < 0.5, 2 * u, 0.5 / (1 - u)) ** (
        1 / (_DISTRIBUTION_INDEX + 1)
    )
    choice = uniform(first.shape, generator)
    spread = torch.where(choice < 0.25, -spread, spread)
    child = (first + second + spread * (first - second)) / 2
    return child.where(choice < 0.5, first)


def breed(parents: Tensor, generator: Generator) -> Tensor:
    """One mutated child of each parent and a random mate."""
    mates = parents[torch.randperm(len(parents), generator=generator)]
    return mutate(crossover(parents, mates, generator), generator)


def differential(
    X: Tensor, first: Tensor, second: Tensor, generator: Generator
) -> Tensor:
    """Differential evolution with a crossover rate of 1, then mutation."""
    return mutate(X + _DIFFERENTIAL_WEIGHT * (first - second), generator)


def jump(X: Tensor, count: int, generator: Generator) -> Tensor:
    """`count` copies of random rows, each with one coordinate drawn anew.

    The small steps of the other operators do not cross a gap in a front.
    """
    rows = torch.randint(len(X), (count,), generator=generator)
    columns = torch.randint(X.shape[1], (count, 1), generator=generator)
    return X[rows].scatter(1, columns, uniform((count, 1), generator))
