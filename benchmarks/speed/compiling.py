"""What compiling, or loading the kernels, adds to a process's first proposal."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.runner import Run
from benchmarks.tables import duration, table

_SCRIPT = """
import time, torch
from botorch.optim import optimize_acqf
from botorch_ehvi3d import *
torch.manual_seed(0)
bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
X = torch.rand(12, 3, dtype=torch.float64)
Y = -(X.unsqueeze(1) - torch.eye(3)).square().sum(-1)
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
_JOBS = {
    "the README's batch of 4": "optimize_acqf(LogEHVI(fit_gp(X, Y, bounds), [-3] * 3, "
    "Y=Y), bounds, 4, 10, 512, gen_candidates=gen_candidates_trust_region)",
    "`Optimizer.ask(4)`": "o = Optimizer(bounds, 3, seed=0); o.tell(X, Y); o.ask(4)",
}


def _seconds(job: str, **variables: str) -> float:
    command = [sys.executable, "-c", _SCRIPT.format(job)]
    env = os.environ | variables
    return float(subprocess.check_output(command, env=env, stderr=subprocess.DEVNULL))


def report(run: Run) -> Iterator[str]:
    rows = []
    for name, job in _JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            times = [_seconds(job, NUMBA_CACHE_DIR=folder) for _ in range(2)]
        times.append(_seconds(job, BOTORCH_EHVI3D_COMPILE="0"))
        rows.append([name, *map(duration, times)])
    yield table(
        ["first proposal", "fresh install", "later process", "switched off"], rows
    )
