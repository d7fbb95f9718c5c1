"""HypE (Bader and Zitzler, 2011): hypervolume-based selection for many objectives.

Objectives are maximised unless `maximize` says otherwise. `ref_point` is one point
(`m`) or a set of them (`r x m`), in the objectives' own signs; the volume that counts
is better than at least one of them.

Example:
    >>> select([[1, 4], [2, 2], [2.1, 1.9], [4, 1]], ref_point=[0, 0], size=3).tolist()
    [0, 1, 3]
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_ehvi3d._devices import cpu_by_default, users_device
from botorch_ehvi3d._inputs import (
    ArrayLike,
    Maximize,
    as_bounds,
    as_count,
    as_flags,
    as_float,
    as_rows,
    as_signs,
    as_table,
    as_tables_of_objectives,
    names_of,
)
from botorch_ehvi3d.search.hype_algorithm import (
    NUM_SAMPLES,
    environmental_selection,
    evolve,
)
from botorch_ehvi3d.search.shared_fitness import SampledFitness, exact_fitness
from botorch_ehvi3d.search.variation import uniform

__all__ = ["fitness", "optimize", "select"]

_MAX_CELLS = 2**32
_MAX_SAMPLED_PAIRS = 2**28


@cpu_by_default
def fitness(
    Y: ArrayLike,
    ref_point: ArrayLike,
    k: int | None = None,
    num_samples: int | None = None,
    *,
    maximize: Maximize = True,
    seed: int = 0,
) -> Tensor:
    """The shared fitness I_h^k of each row of `Y` (Definition 3.6).

    It is the hypervolume loss to be expected of a row when it and `k - 1` random
    others are removed. `k = 1` gives the exclusive contributions; with `k = n` the
    values sum to the hypervolume. Dominated rows and duplicates take their share.

    Args:
        Y: `n x m` outcomes.
        k: From 1 to `n`; `None` means `n`.
        num_samples: Estimate from this many samples. `None` is exact for up to three
            objectives and takes 10,000 samples for more.
        seed: Seeds the samples.
    """
    Y, points, R = _prepare(Y, ref_point, maximize, num_samples)
    n, m = points.shape
    if n == 0:
        return Y.new_zeros(0)
    k = n if k is None else _at_most_n(k, "k", n)
    if num_samples is None and m <= 3:
        if (n + len(R)) ** m > _MAX_CELLS:
            raise ValueError(
                f"`Y` has too many rows ({n:,}) for the exact fitness, whose cost "
                f"grows as n^{m}. Pass `num_samples` for an estimate."
            )
        return exact_fitness(points, R, k).to(Y)
    sampled = SampledFitness(points, R, num_samples or NUM_SAMPLES, _generator(seed))
    return (sampled.estimate(k).log() + sampled.log_unit).exp().to(Y)


@cpu_by_default
def select(
    Y: ArrayLike,
    ref_point: ArrayLike,
    size: int,
    *,
    num_samples: int | None = None,
    maximize: Maximize = True,
    seed: int = 0,
) -> Tensor:
    """The sorted indices of `size` rows of `Y` that keep much of its hypervolume.

    Whole non-dominated fronts are taken while they fit. From the next, the row of
    least `fitness` is removed, again and again (Algorithm 6).

    Args:
        Y: `n x m` outcomes.
        size: How many rows to keep, at most `n`.
        num_samples: As for `fitness`, except that with `None` the fitness is also
            sampled while over 200 rows are left of three objectives, or 2,828 of two.
        seed: Seeds the samples and settles ties.
    """
    Y, points, R = _prepare(Y, ref_point, maximize, num_samples)
    size = _at_most_n(size, "size", len(Y))
    rows = environmental_selection(points, R, size, num_samples, _generator(seed))
    return rows.to(Y.device)


@cpu_by_default
def optimize(
    f: Callable[[Tensor], ArrayLike],
    bounds: ArrayLike,
    ref_point: ArrayLike | None = None,
    *,
    population_size: int = 50,
    generations: int = 200,
    num_samples: int | None = None,
    maximize: Maximize = True,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Run the evolutionary algorithm (Algorithm 4) on a cheap, batched function.

    Args:
        f: Maps `n x d` points to `n x m` objectives. It is called once at the start
            and once per generation, with `population_size` points.
        bounds: `2 x d` lower and upper limits. Results take their dtype and device.
        ref_point: `None` follows the population, 10% of its range past its worst.
        num_samples: As for `select`.

    Returns:
        The final population and its objectives.
    """
    bounds = as_bounds(bounds, "bounds")
    size = as_count(population_size, "population_size", minimum=2)
    generations = as_count(generations, "generations", minimum=0)
    _check_samples(2 * size, num_samples)
    ref_point = as_table(ref_point, "ref_point")
    names = names_of(ref_point, as_table(maximize, "maximize"))
    maximize = as_flags(maximize, names)
    R = None if ref_point is None else as_rows(ref_point, "ref_point").cpu().double()
    if R is not None:
        R = R * as_signs(maximize, R.shape[1])

    def scale(unit_X: Tensor) -> Tensor:
        return torch.lerp(bounds[0], bounds[1], unit_X.to(bounds))

    def objectives(unit_X: Tensor) -> Tensor:
        with users_device():
            returned = f(scale(unit_X))
        returned = as_table(returned, "f(X)")
        if names and names_of(returned) and list(names_of(returned)) != list(names):
            raise ValueError(
                f"`f` returned the columns {names_of(returned)}, but `ref_point` or "
                f"`maximize` names {names}. Use the same names, in the same order."
            )
        Y = as_rows(returned, "f(X)", None if R is None else R.shape[1])
        if len(Y) != len(unit_X):
            raise ValueError(
                f"`f` returned {len(Y)} rows for {len(unit_X)} points. It must map "
                "`n x d` points to `n x m` objectives."
            )
        return Y.cpu().double() * as_signs(maximize, Y.shape[1])

    generator = _generator(seed)
    start = uniform((size, bounds.shape[1]), generator)
    X, Y = evolve(objectives, start, size, generations, generator, R, num_samples)
    return scale(X), (Y * as_signs(maximize, Y.shape[1])).to(bounds)


