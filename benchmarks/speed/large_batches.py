"""What a larger batch, and more pending rows, cost one `ask`."""

import time
from collections.abc import Iterator
from statistics import median

import torch

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import duration, significant, table
from botorch_ehvi3d import Optimizer


def seconds_to_ask(q: int, num_candidates: int, num_pending: int) -> float:
    """After 100 results of three-objective DTLZ2, with a fit from cold."""
    problem = make_problem("dtlz2", 3, 6)
    sizes = [100, num_pending, num_candidates]
    generator = torch.Generator().manual_seed(0)
    points = torch.rand(sum(sizes), 6, generator=generator, dtype=torch.float64)
    X, pending, candidates = points.split(sizes)
    optimizer = Optimizer(problem.bounds, 3, maximize=False, seed=0)
    optimizer.tell(X, problem(X))
    if num_pending:
        optimizer.tell(pending, torch.full((num_pending, 3), torch.nan), partial=True)
    start = time.process_time()
    optimizer.ask(q, candidates=candidates if num_candidates else None)
    return time.process_time() - start


def report(run: Run) -> Iterator[str]:
    pool = 100_000 if run.full else 10_000
    groups = [
        [(q, pool, 0) for q in (1, 96, 384)],
        [(q, 0, 0) for q in (1, 96, 384)],
        [(1, 0, pending) for pending in (800, 2400, 7200)],
    ]
    rows = []
    for cases in groups:
        rounds = [[seconds_to_ask(*case) for case in cases] for _ in range(3)]
        times = list(map(median, zip(*rounds, strict=True)))
        for (q, candidates, pending), seconds in zip(cases, times, strict=True):
            sizes = [q, f"{candidates:,}" if candidates else "a box", f"{pending:,}"]
            rows.append([*sizes, duration(seconds), significant(seconds / times[0], 2)])
    yield table(["q", "candidates", "pending", "time", "to the first of three"], rows)
