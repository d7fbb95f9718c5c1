"""The evidence for `strategy="auto"`: both strategies by objectives and batch size."""

import time
from collections.abc import Iterator

from problems import make_problem

from benchmarks.studies import Run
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
    settings = [
        (*p, q) for p in (problems if run.full else problems[:1]) for q in (1, 8)
    ]
    seeds = range(3 if run.full else 2)
    results = run.study(
        solve,
        [(*s, way, seed) for seed in seeds for s in settings for way in STRATEGIES],
    )
    rows = []
    for name, m, q in settings:
        runs = [
            [results[name, m, q, way, seed] for seed in seeds] for way in STRATEGIES
        ]
        volumes = [spread(volume for volume, _ in arm) for arm in runs]
        times = [
            duration(sum(seconds for _, seconds in arm) / len(arm)) for arm in runs
        ]
        rows.append([name.upper(), m, q, *volumes, *times])
    columns = [
        f"{what}, {way}" for what in ("hypervolume", "per point") for way in STRATEGIES
    ]
    yield table(["problem", "m", "q", *columns], rows)
