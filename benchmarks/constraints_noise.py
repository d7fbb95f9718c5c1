"""Constrained C2-DTLZ2 and noisy Branin-Currin, beside qLogNEHVI in the same loop."""

import time
from collections.abc import Iterator
from typing import Any

import moocore
import torch
from botorch.test_functions.multi_objective import C2DTLZ2, BraninCurrin
from loops import run_loop
from torch import Tensor

from benchmarks.studies import Run
from benchmarks.tables import duration, spread, table
from botorch_ehvi3d import Optimizer

METHODS = {
    "C2-DTLZ2": ["qLogNEHVI", "LogEHVI", "Optimizer"],
    "Branin-Currin": ["qLogNEHVI", "LogNEHVI", "Optimizer"],
}
BATCH_SIZE = 4


def solve(name: str, method: str, new_points: int, seed: int) -> list[float]:
    """The noise-free, feasible hypervolume as a share of the best, and the seconds."""
    constrained = name == "C2-DTLZ2"
    problem: Any = (
        C2DTLZ2(dim=4, num_objectives=2, negate=True)
        if constrained
        # About 5% of each objective's range.
        else BraninCurrin(noise_std=[15.19, 0.63], negate=True)
    )

    def f(X: Tensor) -> Tensor:
        if constrained:
            return torch.cat([problem(X), problem.evaluate_slack(X)], -1)
        return problem(X)

    num_initial = 2 * (problem.dim + 1)
    budget = num_initial + new_points
    if method == "Optimizer":
        torch.manual_seed(seed)
        start = time.perf_counter()
        optimizer = Optimizer(
            problem.bounds,
            2,
            ref_point=problem.ref_point,
            seed=seed,
            constraints={2: (0.0, None)} if constrained else None,
            noisy=not constrained,
        ).run(lambda x: f(x[None]), budget, BATCH_SIZE, progress=False)
        X, Y, seconds = optimizer.X, optimizer.Y, time.perf_counter() - start
    else:
        *_, (X, Y, fitting, acquisition) = run_loop(
            f,
            problem.bounds,
            problem.ref_point,
            method,
            q=BATCH_SIZE,
            num_initial=num_initial,
            budget=budget,
            seed=seed,
            num_restarts=5,
            raw_samples=256,
        )
        seconds = fitting + acquisition
    true_Y = problem(X, noise=False)[(Y[:, 2:] >= 0).all(1)].numpy()
    volume = moocore.hypervolume(true_Y, ref=problem.ref_point.numpy(), maximise=True)
    return [volume / problem.max_hv, seconds]


def report(run: Run) -> Iterator[str]:
    seeds, new_points = (range(10), 32) if run.full else (range(2), 8)
    arms = [(name, method) for name in METHODS for method in METHODS[name]]
    results = run.study(
        solve, [(*arm, new_points, seed) for seed in seeds for arm in arms]
    )
    rows = []
    for arm in arms:
        volumes, seconds = zip(
            *(results[*arm, new_points, s] for s in seeds), strict=True
        )
        rows.append([*arm, spread(volumes), duration(sum(seconds) / len(seeds))])
    yield table(["problem", "method", "final hypervolume", "time per run"], rows)
