"""Tables 2 and 3 of Bader and Zitzler, and `hype.optimize` beside pymoo's NSGA-II."""

import time
from collections.abc import Iterator
from itertools import combinations, product

import moocore
import numpy as np
import torch
from numpy.typing import NDArray
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import by_columns, duration, spread, table
from botorch_ehvi3d import hype

TABLE_2 = {
    "iterative, k = left to remove": 59.8,
    "iterative, k = 1": 44.5,
    "one shot, k = 5": 16.9,
    "one shot, k = 1": 3.4,
}
TABLE_3 = {10: 56.0, 100: 74.1, 1000: 89.9, 10**4: 96.9, 10**5: 99.2, 10**6: 99.8}
# The paper gives no reference point; its objectives are minimised.
REFERENCE = 2.0
SUBSETS = np.array(list(combinations(range(10), 5)))


def simplex_points(rng: np.random.Generator) -> NDArray:
    """Ten points on the unit simplex, turned so that the origin is the reference."""
    return REFERENCE - rng.dirichlet(np.ones(3), 10)


def find_optimum(trials: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    origin = np.zeros(3)
    hits = np.zeros(4)
    volume = moocore.Hypervolume(ref=origin)
    for _ in range(trials):
        Y = simplex_points(rng)
        best = SUBSETS[np.argmax([volume(subset) for subset in -Y[SUBSETS]])]
        rows = list(range(10))
        while len(rows) > 5:
            rows.pop(int(hype.fitness(Y[rows], origin, 1).argmin()))
        one_shot = (hype.fitness(Y, origin, k).argsort()[5:].tolist() for k in (5, 1))
        choices = [hype.select(Y, origin, 5).tolist(), rows, *one_shot]
        hits += [set(choice) == set(best) for choice in choices]
    return (100 * hits / trials).tolist()


def rank_pairs(num_samples: int, trials: int) -> list[float]:
    rng = np.random.default_rng(0)
    shares = []
    i, j = torch.triu_indices(10, 10, 1)
    for seed in range(trials):
        Y = simplex_points(rng)
        exact = hype.fitness(Y, [0] * 3)
        sampled = hype.fitness(Y, [0] * 3, num_samples=num_samples, seed=seed)
        # A tie is ranked correctly half the time.
        agreement = ((exact[i] - exact[j]) * (sampled[i] - sampled[j])).sign()
        shares.append(float(50 + 50 * agreement.mean()))
    return shares


def evolve(who: str, m: int, generations: int, seed: int) -> list[float]:
    """The share of the cube below 1.1 that is dominated, and the seconds."""
    problem = make_problem("dtlz2", m, m + 9)
    start = time.perf_counter()
    if who == "HypE":
        _, found = hype.optimize(
            problem, problem.bounds, generations=generations, maximize=False, seed=seed
        )
        Y = found.numpy()
    else:
        source = get_problem("dtlz2", n_var=m + 9, n_obj=m)
        Y = minimize(source, NSGA2(50), ("n_gen", generations + 1), seed=seed).F
    seconds = time.perf_counter() - start
    if m <= 10:
        return [moocore.hypervolume(Y, ref=[1.1] * m) / 1.1**m, seconds]
    samples = np.random.default_rng(0).uniform(0, 1.1, (100_000, m))
    return [np.any([(y <= samples).all(1) for y in Y], axis=0).mean(), seconds]


def report(run: Run) -> Iterator[str]:
    trials, blocks = (1000, 10) if run.full else (100, 2)
    found = run.study(find_optimum, [(trials, seed) for seed in range(blocks)])
    shares = np.mean(list(found.values()), axis=0)
    errors = np.sqrt(shares * (100 - shares) / (trials * blocks))
    yield by_columns(
        [f"optimum found, {trials * blocks:,} trials", "ours", "paper"],
        [
            [name, f"{share:.1f}% ± {error:.1f}", f"{paper}%"]
            for (name, paper), share, error in zip(
                TABLE_2.items(), shares, errors, strict=True
            )
        ],
    )

    sizes = [(count, min(trials, trials * 10**5 // count)) for count in TABLE_3]
    columns = []
    for (count, n), ranked in run.study(rank_pairs, sizes).items():
        ours = f"{np.mean(ranked):.1f}% ± {np.std(ranked, ddof=1) / np.sqrt(n):.1f}"
        columns.append([f"{count:,}", ours, f"{TABLE_3[count]}%"])
    yield by_columns(["pairs ranked right, by samples", "ours", "paper"], columns)

    seeds, generations = (range(3), 200) if run.full else (range(2), 20)
    dimensions = (3, 5, 10, 50)
    algorithms = ("HypE", "NSGA-II")
    results = run.study(evolve, product(algorithms, dimensions, [generations], seeds))
    rows = []
    for who in algorithms:
        cells = []
        for m in dimensions:
            volumes, seconds = np.array(
                [results[who, m, generations, s] for s in seeds]
            ).T
            cells.append(f"{spread(volumes)}, {duration(seconds.mean())}")
        rows.append([who, *cells])
    yield table(["hypervolume, time", *(f"m = {m}" for m in dimensions)], rows)
