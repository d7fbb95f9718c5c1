"""HypE's selection and main loop (Algorithms 4 to 6), for maximisation."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.fronts import split_fronts
from botorch_ehvi3d.search.shared_fitness import SampledFitness, exact_fitness
from botorch_ehvi3d.search.variation import breed

NUM_SAMPLES = 10_000
# Selection needs a fitness per removal, so grids larger than this are sampled.
_MAX_CELLS_PER_STEP = 200**3
_ADAPTIVE_MARGIN = 0.1


def _exact_size(m: int, num_samples: int | None) -> int:
    """The most points whose fitness selection computes exactly."""
    if num_samples is not None or m > 3:
        return 0
    return math.floor(_MAX_CELLS_PER_STEP ** (1 / m) + 0.5)


def environmental_selection(
    Y: Tensor, R: Tensor, size: int, num_samples: int | None, generator: Generator
) -> Tensor:
    """Whole fronts while they fit; from the next, drop the least fit one by one."""
    earlier, rows = split_fronts(Y, size)
    room = size - len(earlier)
    # Shuffling settles ties at random.
    rows = rows[torch.randperm(len(rows), generator=generator)]
    sample_down_to = max(room, _exact_size(Y.shape[1], num_samples))
    if len(rows) > sample_down_to:
        sampled = SampledFitness(Y[rows], R, num_samples or NUM_SAMPLES, generator)
        is_removed = torch.zeros(len(rows), dtype=torch.bool)
        for left in range(len(rows), sample_down_to, -1):
            worst = int(
                sampled.estimate(left - room).masked_fill(is_removed, math.inf).argmin()
            )
            sampled.remove(worst)
            is_removed[worst] = True
        rows = rows[~is_removed]
    while len(rows) > room:
        worst = int(exact_fitness(Y[rows], R, len(rows) - room).argmin())
        rows = torch.cat([rows[:worst], rows[worst + 1 :]])
    return torch.cat([earlier, rows]).sort().values


def evolve(
    objectives: Callable[[Tensor], Tensor],
    X: Tensor,
    size: int,
    generations: int,
    generator: Generator,
    R: Tensor | None = None,
    num_samples: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Evolve the unit-cube points `X` to maximise; returns `size` points and values."""
    Y = objectives(X)
    for _ in range(generations):
        n = len(Y)
        references = _just_below(Y) if R is None else R
        if n <= _exact_size(Y.shape[1], num_samples):
            fitness = exact_fitness(Y, references, n)
        else:
            count = num_samples or NUM_SAMPLES
            fitness = SampledFitness(Y, references, count, generator).estimate(n)
        first, second = torch.randint(n, (2, size), generator=generator)
        children = breed(
            X[first.where(fitness[first] > fitness[second], second)], generator
        )
        X = torch.cat([X, children])
        Y = torch.cat([Y, objectives(children)])
        references = _just_below(Y) if R is None else R
        survivors = environmental_selection(Y, references, size, num_samples, generator)
        X = X[survivors]
        Y = Y[survivors]
    return X, Y


def _just_below(Y: Tensor) -> Tensor:
    span = Y.amax(0) - Y.amin(0)
    return (Y.amin(0) - _ADAPTIVE_MARGIN * span.where(span > 0, 1.0)).unsqueeze(0)
