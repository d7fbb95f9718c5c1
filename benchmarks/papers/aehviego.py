"""Table I of Li, He and Duan, with the paper's settings and our defaults."""

from collections.abc import Iterator

import numpy as np

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import spread, table
from botorch_ehvi3d import Optimizer

# The mean and standard deviation of IGD+ over the paper's 20 runs.
PAPER = {
    ("zdt1", 2): (2.8161e-3, 3.78e-4),
    ("zdt2", 2): (2.3128e-3, 6.99e-5),
    ("zdt3", 2): (3.8022e-3, 4.55e-3),
    ("zdt4", 2): (34.496, 9.35),
    ("zdt6", 2): (0.27177, 0.112),
    ("dtlz1", 2): (31.635, 15.8),
    ("dtlz1", 3): (18.745, 9.24),
    ("dtlz2", 2): (1.9417e-3, 1.16e-4),
    ("dtlz2", 3): (2.3714e-2, 1.01e-3),
    ("dtlz3", 2): (70.400, 38.8),
    ("dtlz3", 3): (38.112, 20.1),
    ("dtlz4", 2): (0.12212, 8.67e-2),
    ("dtlz4", 3): (0.23091, 8.19e-2),
    ("dtlz5", 2): (1.9721e-3, 1.15e-4),
    ("dtlz5", 3): (2.8419e-3, 2.51e-4),
    ("dtlz6", 2): (8.4207e-2, 7.37e-2),
    ("dtlz6", 3): (4.4959e-2, 1.84e-2),
    ("dtlz7", 2): (1.8085e-3, 8.71e-5),
    ("dtlz7", 3): (0.31040, 0.360),
}
BATCH_SIZE = 5


def solve(name: str, m: int, seed: int) -> dict[str, float]:
    problem = make_problem(name, m)
    optimizer = Optimizer(
        problem.bounds,
        m,
        strategy="aehvi",
        maximize=False,
        seed=seed,
        num_initial=11 * problem.bounds.shape[1] - 1,
    )
    optimizer.run(problem, 100 * m, BATCH_SIZE, progress=False)
    return {
        "igd_plus": problem.igd_plus(optimizer.Y),
        "hypervolume": problem.hypervolume(optimizer.Y),
    }


def report(run: Run) -> Iterator[str]:
    instances = list(PAPER) if run.full else [("zdt1", 2), ("zdt3", 2)]
    seeds = range(5 if run.full else 2)
    results = run.study(solve, [(*key, seed) for seed in seeds for key in instances])
    rows: dict[str, list[str]] = {}
    for name, m in instances:
        ours = [results[name, m, seed]["igd_plus"] for seed in seeds]
        mean, std = PAPER[name, m]
        ratio = f"{np.mean(ours) / mean:.2f}"
        cells = [spread(ours, ".1e"), f"{mean:.1e} ({std:.1e})", ratio]
        rows.setdefault(name.upper(), []).extend(cells)
    yield table(
        ["IGD+", "m = 2, ours", "paper", "ratio", "m = 3, ours", "paper", "ratio"],
        [[name, *cells, *"-" * (6 - len(cells))] for name, cells in rows.items()],
    )
