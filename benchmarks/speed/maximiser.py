"""`gen_candidates_trust_region` beside SciPy, from the same initial conditions."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from benchmarks.loops import make_criterion
from benchmarks.runner import Run
from benchmarks.studies.contenders import make_optimizer
from benchmarks.studies.suite import TITLES, make_task
from benchmarks.tables import duration, significant, table
from benchmarks.timing import capped
from botorch_ehvi3d import fit_gp, gen_candidates_trust_region
from botorch_ehvi3d.search.ascent import Effort, Function, ascend

_PROBLEMS = ["zdt3", "dtlz2", "vehicle_safety", "penicillin", "disc_brake"]
# The effort of `Optimizer`'s ascent.
_LOOP = Effort(steps=20, tolerance=0.02, optimism=4)


def compare(name: str, q: int, num_seeds: int) -> list[list[float]]:
    """Per seed, both log values and times, and what the effort of the loop leaves."""
    task = make_task(name)
    rows = []
    signs = torch.tensor([-1] * task.num_objectives + [1] * task.num_constraints)
    X = (
        make_optimizer(task, 0)
        .run(lambda x: task.evaluate(x[None]), 32, 8, progress=False)
        .X
    )
    Y = signs * task.evaluate(X)
    lower, upper = task.bounds
    acqf = make_criterion("LogEHVI", fit_gp(X, Y, task.bounds), -task.ref_point, X, Y)

    def value(unit_X: Tensor) -> Tensor:
        return acqf(lower.lerp(upper, unit_X.view(len(unit_X), q, -1)))

    # The first seed warms up.
    for seed in [0, *range(num_seeds)]:
        torch.manual_seed(seed)
        starts = gen_batch_initial_conditions(
            acqf, task.bounds, q, 10, 512, options={"sample_around_best": True}
        )
        row = []
        for maximise in gen_candidates_trust_region, gen_candidates_scipy:
            start = time.perf_counter()
            values = maximise(starts, acqf, lower, upper, options={"maxiter": 200})[1]
            row += [float(values.max()), time.perf_counter() - start]
        unit_X = ((starts - lower) / (upper - lower)).flatten(1)
        movable = torch.ones(unit_X.shape[1], dtype=torch.bool)
        ends = (
            [
                ascend(Function(value), unit_X, one, movable)
                for one in (_LOOP, Effort(200, 1e-4, 8))
            ]
            if q == 1
            else []
        )
        with torch.no_grad():
            rows.append(
                [
                    *row,
                    float(value(ends[1]).max() - value(ends[0]).max())
                    if ends
                    else np.nan,
                ]
            )
    return rows[1:]


def report(run: Run) -> Iterator[str]:
    rows = []
    for name in _PROBLEMS if run.full else _PROBLEMS[:1]:
        rows.append([TITLES[name]])
        for q in 1, 4:
            results = capped(compare, name, q, 10 if run.full else 2, seconds=300)
            ours, seconds, theirs, their_seconds, left = np.mean(results, 0)
            speed = significant(their_seconds / seconds, 2)
            rows[-1].append(f"{ours - theirs:+.3f}, {duration(seconds)}, {speed}x")
            if q == 1:
                left_by_loop = f"{left:.3f}"
        rows[-1].append(left_by_loop)
    header = ["log value over SciPy's, time, faster by", "q = 1", "joint q = 4"]
    yield table([*header, "left by `Optimizer`'s ascent"], rows)
