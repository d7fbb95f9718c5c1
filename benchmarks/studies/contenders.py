"""One seeded run of one method on one of the study's problems."""

import time
import warnings
from contextlib import ExitStack, suppress
from functools import partial
from unittest.mock import patch

import optuna
import torch
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.loops import compile_botorchs_kernel, run_loop
from benchmarks.studies.suite import Task, make_task
from benchmarks.studies.table_peers import Function, run_baybe, run_qlognehvi
from botorch_ehvi3d import Optimizer, SlicePartitioning

BUDGET = Task.budget
# No batch starts after this many seconds.
TIME_LIMIT = 1200
# Here qLogNEHVI would spend most of that limit on BoTorch's box decomposition. It is
# lent ours, which covers the same region.
ON_OUR_BOXES = ["dtlz7", "vehicle_safety", "car_side_impact", "penicillin"]
THEIR_BOXES = "botorch.utils.multi_objective.hypervolume.FastNondominatedPartitioning"


class _OutOfTime(BaseException):
    """Not an `Exception`, which an optimiser might take for a failed evaluation."""


class Recorder:
    """Evaluates a task, and notes the true outputs and the time spent outside it."""

    def __init__(self, task: Task, seed: int, time_limit: float) -> None:
        self._time_limit = time_limit
        self._task = task
        self._noise = torch.Generator().manual_seed(seed)
        self._start = time.process_time()
        self.outputs: list[list[float]] = []
        self.seconds: list[float] = []

    def discount(self, seconds: float) -> None:
        """Do not count time that was spent on something other than the method."""
        self._start += seconds

    def __call__(self, X: Tensor) -> Tensor:
        now = time.process_time()
        Y = self._task.evaluate(X)
        self.outputs += [[float(f"{y:.7g}") for y in row] for row in Y.tolist()]
        self.seconds += [round(now - self._start, 2)] * len(X)
        if now - self._start > self._time_limit:
            raise _OutOfTime
        self.discount(time.process_time() - now)
        if self._task.report is not None:
            Y = self._task.report(X, Y, len(self.outputs) - len(X))
        if self._task.noise_std is None:
            return Y
        draws = torch.randn(Y.shape, generator=self._noise, dtype=Y.dtype)
        return Y + draws * Y.new_tensor(self._task.noise_std)


def solve(name: str, method: str, q: int, seed: int) -> dict[str, list]:
    """Per evaluation, the noise-free outputs and the method's seconds until then."""
    with ExitStack() as patches:
        if method == "qLogNEHVI" and name in ON_OUR_BOXES:
            patches.enter_context(patch(THEIR_BOXES, SlicePartitioning))
        recorder = record(make_task(name), method, q, seed, TIME_LIMIT)
    return {"Y": recorder.outputs, "seconds": recorder.seconds}


def record(task: Task, method: str, q: int, seed: int, time_limit: float) -> Recorder:
    if method in ("qLogEHVI", "qLogNEHVI", "BayBE"):
        compile_botorchs_kernel()
    own_loops = {
        "Optimizer": run_optimizer,
        "GPSampler": _run_optuna,
        "BayBE": run_baybe,
        "random": _run_at_random,
        **({"qLogNEHVI": run_qlognehvi} if task.categories else {}),
    }
    recorder = Recorder(task, seed, time_limit)
    with suppress(_OutOfTime):
        own_loops.get(method, partial(run_plain_loop, method))(task, recorder, q, seed)
    return recorder


def make_optimizer(task: Task, seed: int) -> Optimizer:
    m = task.num_objectives
    return Optimizer(
        task.bounds,
        m,
        maximize=False,
        seed=seed,
        constraints=dict.fromkeys(range(m, m + task.num_constraints), (0.0, None)),
        noisy=None if task.noise_std is None else True,
        cat_dims=task.categories,
        discrete_dims=task.steps,
    )


def run_optimizer(task: Task, f: Function, q: int, seed: int) -> None:
    make_optimizer(task, seed).run(lambda x: f(x[None]), task.budget, q, progress=False)


def _run_at_random(task: Task, f: Function, q: int, seed: int) -> None:
    torch.manual_seed(seed)
    if (X := task.rows) is not None:
        f(X[torch.randperm(len(X))[: task.budget]])
    else:
        lower, upper = task.bounds
        f(lower.lerp(upper, torch.rand(task.budget, len(lower)).double()))


def run_plain_loop(method: str, task: Task, f: Function, q: int, seed: int) -> None:
    signs = torch.tensor([-1] * task.num_objectives + [1] * task.num_constraints)
    for _ in run_loop(
        lambda X: signs * f(X),
        task.bounds,
        -task.ref_point,
        method,
        q=q,
        num_initial=task.num_initial,
        budget=task.budget,
        seed=seed,
        noisy=task.noise_std is not None,
    ):
        pass


def _run_optuna(task: Task, f: Function, q: int, seed: int) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    m = task.num_objectives
    ranges = task.bounds.T.tolist()

    def suggest(trial: optuna.Trial, j: int) -> float:
        if j in task.categories:
            return trial.suggest_categorical(f"x{j}", task.categories[j])
        if j in task.steps:
            return task.steps[j][trial.suggest_int(f"x{j}", 0, len(task.steps[j]) - 1)]
        return trial.suggest_float(f"x{j}", *ranges[j])

    def objective(trial: optuna.Trial) -> list[float]:
        x = [suggest(trial, j) for j in range(len(ranges))]
        y = f(task.bounds.new_tensor([x]))[0].tolist()
        for i, slack in enumerate(y[m:]):
            trial.set_constraint(f"c{i}", -slack)
        return y[:m]

    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=task.num_initial)
    study = optuna.create_study(directions=["minimize"] * m, sampler=sampler)
    start = draw_sobol_samples(task.bounds, task.num_initial, 1, seed=seed)[:, 0]
    for x in () if task.categories else start:
        study.enqueue_trial({f"x{i}": value for i, value in enumerate(x.tolist())})
    study.optimize(objective, task.budget)
