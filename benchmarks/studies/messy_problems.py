"""Problems whose data do not look like a smooth test function.

As in `suite`, objectives are minimised and constraints hold at 0 or above. The defaults
of the package were chosen on the problems in `TUNED`, with seeds from 100 up. All other
problems are only reported.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import moocore
import numpy as np
import pandas as pd
import torch
from botorch.test_functions.multi_objective import CONSTR
from numpy.typing import NDArray
from torch import Tensor

from benchmarks.problems import make_problem
from benchmarks.studies.suite import Task, from_botorch, make_task, search_front

# For each table, the sign that makes each of its last columns a minimised objective.
TABLES = {"arylation": [-1, 1], "suzuki": [-1, -1], "lipid_particles": [-1, -1, 1]}
PLATE_TABLES = {
    "coupling_plates": [-1, -1],
    "arylation": TABLES["arylation"],
    "translation": [-1, 1],
    "stream_processor": [-1, 1],
}
_SIGNS = TABLES | PLATE_TABLES
# Functions of COCO's bbob-biobj, each with its instance. They pair every group of
# bbob: separable, moderate, ill-conditioned, multimodal and weakly structured.
_BBOB = {2: 6, 23: 6, 46: 6, 3: 7, 7: 8, 15: 9, 28: 10, 36: 7, 44: 8, 55: 9}
_FAULTS = ["", "+too_bad", "+too_good", "+wall"]

FAMILIES = {
    "tables": list(TABLES),
    "bbob-biobj, 5 inputs": [f"bbob{number}_5" for number in _BBOB],
    "bbob-biobj, 20 inputs": [f"bbob{number}_20" for number in _BBOB],
    "many inputs": ["bowls_60", "zdt2_100"],
    "constraints": [
        *("constr", "constr+clipped", "disc_brake", "disc_brake+clipped"),
        "needle+clipped",
    ],
    "plateaus": ["rare_yield", "saturated"],
    "noise and faults": [
        name + fault for name in ("bowls", "vehicle_safety") for fault in _FAULTS
    ],
}
TUNED = {
    *("arylation", "suzuki", "bowls_60", "constr", "constr+clipped", "rare_yield"),
    *(f"bbob{number}_{d}" for number in (2, 23, 46) for d in (5, 20)),
    *("bowls" + fault for fault in _FAULTS),
}

_vector = partial(torch.tensor, dtype=torch.float64)


@cache
def make_messy_task(name: str) -> Task:
    base, _, fault = name.partition("+")
    if base in _SIGNS:
        return _table(base)
    if base.startswith("bbob"):
        return _bbob(*map(int, base.removeprefix("bbob").split("_")))
    task = _MAKERS[base]()
    if fault == "clipped":
        return replace(task, report=partial(_clip, task.num_objectives))
    if fault == "wall":
        return replace(task, report=partial(_add_wall, task, _spread(task)))
    if fault:
        size = {"too_bad": 25.0, "too_good": -4.0}[fault]
        return replace(task, report=partial(_add_glitch, size * _spread(task)))
    return task


def best_hypervolume(name: str) -> float:
    """That of the whole table, of the true front, or of a long seeded search."""
    task = make_messy_task(name)
    if task.rows is not None:
        return task.hypervolume(task.evaluate(task.rows).numpy())
    if name == "zdt2_100":
        return task.hypervolume(make_problem("zdt2").front)
    if name == "bowls_60":
        ends = _vector(_wide_centres())
        line = ends[0].lerp(ends[1], torch.linspace(0, 1, 2000).double().unsqueeze(1))
        return task.hypervolume(task.evaluate(line).numpy())
    if name.startswith("needle"):
        around = torch.stack([_NEEDLE - _NEEDLE_RADIUS, _NEEDLE + _NEEDLE_RADIUS])
        task = replace(task, bounds=around)
    return task.hypervolume(search_front(task, 10_000))


def _table(name: str) -> Task:
    # One of the Suzuki table's bases is called "None".
    path = Path(__file__).parents[1] / "data" / f"{name}.csv"
    table = pd.read_csv(path, keep_default_na=False)
    signs = _SIGNS[name]
    inputs = table.iloc[:, : -len(signs)]
    Y = table.iloc[:, -len(signs) :] * signs
    is_text = [not pd.api.types.is_numeric_dtype(kind) for kind in inputs.dtypes]
    columns = [
        pd.factorize(values)[0] if flag else values
        for flag, (_, values) in zip(is_text, inputs.items(), strict=True)
    ]
    X = _vector(np.column_stack(columns))
    outputs = _vector(Y.to_numpy())
    front = moocore.filter_dominated(outputs.numpy())
    levels = {j: x.unique().tolist() for j, x in enumerate(X.T)}
    return Task(
        torch.stack(X.aminmax(dim=0)),
        _vector(front.max(0) + 0.1 * np.ptp(front, axis=0)),
        lambda points: outputs[torch.cdist(points, X, p=1).argmin(1)],
        budget=40,
        categories={j: values for j, values in levels.items() if is_text[j]},
        steps={j: values for j, values in levels.items() if not is_text[j]},
        rows=X,
    )


def _bbob(number: int, d: int) -> Task:
    import cocoex

    options = f"dimensions: {d} function_indices: {number}"
    problem = cocoex.Suite("bbob-biobj", f"instances: {_BBOB[number]}", options)[0]

    def evaluate(X: Tensor) -> Tensor:
        return _vector(np.array([problem(x) for x in X.numpy()]))

    # So few evaluations seldom pass the true nadir, from which all would score 0.
    points = np.random.default_rng(0).uniform(-5, 5, (2000, d))
    easy = evaluate(_vector(points)).quantile(0.1, dim=0)
    nadir = _vector(problem.largest_fvalues_of_interest)
    return Task(_vector([[-5] * d, [5] * d]), easy.maximum(nadir), evaluate)


def _cube(d: int) -> Tensor:
    return _vector([[0] * d, [1] * d])


def _bowls(X: Tensor) -> Tensor:
    return torch.stack([(X - centre).square().sum(1) for centre in (0.25, 0.75)], 1)


def _wide_centres() -> NDArray:
    return np.random.default_rng(1).uniform(0.1, 0.9, (2, 60))


def _wide_bowls() -> Task:
    """Each input matters a little less than the one before."""
    centres = _vector(_wide_centres())
    weights = _vector(0.85 ** np.arange(60))

    def evaluate(X: Tensor) -> Tensor:
        return (X.unsqueeze(1) - centres).square() @ weights

    return Task(_cube(60), 1.1 * evaluate(centres).amax(0), evaluate, budget=200)


def _wide_zdt2() -> Task:
    problem = make_problem("zdt2", dim=100)
    return Task(problem.bounds, _vector([1.1, 6.0]), problem, budget=200)


def _constr() -> Task:
    source = CONSTR()
    evaluate = partial(from_botorch, source)
    return Task(source.get_buffer("bounds"), _vector([1.1, 10]), evaluate, 2, budget=40)


# A ball of this radius holds a millionth of the four-dimensional unit cube.
_NEEDLE = _vector([0.7, 0.35, 0.6, 0.45])
_NEEDLE_RADIUS = (2e-6 / np.pi**2) ** 0.25


def _needle() -> Task:
    def evaluate(X: Tensor) -> Tensor:
        slack = _NEEDLE_RADIUS - (X - _NEEDLE).norm(dim=1, keepdim=True)
        return torch.cat([_bowls(X), slack], 1)

    return Task(_cube(4), 1.2 * _bowls(_NEEDLE[None])[0], evaluate, 1)


def _rare_yield() -> Task:
    """The yield is positive in 6% of the box."""

    def evaluate(X: Tensor) -> Tensor:
        distance = (X - _vector([0.3, 0.72, 0.7])).norm(dim=1)
        return torch.stack([-100 * (1 - distance / 0.245).clamp_min(0), X.sum(1)], 1)

    return Task(_cube(3), _vector([0, 3]), evaluate, budget=48)


def _saturated() -> Task:
    """A conversion that is 0% in much of the box and 100% in some, and its cost."""

    def evaluate(X: Tensor) -> Tensor:
        drive = X[:, 0] * (0.5 + X[:, 1]) - 2 * (X[:, 2:] - 0.6).square().sum(1)
        cost = X[:, 0] ** 2 + 0.7 * X[:, 1] + 0.2 * X[:, 3]
        return torch.stack([-(150 * drive - 20).clamp(0, 100), cost], 1)

    return Task(_cube(5), _vector([0, 1.2]), evaluate, budget=40)


def _with_noise(task: Task) -> Task:
    return replace(task, noise_std=(0.01 * _spread(task)).tolist(), budget=40)


def _spread(task: Task) -> Tensor:
    """From each objective's best value on a rough front to the reference point."""
    front = moocore.filter_dominated(search_front(task, 200))
    return task.ref_point - _vector(front).amin(0)