def _prepare(
    Y: ArrayLike, ref_point: ArrayLike, maximize: Maximize, num_samples: int | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`Y` as given, then it and the reference set maximised in float64."""
    Y, ref_point, names = as_tables_of_objectives(Y, ref_point)
    maximize = as_flags(maximize, names)
    Y = as_float(Y, "Y")
    R = as_rows(ref_point, "ref_point", Y.shape[1] if Y.ndim == 2 else None)
    if len(R) == 0:
        raise ValueError("`ref_point` is empty. Pass at least one reference point.")
    Y = as_rows(Y, "Y", R.shape[1])
    _check_samples(len(Y), num_samples)
    signs = as_signs(maximize, Y.shape[1])
    return Y, Y.cpu() * signs, R.cpu() * signs


def _check_samples(n: int, num_samples: int | None) -> None:
    count = NUM_SAMPLES if num_samples is None else as_count(num_samples, "num_samples")
    if n * count > _MAX_SAMPLED_PAIRS:
        raise ValueError(
            f"{n:,} points times {count:,} samples would take over 2 GB. Set "
            f"`num_samples` to at most {math.floor(_MAX_SAMPLED_PAIRS / n):,}."
        )


def _at_most_n(value: int, name: str, n: int) -> int:
    if as_count(value, name) > n:
        raise ValueError(f"`{name}` is {value} but `Y` has {n} rows. Use at most {n}.")
    return int(value)


def _generator(seed: int) -> Generator:
    return Generator().manual_seed(as_count(seed, "seed", minimum=0))
