"""A plain loop of `fit_gp` and a criterion beside `Optimizer`, where faces mislead."""

from collections.abc import Iterator
from contextlib import nullcontext
from unittest.mock import patch

import moocore
import numpy as np
import torch
from torch import Tensor

from benchmarks.loops import run_loop
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import spread, table
from botorch_ehvi3d import Optimizer
from botorch_ehvi3d.model import driver

_DIM = 9
_BUDGET = 52
# The objectives, and where in their range the inputs that set the distance are best.
_CASES = [(3, 0.5), (3, 0.25), (6, 0.5), (3, 0.0)]
_WAYS = ["Optimizer", "told", "plain", "flat", "Sobol"]
_TITLES = [
    "`Optimizer`",
    "with `ref_point`",
    "the plain loop",
    "without the bowl",
    "Sobol",
]


def solve(m: int, best: float, way: str, seed: int) -> float:
    """The dominated share of the cube below 1.1, on DTLZ2."""
    problem = make_problem("dtlz2", m, _DIM)
    ref_point = torch.full((m,), 1.1).double()

    def f(X: Tensor) -> Tensor:
        return -problem(X + (0.5 - best) * (torch.arange(_DIM) >= m - 1))

    if way in ("Optimizer", "told"):
        given = -ref_point if way == "told" else None
        optimizer = Optimizer(problem.bounds, m, ref_point=given, seed=seed)
        Y = optimizer.run(lambda x: f(x[None]), _BUDGET, 4, progress=False).Y
    else:
        method = way if way == "Sobol" else "LogEHVI" if m < 5 else "qLogPolarEHVI"
        sizes = {"q": 4, "num_initial": 2 * (_DIM + 1), "budget": _BUDGET, "seed": seed}
        no_bowl = patch.object(driver, "_bowl", lambda gp: [gp])
        with no_bowl if way == "flat" else nullcontext():
            *_, last = run_loop(
                f, problem.bounds, -ref_point, method, noisy=False, **sizes
            )
        Y = last.Y
    return moocore.hypervolume(-Y.numpy(), ref=ref_point.numpy()) / 1.1**m


def report(run: Run) -> Iterator[str]:
    seeds = range(8 if run.full else 2)
    rows = []
    for m, best in _CASES if run.full else _CASES[:1]:
        found = run.kept("faces").study(
            solve, [(m, best, x, s) for x in _WAYS for s in seeds]
        )
        shares = [np.array([found[m, best, x, s] for s in seeds]) for x in _WAYS]
        rows.append(
            [str(m), str(best), *(f"{spread(x)}, {x.min():.3f}" for x in shares)]
        )
    yield table(["objectives", "optimum at", *_TITLES], rows)
