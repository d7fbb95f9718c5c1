"""Evaluations that fail: the loop's model beside a plain regression on 1 and -1."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from benchmarks.runner import Run
from benchmarks.studies.messy_problems import make_messy_task
from benchmarks.studies.suite import TITLES, make_task
from benchmarks.tables import paired_change, table
from botorch_ehvi3d import Optimizer
from botorch_ehvi3d.model import fitting
from botorch_ehvi3d.model.classification import regress

BUDGET = 48
BATCH_SIZE = 4
# From the point in the unit cube, its constraints' slacks and a uniform number.
_FAILS: dict[str, Callable[[NDArray, NDArray, float], bool]] = {
    "infeasible": lambda x, slack, chance: bool((slack < 0).any()),
    "in a corner": lambda x, slack, chance: x[0] + x[1] < 0.5,
    "in a hole": lambda x, slack, chance: math.hypot(x[0] - 0.4, x[1]) < 0.25,
    "in one category": lambda x, slack, chance: x[0] == 0,
    "20% by chance": lambda x, slack, chance: chance < 0.2,
    "50% by chance": lambda x, slack, chance: chance < 0.5,
}
_TUNED = [
    ("constr", "infeasible"),
    ("disc_brake", "infeasible"),
    ("zdt1", "in a hole"),
    ("vehicle_safety", "20% by chance"),
]
_REPORTED = [
    ("welded_beam", "infeasible"),
    ("car_side_impact", "in a corner"),
    ("dtlz2", "in a hole"),
    ("suzuki", "in one category"),
    ("zdt3", "20% by chance"),
    ("arylation", "20% by chance"),
    ("bbob7_5", "50% by chance"),
]


def solve(name: str, failure: str, model: str, seed: int) -> list[float]:
    """The hypervolume, and the number of failures."""
    task = make_task(name) if name in TITLES else make_messy_task(name)
    m = task.num_objectives
    rng = np.random.default_rng(seed)
    outputs = []

    def f(x: Tensor) -> Tensor:
        y = task.evaluate(x[None])[0]
        unit_x = (x - task.bounds[0]) / task.bounds.diff(dim=0)[0]
        if _FAILS[failure](unit_x.numpy(), y[m:].numpy(), rng.random()):
            return torch.full((m,), torch.nan)
        outputs.append(y.numpy())
        return y[:m]

    optimizer = Optimizer(
        task.bounds,
        m,
        maximize=False,
        seed=seed,
        cat_dims=task.categories,
        discrete_dims=task.steps,
    )
    regression = patch.object(fitting, "fit_signs", regress)
    with (
        regression if model == "regression" else nullcontext(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".*evaluations failed")
        optimizer.run(f, BUDGET, BATCH_SIZE, progress=False)
    return [task.hypervolume(np.array(outputs)), len(optimizer.X_failed)]


def report(run: Run) -> Iterator[str]:
    seeds = range(20 if run.full else 2)
    models = ("default", "regression")
    problems = _TUNED + _REPORTED
    cases = [(*p, model, s) for p in problems for model in models for s in seeds]
    results = run.kept("failures").study(solve, cases)
    rows = []
    for name, failure in problems:
        (ours, our_failures), (plain, failures) = (
            np.array([results[name, failure, model, s] for s in seeds]).T
            for model in models
        )
        note = " (tuned on)" if (name, failure) in _TUNED else ""
        rows.append(
            [
                f"{TITLES.get(name, name)}, {failure}{note}",
                *paired_change(ours, plain),
                f"{our_failures.mean():.1f} ({failures.mean():.1f})",
            ]
        )
    columns = [
        "change in hypervolume",
        "in the worst seed's",
        "failures (regression's)",
    ]
    yield table(["evaluations that fail", *columns], rows)
