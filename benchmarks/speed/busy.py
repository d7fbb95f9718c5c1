"""Our times beside one busy process per core, with no thread limit from outside."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from botorch.utils.sampling import draw_sobol_samples

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import table
from benchmarks.timing import ratio, show, timed
from botorch_ehvi3d import Optimizer, fit_gp

_DEMO = Path(__file__).parents[2] / "examples" / "demo.py"


@contextmanager
def _all_cores_taken() -> Iterator[None]:
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()


def report(run: Run) -> Iterator[str]:
    problem = make_problem("dtlz2", 3, 6)
    X = draw_sobol_samples(problem.bounds, 200, 1, seed=0)[:, 0]

    def ask() -> None:
        optimizer = Optimizer(problem.bounds, 3, maximize=False, seed=0)
        optimizer.tell(X[:60], Y[:60])
        optimizer.ask(4)

    Y = problem(X)
    demo = [sys.executable, _DEMO, "--output", run.folder / "demo.png"]
    jobs: dict[str, Callable] = {
        "`fit_gp`, 200 points": partial(fit_gp, X, Y, problem.bounds, maximize=False),
        "`ask(4)`, 60 observations": ask,
    }
    if run.full:
        jobs["the demo"] = partial(
            subprocess.run, demo, check=True, capture_output=True
        )
    rows = []
    for name, job in jobs.items():
        idle = timed(job, seconds=2)
        with _all_cores_taken():
            busy = timed(job, seconds=2)
        rows.append([name, show(idle), show(busy), ratio(busy, idle)])
    yield table(["job", "idle", "busy", "ratio"], rows)
