"""Peak memory and time of the largest jobs, each in a fresh process. Needs Linux."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import torch
from botorch.exceptions import BotorchWarning

from benchmarks.fronts import make_front, make_predictions
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.speed.acquisition import Case
from benchmarks.tables import duration, table
from benchmarks.timing import capped, peak_megabytes
from botorch_ehvi3d import (
    LogEHVI,
    Optimizer,
    decompose,
    fit_gp,
    functional,
    qLogPolarEHVI,
    select_batch,
)


def measure(prepare: Callable[..., Callable[[], object]], *args: object) -> list[str]:
    imported = peak_megabytes()
    job = prepare(*args)
    start = time.perf_counter()
    job()
    seconds = time.perf_counter() - start
    peak = peak_megabytes()
    return [duration(seconds), f"{peak - imported:,.0f} MB"]


def many_candidates() -> Callable[[], object]:
    boxes = decompose(make_front(1000), [0, 0, 0])
    return partial(functional.log_ehvi, *make_predictions(100_000), boxes)


def too_many_boxes() -> Callable[[], object]:
    def job() -> None:
        with suppress(ValueError):
            decompose(make_front(200, 10), [0] * 10)
            raise AssertionError("The decomposition was not refused.")

    return job


def large_pool(case: Case) -> Callable[[], object]:
    acqf = qLogPolarEHVI(case.model(), case.ref_point, Y=case.Y)
    return partial(select_batch, acqf, torch.rand(100_000, 6, dtype=torch.float64), 10)


def large_model(n: int) -> Callable[[], object]:
    X = torch.rand(
        n, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    Y = -make_problem("dtlz2", 3, 6)(X)
    warnings.simplefilter("ignore", BotorchWarning)
    return lambda: LogEHVI(fit_gp(X, Y), [-1.1] * 3, Y=Y)(X[:10, None] / 2)


def first_ask(n: int, d: int, q: int, pool_size: int = 0) -> Callable[[], object]:
    problem = make_problem("dtlz2", 3, d)
    generator = torch.Generator().manual_seed(0)
    points = torch.rand(n + pool_size, d, generator=generator, dtype=torch.float64)
    optimizer = Optimizer(problem.bounds, 3, maximize=False, seed=0, num_initial=n)
    optimizer.tell(points[:n], problem(points[:n]))
    return partial(optimizer.ask, q, candidates=points[n:] if pool_size else None)


def report(run: Run) -> Iterator[str]:
    case = Case(3, 100)
    jobs: dict[str, tuple] = {
        "`log_ehvi`, 100,000 candidates, n = 1000": (many_candidates,),
        "`decompose` refusing m = 10, n = 200": (too_many_boxes,),
        "`select_batch`, 10 of 100,000": (large_pool, case),
        "`fit_gp` on 10,000 rows, and `LogEHVI` on it": (large_model, 10_000),
    }
    usual = {"n": 100, "d": 6, "q": 4, "pool": 0}
    larger = [("n", 1000), ("n", 10_000), ("d", 60), ("q", 40), ("q", 1000)]
    larger += [("pool", 10_000), ("pool", 100_000)]
    jobs["`ask`: q = 384 of 100,000"] = (first_ask, 100, 6, 384, 100_000)
    jobs["`ask`: n = 100, d = 6, q = 4"] = (first_ask, *usual.values())
    for name, size in larger if run.full else []:
        sizes = (usual | {name: size}).values()
        jobs[f"the same with {name} = {size:,}"] = (first_ask, *sizes)
    rows = []
    for name, job in jobs.items():
        result = capped(measure, *job, seconds=300, fresh=True)
        rows.append([name, *(result if isinstance(result, list) else [result] * 2)])
    yield table(["job", "time", "peak above the import"], rows)
