"""What each heuristic buys: paired runs of `Optimizer` with and without it."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from botorch.test_functions.multi_objective import SRN
from torch import Tensor

from benchmarks.runner import Run
from benchmarks.studies import plates
from benchmarks.studies.contenders import record
from benchmarks.studies.messy_problems import PLATE_TABLES, make_messy_task
from benchmarks.studies.suite import TITLES, Task, from_botorch, make_task
from benchmarks.tables import paired_change, table
from botorch_ehvi3d.model import driver, hyperparameters
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.propose import batch, point_by_point, reference


class Rule(NamedTuple):
    """How to switch it off, the problem that it was made for, and some others."""

    owner: object
    replacements: dict
    problems: list[str]


_RULES = {
    "scouts": Rule(
        point_by_point,
        {"_SCOUT_PERIOD": 1},
        ["zdt3", "constr+clipped", "bbob7_20"],
    ),
    "corners": Rule(
        point_by_point,
        {"_CORNER_PENALTY": 0.0},
        ["dtlz2", "saturated", "bbob7_20", "bbob23_20"],
    ),
    "noisy margin": Rule(
        reference,
        {"_NOISY_MARGIN": 0.1},
        ["branin_currin", "bowls", "vehicle_safety+too_bad"],
    ),
    "gaps for a flat output": Rule(
        batch, {"has_flat_output": lambda _: False}, ["rare_yield", "saturated"]
    ),
    "least violation": Rule(
        batch, {"least_violation": lambda *_: None}, ["needle+clipped", "srn"]
    ),
    "likely feasible": Rule(
        Model, {"expects_feasible": lambda _, X: X[:, 0].isnan()}, ["srn"]
    ),
    "stepped": Rule(
        hyperparameters,
        {"_STEPPED_LENGTHSCALE": hyperparameters._LENGTHSCALE},
        ["gear_train", "translation"],
    ),
    "wider violations": Rule(
        driver, {"_WIDENING": 0.0}, ["constr+clipped", "disc_brake+clipped"]
    ),
}


def _gear_train(X: Tensor) -> Tensor:
    error = (6.931 - X[:, 2] * X[:, 3] / (X[:, 0] * X[:, 1])).abs()
    return torch.stack([error, X.amax(1)], 1)


def _make(name: str) -> Task:
    if name == "srn":
        source = SRN()
        bounds = source.get_buffer("bounds")
        evaluate = partial(from_botorch, source)
        return Task(bounds, bounds.new_tensor([250, 20]), evaluate, 2, budget=40)
    if name != "gear_train":
        return make_task(name) if name in TITLES else make_messy_task(name)
    bounds = torch.tensor([[12.0] * 4, [60.0] * 4], dtype=torch.float64)
    teeth = {j: [float(x) for x in range(12, 61)] for j in range(4)}
    return Task(
        bounds, bounds.new_tensor([6.5, 34]), _gear_train, budget=40, steps=teeth
    )


def solve(name: str, without: str, seed: int) -> float:
    rule = _RULES.get(without)
    with patch.multiple(rule.owner, **rule.replacements) if rule else nullcontext():
        if name in PLATE_TABLES:
            return plates.solve(name, "Optimizer", 24, seed)["volume"]
        task = _make(name)
        recorder = record(task, "Optimizer", 4, seed, time_limit=600)
    return task.hypervolume(np.array(recorder.outputs))


def report(run: Run) -> Iterator[str]:
    rows = []
    for rule, (*_, names) in _RULES.items():
        seeds = range(30 if run.full else 2)
        cases = [(n, x, s) for n in names for x in ("nothing", rule) for s in seeds]
        results = run.kept("rules").study(solve, cases)
        for name in names:
            on, off = (
                np.array([results[name, x, s] for s in seeds])
                for x in ("nothing", rule)
            )
            label = rule if name == names[0] else ""
            rows.append([label, TITLES.get(name, name), *paired_change(off, on)])
    columns = ["change in hypervolume, with its standard error", "in the worst seed's"]
    yield table(["switched off", "problem", *columns], rows)
