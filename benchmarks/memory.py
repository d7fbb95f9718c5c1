"""Peak memory and time of the largest jobs, each in a fresh process. Needs Linux."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch
from botorch.optim import optimize_acqf
from problems import make_problem

from benchmarks.acquisition import RAW_SAMPLES, RESTARTS, Case
from benchmarks.fronts import make_front, make_predictions
from benchmarks.studies import Run
from benchmarks.tables import duration, table
from benchmarks.timing import capped
from botorch_ehvi3d import Optimizer, decompose, functional, qLogAEHVI, select_batch


def peak_megabytes() -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def measure(prepare: Callable[..., Callable[[], object]], *args: object) -> list[str]:
    imported = peak_megabytes()
    job = prepare(*args)
    start = time.perf_counter()
    job()
    seconds, peak = time.perf_counter() - start, peak_megabytes()
    return [duration(seconds), f"{peak - imported:.0f} MB", f"{peak:.0f} MB"]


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
    acqf = qLogAEHVI(case.model(), case.ref_point, Y=case.Y)
    return partial(select_batch, acqf, torch.rand(100_000, 6, dtype=torch.float64), 10)


def exact_batch(case: Case, q: int) -> Callable[[], object]:
    return partial(case.propose, "LogEHVI", case.model(), q)


def joint_batch(case: Case, q: int) -> Callable[[], object]:
    acqf = qLogAEHVI(case.model(), case.ref_point, Y=case.Y)
    return partial(
        optimize_acqf, acqf, case.bounds, q, RESTARTS, RAW_SAMPLES, {"maxiter": 100}
    )


def asked_batch(m: int, q: int) -> Callable[[], object]:
    problem = make_problem("dtlz2", m, m + 3)
    optimizer = Optimizer(
        problem.bounds, m, strategy="aehvi", maximize=False, seed=0, num_initial=100
    )
    return partial(optimizer.run(problem, 100, 100, progress=False).ask, q)


def report(run: Run) -> Iterator[str]:
    case = Case(3, 100)
    jobs: dict[str, tuple] = {
        "`log_ehvi`, 100,000 candidates, n = 1000": (many_candidates,),
        "`decompose` refusing m = 10, n = 200": (too_many_boxes,),
        "`select_batch`, 10 of 100,000": (large_pool, case),
    }
    if run.full:
        jobs |= {
            "`Optimizer.ask(100)`, aehvi, m = 3": (asked_batch, 3, 100),
            "`Optimizer.ask(10)`, aehvi, m = 10": (asked_batch, 10, 10),
            "`qLogAEHVI`, joint q = 100, m = 3": (joint_batch, case, 100),
            "`qLogAEHVI`, joint q = 10, m = 10": (joint_batch, Case(10, 100, 13), 10),
        }
        for q in (8, 16, 64):
            jobs[f"`LogEHVI`, sequential q = {q}, m = 3"] = (exact_batch, case, q)
    rows = []
    for name, job in jobs.items():
        result = capped(measure, *job, seconds=300, fresh=True)
        rows.append([name, *(result if isinstance(result, list) else [result] * 3)])
    yield table(["job", "time", "peak above the import", "peak in all"], rows)