def _clip(m: int, X: Tensor, Y: Tensor, count: int) -> Tensor:
    return torch.cat([Y[:, :m], Y[:, m:].clamp_max(0)], 1)


def _add_glitch(size: Tensor, X: Tensor, Y: Tensor, count: int) -> Tensor:
    """The sixth reading is far off."""
    return Y + size * (count + torch.arange(len(Y)) == 5).unsqueeze(1)


def _add_wall(task: Task, spread: Tensor, X: Tensor, Y: Tensor, count: int) -> Tensor:
    """The first objective rises steeply past the reference point, so off the front."""
    beyond = ((Y - task.ref_point) / spread).clamp_min(0).amax(1)
    return Y + 400 * spread * beyond.square().unsqueeze(1) * torch.eye(len(spread))[0]


_MAKERS: dict[str, Callable[[], Task]] = {
    "bowls_60": _wide_bowls,
    "zdt2_100": _wide_zdt2,
    "constr": _constr,
    "disc_brake": lambda: replace(make_task("disc_brake"), budget=40),
    "needle": _needle,
    "rare_yield": _rare_yield,
    "saturated": _saturated,
    "bowls": lambda: _with_noise(Task(_cube(4), _vector([1.1, 1.1]), _bowls)),
    "vehicle_safety": lambda: _with_noise(make_task("vehicle_safety")),
}
