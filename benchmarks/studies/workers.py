"""How busy `Optimizer.run` keeps eight workers whose run times are log-normal."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from torch import Tensor

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import duration, spread, table
from botorch_ehvi3d import Optimizer

WORKERS = 8
BUDGET = 96
MEDIAN_SECONDS = 3.0


def solve(name: str, asynchronous: bool, seed: int) -> list[float]:
    """The busy share until the last evaluation starts, the hypervolume and the time."""
    problem = make_problem(name)
    rng = np.random.default_rng(seed)
    spans = []
    waits = list(MEDIAN_SECONDS * rng.lognormal(0, 0.8, BUDGET))

    def f(x: Tensor) -> Tensor:
        start = time.perf_counter()
        time.sleep(waits.pop())
        spans.append((start, time.perf_counter()))
        return problem(x)

    optimizer = Optimizer(
        problem.bounds, problem.num_objectives, maximize=False, seed=seed
    )
    with ThreadPoolExecutor(WORKERS) as executor:
        optimizer.run(
            f, BUDGET, WORKERS, executor, progress=False, asynchronous=asynchronous
        )
    starts, ends = (np.array(spans) - np.min(spans)).T
    busy = (ends.clip(max=starts.max()) - starts).sum() / (WORKERS * starts.max())
    return [busy, problem.hypervolume(optimizer.Y), ends.max()]


def report(run: Run) -> Iterator[str]:
    names = ["zdt1", "dtlz2"][: 2 if run.full else 1]
    seeds = range(3 if run.full else 2)
    settings = [(name, mode) for name in names for mode in (False, True)]
    results = run.study(solve, [(*one, seed) for seed in seeds for one in settings])
    rows = []
    for name in names:
        cells = []
        for mode in (False, True):
            busy, shares, seconds = np.array([results[name, mode, s] for s in seeds]).T
            cells.append(
                f"{busy.mean():.0%}, {spread(shares)}, {duration(seconds.mean())}"
            )
        rows.append([name.upper(), *cells])
    yield table(["busy, hypervolume, time", "in batches", "`asynchronous=True`"], rows)
