"""Whether `Optimizer` finds every part of a front, judged by its worst seed."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import by_columns
from botorch_ehvi3d import Optimizer

BUDGET = 120
# A patch of DTLZ7's front is found once a point is this near to one of its points.
_NEAR = 0.1


def solve(name: str, q: int, seed: int) -> dict[str, float]:
    problem = make_problem(name)
    m = problem.num_objectives
    optimizer = Optimizer(problem.bounds, m, maximize=False, seed=seed)
    Y = optimizer.run(problem, BUDGET, q, progress=False).pareto_Y
    front = problem.front
    is_near = np.linalg.norm(front[:, None] - Y.numpy(), axis=2).min(1) < _NEAR
    patches = np.unique(front[is_near, :2] > 0.5, axis=0)
    return {"igd_plus": problem.igd_plus(Y), "patches": len(patches)}


def report(run: Run) -> Iterator[str]:
    names = ["zdt1", "zdt2", "zdt3", "dtlz7"] if run.full else ["zdt3"]
    settings = list(itertools.product(names, (1, 5)))
    seeds = range(20 if run.full else 2)
    results = run.study(solve, [(*one, seed) for seed in seeds for one in settings])
    columns = []
    for name in names:
        cells = [name.upper()]
        for q in (1, 5):
            runs = [results[name, q, seed] for seed in seeds]
            errors = [one["igd_plus"] for one in runs]
            cells.append(f"{np.mean(errors):.1e}, {max(errors):.1e}")
            if name == "dtlz7":
                cells[-1] += f"; all patches in {sum(r['patches'] == 4 for r in runs)}"
        columns.append(cells)
    yield by_columns(["mean IGD+, worst", "q = 1", "q = 5"], columns)
