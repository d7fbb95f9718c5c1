"""`EHVISampler` beside Optuna's own samplers on mixed and discrete problems.

The three machine parts follow the formulas of Tanabe and Ishibuchi's RE suite (2020).
"""

import math
import time
import warnings
from collections.abc import Iterator

import moocore
import numpy as np
import optuna
from optuna import Trial

from benchmarks.runner import Run
from benchmarks.tables import duration, spread, table
from botorch_ehvi3d.integrations.optuna import EHVISampler

TRIALS = 40
STARTUP = 10
SAMPLERS = {
    "EHVISampler": EHVISampler,
    "GPSampler": optuna.samplers.GPSampler,
    "TPESampler": optuna.samplers.TPESampler,
}
# Young's modulus in GPa, density in kg/m^3 and yield stress in MPa.
_METALS = {
    "steel": (200, 7850, 350),
    "aluminium": (70, 2700, 250),
    "titanium": (114, 4430, 880),
}


def vessel(trial: Trial) -> list[float]:
    """Cost, and minus the volume; plates come in sixteenths of an inch."""
    shell, head = (
        trial.suggest_float(x, 0.0625, 6.25, step=0.0625) for x in ("shell", "head")
    )
    radius = trial.suggest_float("r", 10, 200)
    length = trial.suggest_float("l", 10, 240)
    trial.set_constraint("shell", 0.0193 * radius - shell)
    trial.set_constraint("head", 0.00954 * radius - head)
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    return [cost, -math.pi * radius**2 * (length + 4 / 3 * radius)]


def spring(trial: Trial) -> list[float]:
    """Volume and shear stress, with whole coils and a log-scaled wire."""
    coils = trial.suggest_int("coils", 1, 70)
    diameter = trial.suggest_float("D", 0.6, 3)
    wire = trial.suggest_float("wire", 0.09, 0.5, log=True)
    ratio = diameter / wire
    wahl = (4 * ratio - 1) / (4 * ratio - 4) + 0.615 / ratio
    stiffness = 11.5e6 * wire**4 / (8 * coils * diameter**3)
    trial.set_constraint("travel", 1.25 - 700 / stiffness)
    volume = math.pi**2 * diameter * wire**2 * (coils + 2) / 4
    return [volume, 8 * wahl * 1000 * diameter / (math.pi * wire**3)]


def cantilever(trial: Trial) -> list[float]:
    """Mass and deflection of a metre of tube under 1 kN, in one of three metals."""
    modulus, density, limit = _METALS[trial.suggest_categorical("metal", list(_METALS))]
    is_round = trial.suggest_categorical("section", ["round", "square"]) == "round"
    outer = trial.suggest_float("outer", 0.02, 0.1)
    inner = outer - 2e-3 * trial.suggest_int("wall", 1, 8)
    area = (outer**2 - inner**2) * (math.pi / 4 if is_round else 1)
    inertia = (outer**4 - inner**4) * (math.pi / 64 if is_round else 1 / 12)
    trial.set_constraint("stress", 500e-6 * outer / inertia - limit)
    return [density * area, 1e-3 / (3 * modulus * inertia)]


def gear_train(trial: Trial) -> list[float]:
    """The error of the ratio, and the largest gear."""
    a, b, c, d = teeth = [trial.suggest_int(name, 12, 60) for name in "abcd"]
    return [abs(6.931 - c * d / (a * b)), max(teeth)]


PROBLEMS = {f.__name__: f for f in (vessel, spring, cantilever, gear_train)}
# On the gear train a run's luck matters more than its sampler.
_SEEDS = {name: range(100 if name == "gear_train" else 5) for name in PROBLEMS}


def solve(name: str, sampler: str, seed: int) -> dict:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    made = SAMPLERS[sampler](seed=seed, n_startup_trials=STARTUP)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=made)
    start = time.process_time()
    study.optimize(PROBLEMS[name], TRIALS, timeout=600)
    trials = study.trials
    return {
        "seconds": (time.process_time() - start) / (len(trials) - STARTUP),
        "repeats": len(trials) - len({tuple(t.params.values()) for t in trials}),
        "Y": [t.values for t in trials if max(t.constraints.values(), default=0) <= 0],
    }


def report(run: Run) -> Iterator[str]:
    plan = _SEEDS if run.full else {"vessel": range(2)}
    results = run.study(
        solve, [(n, s, i) for n, seeds in plan.items() for i in seeds for s in SAMPLERS]
    )
    rows = []
    for name, seeds in plan.items():
        runs = {s: [results[name, s, seed] for seed in seeds] for s in SAMPLERS}
        best = moocore.filter_dominated(
            np.array([y for arm in runs.values() for r in arm for y in r["Y"]])
        )
        volume = moocore.Hypervolume(ref=best.max(0) + 0.1 * np.ptp(best, axis=0))
        cells = []
        for arm in runs.values():
            shares = [volume(r["Y"]) / volume(best) if r["Y"] else 0.0 for r in arm]
            seconds = duration(float(np.mean([r["seconds"] for r in arm])))
            cells.append(f"{spread(shares)}, {min(shares):.3f}, {seconds}")
        repeats = [str(sum(r["repeats"] for r in arm)) for arm in runs.values()]
        rows.append([name.replace("_", " "), *cells, ", ".join(repeats)])
    yield table(["mean (std), worst, per trial", *SAMPLERS, "repeats"], rows)
