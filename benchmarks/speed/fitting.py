"""`fit_gp` beside `fit_gpytorch_mll` on BoTorch's default GP, both from cold."""

from collections.abc import Iterator

import numpy as np
import torch
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.loops import fit_botorchs_gp
from benchmarks.runner import Run
from benchmarks.studies.suite import TITLES, Task, make_task
from benchmarks.tables import by_columns, significant
from benchmarks.timing import Timing, in_turns, ratio, show, timed
from botorch_ehvi3d import fit_gp

_HELD_OUT = 500


def _fit(is_ours: bool, task: Task, X: Tensor, Y: Tensor) -> Model:
    if not is_ours:
        return fit_botorchs_gp(X, Y, task.bounds)
    maximize = [False] * task.num_objectives + [True] * task.num_constraints
    noisy = task.noise_std is not None
    return fit_gp(X, Y, task.bounds, noisy=noisy, maximize=maximize)


def time_fit(name: str, is_ours: bool) -> Timing:
    task = make_task(name)
    X = draw_sobol_samples(task.bounds, 200, 1, seed=0)[:, 0]
    Y = task.evaluate(X)
    return Timing(timed(lambda: _fit(is_ours, task, X, Y), repeats=1).seconds, None)


def held_out_errors(name: str, n: int, seed: int) -> list[float]:
    """Our RMS error and BoTorch's, in each output's deviations, mean over outputs."""
    task = make_task(name)
    torch.manual_seed(seed)
    X = draw_sobol_samples(task.bounds, n + _HELD_OUT, 1, seed=seed)[:, 0]
    truth = task.evaluate(X)
    Y = truth[:n] + torch.randn_like(truth[:n]) * X.new_tensor(task.noise_std or 0.0)
    errors = []
    for is_ours in (True, False):
        mean = _fit(is_ours, task, X[:n], Y).posterior(X[n:]).mean.detach()  # type: ignore[attr-defined]
        rms = (mean - truth[n:]).square().mean(0).sqrt()
        errors.append(float((rms / truth.std(0)).mean()))
    return errors


def report(run: Run) -> Iterator[str]:
    columns = []
    timed_names = ["dtlz2", "dtlz7", "vehicle_safety", "penicillin"]
    for name in timed_names[: 4 if run.full else 1]:
        ours, theirs = in_turns(time_fit, [(name, True), (name, False)])
        columns.append([TITLES[name], show(ours), ratio(theirs, ours)])
    yield by_columns(["200 points, 3 outputs", "`fit_gp`", "faster by"], columns)

    names = list(TITLES)[: 10 if run.full else 1]
    sizes = (40, 200)
    seeds = range(2)
    results = run.study(
        held_out_errors, [(name, n, s) for name in names for n in sizes for s in seeds]
    )
    columns = []
    for name in names:
        means = [np.mean([results[name, n, s] for s in seeds], 0) for n in sizes]
        columns.append([TITLES[name], *(significant(a / b, 2) for a, b in means)])
    yield by_columns(["error over BoTorch's", *(f"n = {n}" for n in sizes)], columns)
