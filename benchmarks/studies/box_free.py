"""The criteria without boxes in the study's plain loop, and on eight objectives."""

import time
from collections.abc import Iterator

import moocore
import numpy as np
import torch

from benchmarks.loops import run_loop
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.studies.study import Arm, collect
from benchmarks.studies.suite import TITLES
from benchmarks.tables import by_columns, duration, spread, table

_ARMS = [Arm(method, 4) for method in ("LogEHVI", "qLogPolarEHVI", "qLogAEHVI")]
_MANY = 8
_DIM = 9
_BUDGET = 60
_SEEDS = range(10)


def solve_many(method: str, seed: int) -> list[float]:
    """The dominated share of the cube below 1.1, and the seconds taken."""
    problem = make_problem("dtlz2", _MANY, _DIM)
    start = time.process_time()
    ref_point = torch.full((_MANY,), 1.1, dtype=torch.float64)
    *_, last = run_loop(
        lambda X: -problem(X),
        problem.bounds,
        -ref_point,
        method,
        q=4,
        num_initial=2 * (_DIM + 1),
        budget=_BUDGET,
        seed=seed,
    )
    seconds = time.process_time() - start
    volume = moocore.hypervolume(-last.Y.numpy(), ref=ref_point.numpy())
    return [volume / 1.1**_MANY, seconds]


def report(run: Run) -> Iterator[str]:
    names = list(TITLES)[: 10 if run.full else 1]
    results = collect(run, names, _ARMS, lambda *_: range(1, 3))
    finals = np.array([[results[name, arm].final for arm in _ARMS] for name in names])
    columns = [
        [TITLES[name], *(f"{x:.3f}" for x in row.mean(1))]
        for name, row in zip(names, finals, strict=True)
    ]
    columns.append(["mean", *(f"{x:.3f}" for x in finals.mean((0, 2)))])
    yield by_columns(["q = 4", *(arm.method for arm in _ARMS)], columns)
    if not run.full:
        return
    methods = ["qLogPolarEHVI", "qLogNParEGO", "Sobol"]
    cases = [(method, seed) for seed in _SEEDS for method in methods]
    many = run.kept("box_free").study(solve_many, cases)
    row = ["eight objectives"]
    for method in methods:
        volumes, seconds = np.array([many[method, seed] for seed in _SEEDS]).T
        row.append(
            f"{spread(volumes)}, {volumes.min():.3f}, {duration(seconds.mean())}"
        )
    yield table(["mean (std), worst seed, time", *methods], [row])
