"""How many evaluations land within tolerance of a target, by what the GP models."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.multi_objective.logei import (
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.loops import compile_botorchs_kernel, fit_botorchs_gp
from benchmarks.runner import Run
from benchmarks.studies.suite import make_task
from benchmarks.tables import duration, table
from botorch_ehvi3d import Optimizer

_NEW_POINTS = 24
_Q = 4
_SEEDS = {"`targets`": 10, "a GP on the distance": 10, "qLogNEHVI": 2}


class Problem(NamedTuple):
    """The first output should hit the `target`, and the second is minimised."""

    bounds: Tensor
    evaluate: Callable[[Tensor], Tensor]
    target: float
    tolerance: float
    worst: float


def _viscosity(X: Tensor) -> Tensor:
    viscosity = 90 * (2.5 * X[:, 0] + X[:, 1] * X[:, 2] - 0.8 * X[:, 3]).exp()
    cost = X[:, 0] + 0.4 * X[:, 1] + (X[:, 2] - 0.3) ** 2 + (X[:, 3] - 0.7) ** 2
    return torch.stack([viscosity, cost], 1)


def _make(name: str) -> Problem:
    if name == "viscosity":
        cube = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=torch.float64)
        return Problem(cube, _viscosity, 550, 5, 2)
    task = make_task(name)
    aim = (8.5, 0.02, 1700.0) if name == "vehicle_safety" else (7.0, 0.05, 50.0)
    return Problem(task.bounds, lambda X: task.evaluate(X)[:, [1, 0]], *aim)


def solve(name: str, method: str, seed: int) -> list[float]:
    """The number of new points within tolerance, and the seconds taken."""
    bounds, evaluate, target, tolerance, worst = _make(name)
    ref_point = bounds.new_tensor([2 * tolerance, worst])

    def closeness(Y: Tensor, X: Tensor | None = None) -> Tensor:
        return -distances(Y)

    def distances(Y: Tensor) -> Tensor:
        return torch.stack([(Y[..., 0] - target).abs(), Y[..., 1]], -1)

    targets = {0: target} if method == "`targets`" else None
    optimizer = Optimizer(
        bounds, 2, maximize=False, ref_point=ref_point, targets=targets, seed=seed
    )
    X = optimizer.ask(2 * (bounds.shape[1] + 1))
    torch.manual_seed(seed)
    if method == "qLogNEHVI":
        compile_botorchs_kernel()
    start = time.process_time()
    if method == "qLogNEHVI":
        objective = GenericMCMultiOutputObjective(closeness)
        for _ in range(_NEW_POINTS // _Q):
            model = fit_botorchs_gp(X, evaluate(X), bounds)
            acqf = qLogNoisyExpectedHypervolumeImprovement(
                model, -ref_point, X, objective=objective, prune_baseline=True
            )
            batch, _ = optimize_acqf(
                acqf, bounds, _Q, 10, 512, {"maxiter": 200}, sequential=True
            )
            X = torch.cat([X, batch])
    else:

        def f(x: Tensor) -> Tensor:
            return evaluate(x[None]) if targets else distances(evaluate(x[None]))

        X = optimizer.run(f, len(X) + _NEW_POINTS, _Q, progress=False).X
    hits = distances(evaluate(X[-_NEW_POINTS:]))[:, 0] <= tolerance
    return [int(hits.sum()), time.process_time() - start]


def report(run: Run) -> Iterator[str]:
    rows = []
    for name in ["viscosity", "vehicle_safety", "branin_currin"][
        : 3 if run.full else 1
    ]:
        rows.append([name.replace("_", " ")])
        for method, count in _SEEDS.items():
            cases = [(name, method, seed) for seed in range(count if run.full else 1)]
            hits, seconds = np.array(
                [*run.kept("targets").study(solve, cases).values()]
            ).T
            rows[-1].append(
                f"{hits.mean():.1f}, {hits.min():.0f}, {duration(seconds.mean())}"
            )
    yield table([f"hits of {_NEW_POINTS}: mean, worst, time", *_SEEDS], rows)
