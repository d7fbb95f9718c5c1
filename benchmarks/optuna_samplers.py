"""Our `candidates_func` beside `BoTorchSampler`'s default and Optuna's `GPSampler`."""

import time
import warnings
from collections.abc import Iterator

import optuna
import torch
from loops import compile_botorchs_kernel
from optuna_integration import BoTorchSampler
from problems import make_problem

from benchmarks.studies import Run
from benchmarks.tables import duration, spread, table
from botorch_ehvi3d.integrations.optuna import candidates_func

SAMPLERS = ["ours", "BoTorchSampler", "GPSampler"]
STARTUP_TRIALS = 10
# No trial starts after this many seconds.
TIMEOUT = 30


def solve(who: str, m: int, trials: int, seed: int) -> list[float]:
    """The hypervolume on DTLZ2, seconds per model-based trial, and trials done."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    compile_botorchs_kernel()
    problem = make_problem("dtlz2", m, m + 3)
    if who == "GPSampler":
        sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=STARTUP_TRIALS)
    else:
        sampler = BoTorchSampler(
            candidates_func=candidates_func if who == "ours" else None,
            seed=seed,
            n_startup_trials=STARTUP_TRIALS,
        )

    def objective(trial: optuna.Trial) -> list[float]:
        x = [trial.suggest_float(f"x{i}", 0, 1) for i in range(m + 3)]
        return problem(torch.tensor(x, dtype=torch.float64)).tolist()

    study = optuna.create_study(directions=["minimize"] * m, sampler=sampler)
    study.optimize(objective, STARTUP_TRIALS)
    start = time.perf_counter()
    study.optimize(objective, trials - STARTUP_TRIALS, timeout=TIMEOUT)
    seconds = (time.perf_counter() - start) / (len(study.trials) - STARTUP_TRIALS)
    Y = torch.tensor([trial.values for trial in study.trials])
    return [problem.hypervolume(Y), seconds, len(Y)]


def report(run: Run) -> Iterator[str]:
    seeds, trials = range(2), 40 if run.full else 12
    arms = [(who, m, trials) for m in (3, 5) for who in SAMPLERS]
    results = run.study(solve, [(*arm, seed) for seed in seeds for arm in arms])
    rows = []
    for arm in arms:
        volumes, seconds, counts = zip(*(results[*arm, s] for s in seeds), strict=True)
        per_trial = duration(sum(seconds) / len(seeds))
        rows.append(
            [arm[1], arm[0], per_trial, ", ".join(map(str, counts)), spread(volumes)]
        )
    yield table(["m", "sampler", "time per trial", "trials done", "hypervolume"], rows)
