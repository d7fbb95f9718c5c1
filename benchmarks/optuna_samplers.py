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


def solve(who: str, m: int, trials: int, seed: int) -> list[float]:
    """The final hypervolume on DTLZ2, and the seconds per model-based trial."""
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
    # One model-based trial warms up.
    study.optimize(objective, STARTUP_TRIALS + 1)
    start, timed_trials = time.perf_counter(), trials - STARTUP_TRIALS - 1
    study.optimize(objective, timed_trials)
    seconds = (time.perf_counter() - start) / timed_trials
    return [
        problem.hypervolume(torch.tensor([t.values for t in study.trials])),
        seconds,
    ]


def report(run: Run) -> Iterator[str]:
    seeds, trials = (range(3), 40) if run.full else (range(2), 14)
    arms = [(who, m, trials) for m in (3, 5) for who in SAMPLERS]
    results = run.study(solve, [(*arm, seed) for seed in seeds for arm in arms])
    rows = []
    for arm in arms:
        volumes, seconds = zip(*(results[*arm, seed] for seed in seeds), strict=True)
        rows.append(
            [arm[1], arm[0], spread(volumes), duration(sum(seconds) / len(seeds))]
        )
    yield table(["m", "sampler", "final hypervolume", "time per trial"], rows)
