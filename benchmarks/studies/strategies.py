"""The evidence for `strategy="auto"`: both strategies by objectives and batch size."""

import time
from collections.abc import Iterator

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import duration, spread, table
from botorch_ehvi3d import Optimizer

STRATEGIES = ["ehvi", "aehvi"]
NEW_POINTS = 32


def solve(name: str, m: int, q: int, strategy: str, seed: int) -> list[float]:
    problem = make_problem(name, m, dim=m + 3)
    optimizer = Optimizer(
        problem.bounds, m, strategy=strategy, maximize=False, seed=seed
    )
    num_initial = 2 * (m + 4)
    optimizer.run(problem, num_initial, num_initial, progress=False)
    start = time.perf_counter()
    optimizer.run(problem, num_initial + NEW_POINTS, q, progress=False)
    seconds = time.perf_counter() - start
    return [problem.hypervolume(optimizer.Y), seconds / NEW_POINTS]


def report(run: Run) -> Iterator[str]:
    problems = [
        ("zdt1", 2),
        ("dtlz7", 3),
        *(("dtlz2", m) for m in (3, 4, 5, 6)),
    ]
    problems = problems if run.full else problems[:1]
    arms = [(q, way) for q in (1, 8) for way in STRATEGIES]
    seeds = range(8 if run.full else 2)
    results = run.study(
        solve, [(*p, *arm, seed) for seed in seeds for p in problems for arm in arms]
    )
    rows = []
    for name, m in problems:
        cells = []
        for arm in arms:
            volumes, times = zip(
                *(results[name, m, *arm, s] for s in seeds), strict=True
            )
            cells.append(f"{spread(volumes)}, {duration(sum(times) / len(times))}")
        rows.append([f"{name.upper()}, m = {m}", *cells])
    columns = [f"q = {q}, {way}" for q, way in arms]
    yield table(["hypervolume, time per point", *columns], rows)
