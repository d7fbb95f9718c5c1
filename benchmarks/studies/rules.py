"""What each heuristic buys: paired runs of `Optimizer` with and without it."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from botorch.test_functions.multi_objective import SRN
from torch import Tensor

from benchmarks.runner import Run
from benchmarks.studies.contenders import record
from benchmarks.studies.messy_problems import make_messy_task
from benchmarks.studies.suite import TITLES, Task, from_botorch, make_task
from benchmarks.tables import paired_change, table
from botorch_ehvi3d.fitting import hyperparameters, model_choice
from botorch_ehvi3d.loop.proposal import batch, heuristics, predicted_front
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate

_SWITCHES: dict[str, tuple[object, dict]] = {
    "scouts": (heuristics, {"_SCOUT_PERIOD": 1}),
    "jumps": (heuristics, {"_NUM_JUMPS": 0}),
    "corners": (heuristics, {"_CORNER_PENALTY": 0.0}),
    "possible ends": (predicted_front, {"possible_ends": lambda _, X, y: y[None][:0]}),
    "noisy margins": (
        heuristics,
        {"_NOISY_CAUTION": 0.0, "_NOISY_TRADE_OFF": 0.0, "_NOISY_MARGIN": 0.1},
    ),
    "stepped": (hyperparameters, {"_STEPPED_LENGTHSCALE_PRIOR": (-0.75, 1.5)}),
    "wider violations": (model_choice, {"_WIDENING": 0.0}),
    "least violation": (batch, {"least_violation": lambda *_: None}),
    "likely feasible": (Surrogate, {"expects_feasible": lambda _, X: X[:, 0].isnan()}),
}
# Each list holds problems where the rule should help, and others.
_PROBLEMS = {
    "scouts": ["zdt3", "welded_beam", "bbob7_5"],
    "jumps": [
        *("zdt3", "vehicle_safety", "car_side_impact", "dtlz2"),
        *("bbob7_5", "bbob7_20", "bbob15_20", "bbob23_20"),
    ],
    "corners": ["dtlz2", "bbob7_5", "bbob7_20"],
    "possible ends": ["vehicle_safety", "zdt3", "bbob7_20", "bbob23_20"],
    "noisy margins": ["branin_currin", "bowls", "vehicle_safety+wall"],
    "stepped": ["gear_train", "lipid_particles"],
    "wider violations": ["constr+clipped", "disc_brake+clipped"],
    "least violation": ["needle+clipped", "srn"],
    "likely feasible": ["srn", "needle+clipped"],
}


def _gear_train(X: Tensor) -> Tensor:
    error = (6.931 - X[:, 2] * X[:, 3] / (X[:, 0] * X[:, 1])).abs()
    return torch.stack([error, X.amax(1)], 1)


def _make(name: str) -> Task:
    if name == "srn":
        source = SRN()
        bounds, evaluate = source.get_buffer("bounds"), partial(from_botorch, source)
        return Task(bounds, bounds.new_tensor([250, 20]), evaluate, 2, budget=40)
    if name != "gear_train":
        return make_task(name) if name in TITLES else make_messy_task(name)
    bounds = torch.tensor([[12.0] * 4, [60.0] * 4], dtype=torch.float64)
    teeth = {j: [float(x) for x in range(12, 61)] for j in range(4)}
    return Task(
        bounds, bounds.new_tensor([6.5, 34]), _gear_train, budget=40, steps=teeth
    )


def solve(name: str, without: str, seed: int) -> float:
    task = _make(name)
    module, values = _SWITCHES.get(without, (None, {}))
    with patch.multiple(module, **values) if values else nullcontext():
        recorder = record(task, "Optimizer", 4, seed, time_limit=600)
    return task.hypervolume(np.array(recorder.outputs))


def report(run: Run) -> Iterator[str]:
    rows = []
    for rule, names in _PROBLEMS.items():
        seeds = range(20 if run.full else 2)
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
