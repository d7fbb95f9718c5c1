"""The working tree beside an earlier commit, on one thread. Needs git and Linux.

Each job runs in a fresh process that imports one of the two packages, so it may use
only the public interface.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.optim import optimize_acqf

from benchmarks.fronts import make_front, make_predictions
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.speed.acquisition import RAW_SAMPLES, RESTARTS, Case
from benchmarks.speed.memory import peak_megabytes
from benchmarks.tables import table
from benchmarks.timing import Timing, ratio, show
from botorch_ehvi3d import (
    LogEHVI,
    LogNEHVI,
    Optimizer,
    decompose,
    fit_gp,
    functional,
    gen_candidates_trust_region,
)

BASELINE = "326366e"
_ROOT = Path(__file__).parents[2]
_NUM_SEEDS = 3
_LEAST_SECONDS = 0.1

Job = Callable[[int], object]


def integrals(n: int, count: int, gradient: bool = False) -> Job:
    boxes = decompose(make_front(n), [0, 0, 0])
    mean, std = (x.requires_grad_(gradient) for x in make_predictions(count))
    if not gradient:
        return lambda _: functional.ehvi(mean, std, boxes)
    return lambda _: torch.autograd.grad(
        functional.ehvi(mean, std, boxes).sum(), (mean, std)
    )


def proposal(
    own_model: bool,
    m: int,
    n: int,
    noise: float = 0.0,
    q: int = 1,
    sequential: bool = False,
    pending: int = 0,
) -> Job:
    """Construction and `optimize_acqf`. With noise, the criterion is `LogNEHVI`."""
    case = Case(m, n, noise=noise)
    model: Any = case.model()
    if own_model:
        model = fit_gp(case.X, case.Y, case.bounds, noisy=noise > 0)

    def job(seed: int, q: int = q, **options: Any) -> torch.Tensor:
        torch.manual_seed(seed)
        model.train().eval()
        acqf: Any = (
            LogNEHVI(model, case.ref_point, case.X, **options)
            if noise
            else LogEHVI(model, case.ref_point, Y=case.Y, **options)
        )
        return optimize_acqf(
            acqf,
            case.bounds,
            q,
            RESTARTS,
            RAW_SAMPLES,
            sequential=sequential,
            gen_candidates=gen_candidates_trust_region,
        )[0]

    # The same points for both packages, near the true front.
    points = case.X[:pending].clone()
    points[:, m - 1 :] = 0.5
    return partial(job, X_pending=points)


def whole_run(m: int, d: int) -> Job:
    problem = make_problem("dtlz2", m, d)

    def job(seed: int) -> None:
        optimizer = Optimizer(problem.bounds, m, maximize=False, seed=seed)
        optimizer.run(problem, 60, 4, progress=False)

    return job


_PROPOSALS: dict[str, dict[str, Any]] = {
    "`LogEHVI`, 200 observations": {"m": 3, "n": 200},
    "`LogNEHVI`, 200 noisy observations": {"m": 3, "n": 200, "noise": 0.05},
    "`LogNEHVI`, five objectives": {"m": 5, "n": 60, "noise": 0.05},
    "`LogNEHVI`, two pending points": {"m": 3, "n": 200, "noise": 0.05, "pending": 2},
    "`LogEHVI`, two pending points": {"m": 3, "n": 200, "pending": 2},
    "a sequential batch of 8": {"m": 3, "n": 100, "q": 8, "sequential": True},
    "a joint batch of 4": {"m": 3, "n": 160, "q": 4},
}
JOBS: dict[str, Callable[[], Job]] = {
    "`ehvi`, 1000 candidates on a front of 1000": partial(integrals, 1000, 1000),
    "the same with its gradient": partial(integrals, 1000, 1000, True),
    "`ehvi`, one candidate on a front of 10": partial(integrals, 10, 1),
    **{
        f"{name}; {model}": partial(proposal, model == "`fit_gp`", **options)
        for name, options in _PROPOSALS.items()
        for model in ("`fit_gp`", "BoTorch's GP")
    },
    "an `Optimizer` run in eight objectives": partial(whole_run, 8, 11),
}


def _serve(name: str) -> None:
    """Answers each seed that comes in with its seconds, and the peak memory in MB."""
    job = JOBS[name]()
    job(_NUM_SEEDS)
    print(flush=True)
    for line in sys.stdin:
        count = 0
        start = time.perf_counter()
        while (seconds := time.perf_counter() - start) < _LEAST_SECONDS:
            job(int(line))
            count += 1
        print(seconds / count, peak_megabytes(), flush=True)


def compare(name: str, folders: list[Path], seconds: float) -> list[Timing]:
    """Each package's mean over the seeds of its best time, and its peak memory.

    The packages take turns until `seconds` are over, so that a machine's slow spells
    meet both.
    """
    times = np.full((len(folders), _NUM_SEEDS), np.inf)
    peaks = np.zeros(len(folders))
    with ExitStack() as stack:
        workers: list[Any] = [stack.enter_context(_start(name, x)) for x in folders]
        for worker in workers:
            worker.stdout.readline()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for seed, (i, worker) in product(range(_NUM_SEEDS), enumerate(workers)):
                print(seed, file=worker.stdin, flush=True)
                taken, peaks[i] = map(float, worker.stdout.readline().split())
                times[i, seed] = min(times[i, seed], taken)
    return list(map(Timing, times.mean(1), peaks))


def _start(name: str, package_folder: Path) -> subprocess.Popen:
    path = os.pathsep.join(map(str, (package_folder, _ROOT)))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "benchmarks.speed.release", name],
        env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def report(run: Run) -> Iterator[str]:
    rows = []
    # Compiling would count towards the peak memory.
    for job in whole_run(8, 11), proposal(True, 3, 20, 0.05, 2), integrals(10, 1):
        job(0)
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "-C", str(_ROOT), "archive", BASELINE, "botorch_ehvi3d"]
        archive = subprocess.check_output(command)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in JOBS if run.full else list(JOBS)[:4]:
            ours, earlier = compare(name, [_ROOT, Path(folder)], 8 if run.full else 2)
            memory = f"{ours.result - earlier.result:+,.0f} MB"
            rows.append([name, show(ours), show(earlier), ratio(earlier, ours), memory])
    yield table(["work", "now", BASELINE, "faster", "peak memory"], rows)


if __name__ == "__main__":
    _serve(sys.argv[1])
