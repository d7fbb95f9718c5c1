"""The study's ten problems. Objectives are minimised; constraints hold at 0 or above.

A reference point lies about a tenth of the true front's extent past its nadir.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import moocore
import numpy as np
import torch
from botorch.test_functions import multi_objective
from numpy.typing import NDArray
from pymoo.problems import get_problem
from torch import Tensor

from benchmarks.problems import make_problem

TITLES = {
    "zdt1": "ZDT1",
    "zdt3": "ZDT3",
    "dtlz2": "DTLZ2",
    "dtlz7": "DTLZ7",
    "vehicle_safety": "vehicle safety",
    "car_side_impact": "car side impact",
    "penicillin": "penicillin",
    "welded_beam": "welded beam",
    "disc_brake": "disc brake",
    "branin_currin": "noisy Branin-Currin",
}
SYNTHETIC = list(TITLES)[:4]
_FROM_BOTORCH = {
    "vehicle_safety": ("VehicleSafety", [1698.55, 11.206, 0.28646]),
    "car_side_impact": ("CarSideImpact", [45.345, 4.5115, 13.333, 10.337]),
    "penicillin": ("Penicillin", [2.4175, 75.534, 508.1]),
    "disc_brake": ("DiscBrake", [5.71, 3.2171]),
    "branin_currin": ("BraninCurrin", [18.0, 6.0]),
}
# About 5% of each objective's range.
_NOISE = {"branin_currin": [15.19, 0.63]}


@dataclass(frozen=True)
class Task:
    """`evaluate` maps `n x d` points to noise-free objectives, then constraints.

    Attributes:
        categories: The values of each input that has no order.
        steps: The values of each input that takes only some ordered ones.
        rows: The only points that can be evaluated, if they are listed.
        report: Distorts what a method is told. It takes the points, their outputs and
            the number of earlier evaluations.
    """

    bounds: Tensor
    ref_point: Tensor
    evaluate: Callable[[Tensor], Tensor]
    num_constraints: int = 0
    noise_std: list[float] | None = None
    budget: int = 60
    categories: dict[int, list[float]] = field(default_factory=dict)
    steps: dict[int, list[float]] = field(default_factory=dict)
    rows: Tensor | None = None
    report: Callable[[Tensor, Tensor, int], Tensor] | None = None

    @property
    def num_objectives(self) -> int:
        return len(self.ref_point)

    @property
    def num_initial(self) -> int:
        """The peers' start: 2 (d + 1) points, or with many inputs Optuna's ten."""
        d = self.bounds.shape[1]
        return 2 * (d + 1) if d < 20 else 10

    def is_feasible(self, Y: NDArray) -> NDArray:
        return np.all(Y[:, self.num_objectives :] >= 0, axis=1)

    def hypervolume(self, Y: NDArray) -> float:
        objectives = Y[self.is_feasible(Y), : self.num_objectives]
        if len(objectives) == 0:
            return 0.0
        return moocore.hypervolume(objectives, ref=self.ref_point.numpy())


def make_task(name: str) -> Task:
    vector = partial(torch.tensor, dtype=torch.float64)
    if name in SYNTHETIC:
        problem = make_problem(name)
        return Task(problem.bounds, vector(problem.ref_point), problem)
    if name == "welded_beam":
        # BoTorch 0.18.1's version calls the designs that fail feasible.
        beam = get_problem(name)
        bounds = vector(np.stack([beam.xl, beam.xu]))
        return Task(bounds, vector([39.8, 0.0173]), partial(_from_pymoo, beam), 4)
    class_name, ref_point = _FROM_BOTORCH[name]
    source = getattr(multi_objective, class_name)()
    return Task(
        source.bounds,
        vector(ref_point),
        partial(from_botorch, source),
        getattr(source, "num_constraints", 0),
        _NOISE.get(name),
    )


def _from_pymoo(problem: Any, X: Tensor) -> Tensor:
    objectives, violations = problem.evaluate(X.numpy())
    return torch.from_numpy(np.hstack([objectives, -violations]))


def from_botorch(problem: Any, X: Tensor) -> Tensor:
    X = X.clamp(*problem.bounds)
    if hasattr(problem, "num_constraints"):
        return torch.cat([problem.evaluate_true(X), problem.evaluate_slack_true(X)], -1)
    return problem.evaluate_true(X)


def best_hypervolume(name: str) -> float:
    """That of the true front or, where no formula gives it, of a long seeded search."""
    task = make_task(name)
    if name in SYNTHETIC:
        return task.hypervolume(make_problem(name).front)
    return task.hypervolume(
        search_front(task, 4000 if name == "penicillin" else 20_000)
    )


def search_front(task: Task, size: int) -> NDArray:
    """The best outputs of 16 generations of `size` ever smaller mutations."""
    rng = np.random.default_rng(0)
    lower, upper = task.bounds.numpy()
    X = np.empty((0, len(lower)))
    Y = np.empty((0, task.num_objectives + task.num_constraints))
    children = rng.uniform(lower, upper, (size, len(lower)))
    for spread in np.geomspace(0.3, 0.002, 16):
        outputs = task.evaluate(torch.from_numpy(children)).numpy()
        is_feasible = task.is_feasible(outputs)
        X = np.vstack([X, children[is_feasible]])
        Y = np.vstack([Y, outputs[is_feasible]])
        on_front = moocore.is_nondominated(Y[:, : task.num_objectives])
        X = X[on_front]
        Y = Y[on_front]
        steps = rng.normal(size=children.shape) * (rng.random(children.shape) < 0.5)
        children = X[rng.integers(len(X), size=size)] + spread * (upper - lower) * steps
        children = children.clip(lower, upper)
    return Y
