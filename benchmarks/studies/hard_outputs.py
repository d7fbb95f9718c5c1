"""What objectives of ten orders of magnitude, and penalty values, cost `Optimizer`."""

from collections.abc import Iterator

import moocore
import numpy as np
import torch
from torch import Tensor

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.studies.suite import TITLES, Task, make_task, search_front
from benchmarks.tables import table
from botorch_ehvi3d import Optimizer

BUDGET = 60
BATCH_SIZE = 2
# Each form's sign, which is negative if it is maximised, and its description.
FORMS = {
    "clean": (1, "clean"),
    "steep": (1, "10^(10 u), minimised"),
    "mirrored": (-1, "-10^(10 u), maximised"),
    "peaked": (-1, "10^(-10 u), maximised"),
    "penalty": (1, "1e10 in part, minimised"),
    "negative": (-1, "-1e10 in part, maximised"),
}


def _distort(form: str, Y: Tensor, best: Tensor, worst: Tensor) -> Tensor:
    """As minimised objectives; u runs from 0 to 1 over each one's range."""
    u = (Y - best) / (worst - best)
    if form in ("steep", "mirrored"):
        return 10 ** (10 * u)
    return -(10 ** (-10 * u)) if form == "peaked" else Y


def _fails(task: Task, x: Tensor) -> bool:
    """In a fifth of the box, away from the fronts."""
    unit = (x - task.bounds[0]) / task.bounds.diff(dim=0)[0]
    return bool(unit[2] > 0.8)


def solve(name: str, form: str, seed: int) -> list[float]:
    """The share of the best hypervolume in the distorted units, and in the clean."""
    task = make_task(name)
    sign = FORMS[form][0]
    points = make_problem(name).front if name == "zdt1" else search_front(task, 4000)
    lower, upper = task.bounds.numpy()
    anywhere = np.random.default_rng(0).uniform(lower, upper, (10_000, len(lower)))
    front = torch.from_numpy(points)
    ends = front.amin(0), task.evaluate(torch.from_numpy(anywhere)).amax(0)

    def f(x: Tensor) -> Tensor:
        y = _distort(form, task.evaluate(x[None])[0], *ends)
        is_penalty = form in ("penalty", "negative") and _fails(task, x)
        return sign * (torch.full_like(y, 1e10) if is_penalty else y)

    optimizer = Optimizer(task.bounds, front.shape[1], maximize=sign < 0, seed=seed)
    X = optimizer.run(f, BUDGET, BATCH_SIZE, progress=False).X
    clean = task.evaluate(X)[optimizer.Y.abs().amin(1) != 1e10]
    distorted = sign * optimizer.Y, _distort(form, front, *ends)
    return [_share(*distorted), _share(clean, front)]


def _share(Y: Tensor, front: Tensor) -> float:
    best = front.numpy()
    volume = moocore.Hypervolume(ref=best.max(0) + 0.1 * np.ptp(best, axis=0))
    return volume(Y.numpy()) / volume(best)


def report(run: Run) -> Iterator[str]:
    names = ["zdt1", "vehicle_safety"][: 2 if run.full else 1]
    seeds = range(3)
    cases = [(name, form, seed) for name in names for form in FORMS for seed in seeds]
    results = run.study(solve, cases)
    rows = []
    for form, (_, title) in FORMS.items():
        cells = [title]
        for name in names:
            own, clean = np.array([results[name, form, seed] for seed in seeds]).T
            cells += [f"{x.mean():.3f}, {x.min():.3f}" for x in (own, clean)]
        rows.append(cells)
    units = [f"{TITLES[name]}, {x} units" for name in names for x in ("own", "clean")]
    yield table(["mean, worst seed", *units], rows)
