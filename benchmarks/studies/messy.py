"""The fronts that a budget buys on messy data, ours beside the peers'.

All results are kept in `results/messy.jsonl`. Delete a line to repeat its run.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.runner import Run
from benchmarks.studies.contenders import Recorder, make_optimizer, record
from benchmarks.studies.messy_problems import (
    FAMILIES,
    TABLES,
    TUNED,
    best_hypervolume,
    make_messy_task,
)
from benchmarks.studies.suite import Task
from benchmarks.tables import table

# Past this many seconds a peer starts no batch, and keeps what it has.
_TIME_LIMIT = 240
_COUNTS = (50, 100, 200)
# A run with many inputs takes ten times as long as the others.
_LONG_SEEDS = 10
# So many of our seeds also call `predict` at each proposal.
_PREDICTING_SEEDS = 4
# Beside the tables, this peer is too slow for more than some problems.
_FOR_QLOGNEHVI = set(FAMILIES["bbob-biobj, 5 inputs"]) - TUNED


class Arm(NamedTuple):
    """A method and its batch size, with its numbers of seeds."""

    method: str
    q: int
    on_tables: int
    elsewhere: int

    def __str__(self) -> str:
        return (
            self.method if self.method == "random" else f"{self.method}, q = {self.q}"
        )

    def seeds(self, name: str) -> range:
        if (name, self.method) == ("lipid_particles", "qLogNEHVI"):
            # It is ahead here, so the lead is measured more closely.
            return range(2 * self.on_tables)
        if name in TABLES:
            return range(self.on_tables)
        if self.method == "qLogNEHVI" and name not in _FOR_QLOGNEHVI:
            return range(0)
        is_long = name in FAMILIES["many inputs"]
        return range(min(self.elsewhere, _LONG_SEEDS) if is_long else self.elsewhere)


ARMS = [
    Arm("Optimizer", 1, 10, 4),
    Arm("Optimizer", 4, 20, 12),
    Arm("GPSampler", 1, 10, 2),
    Arm("qLogNEHVI", 4, 5, 1),
    Arm("BayBE", 4, 5, 0),
    Arm("random", 1, 20, 20),
]


def solve(name: str, method: str, q: int, seed: int) -> dict:
    """The hypervolume after 50, 100 and 200 evaluations or, if fewer, the budget."""
    task = make_messy_task(name)
    extra = {}
    if method == "Optimizer" and seed % 100 < _PREDICTING_SEEDS:
        recorder = Recorder(task, seed, _TIME_LIMIT)
        extra["covered"] = _run_and_predict(task, recorder, q, seed)
    else:
        recorder = record(task, method, q, seed, _TIME_LIMIT)
    Y = np.array(recorder.outputs)
    counts = _COUNTS if task.budget in _COUNTS else [task.budget]
    return extra | {
        "volumes": [float(f"{task.hypervolume(Y[:n]):.6g}") for n in counts],
        "evaluations": min(len(Y), task.budget),
        "seconds": recorder.seconds[-1],
    }


def _run_and_predict(task: Task, f: Recorder, q: int, seed: int) -> list[int]:
    """How many noise-free outputs lay in the 95% band, and how many were predicted."""
    optimizer = make_optimizer(task, seed)
    inside = []
    while (count := len(optimizer.X)) < task.budget:
        X = optimizer.ask(min(q, task.budget - count))
        if count >= 12:
            start = time.process_time()
            Y = task.evaluate(X)
            # Past the budget there is no glitch, and only clipping and walls remain.
            Y = Y if task.report is None else task.report(X, Y, task.budget)
            mean, std = optimizer.predict(X)
            inside += ((Y - mean).abs() <= 1.96 * std).flatten().tolist()
            f.discount(time.process_time() - start)
        for x in X.split(1):
            optimizer.tell(x, f(x))
    return [sum(inside), len(inside)]


def report(run: Run) -> Iterator[str]:
    families = FAMILIES if run.full else {"tables": list(TABLES)}
    names = [x for some in families.values() for x in some]
    kept = run.kept("messy")
    best = kept.study(best_hypervolume, [(name,) for name in names])
    cases = {
        (name, arm): [(name, arm.method, arm.q, seed) for seed in arm.seeds(name)]
        for name in names
        for arm in ARMS
    }
    runs = kept.study(solve, [case for some in cases.values() for case in some])

    def shares(name: str, arm: Arm) -> NDArray:
        return np.array([runs[x]["volumes"] for x in cases[name, arm]]) / best[name,]

    def row(title: str, members: list[str], column: int = -1) -> list[str]:
        cells = []
        for arm in ARMS:
            if not all(cases[name, arm] for name in members):
                cells.append("-")
                continue
            by_seed = np.mean([shares(name, arm)[:, column] for name in members], 0)
            worst = f", {by_seed.min():.2f}" if len(by_seed) > 1 else ""
            cells.append(f"{by_seed.mean():.3f}{worst}")
        return [title + " (tuned on)" * (members[0] in TUNED), *cells]

    rows = []
    for family, members in families.items():
        if family.startswith("bbob"):
            for is_tuned in (True, False):
                some = [name for name in members if (name in TUNED) == is_tuned]
                rows.append(row(f"{family}, {len(some)} functions", some))
        elif family == "many inputs":
            counts = list(enumerate(_COUNTS))
            rows += [row(f"{x} after {n}", [x], i) for x in members for i, n in counts]
        else:
            rows += [row(name, [name]) for name in members]
    yield table(["mean, worst seed", *map(str, ARMS)], rows)

    rows = []
    for arm in ARMS[:2]:
        rows.append([str(arm)])
        for members in families.values():
            results = [runs[x] for name in members for x in cases[name, arm]]
            inside, total = np.sum([x.get("covered", [0, 0]) for x in results], 0)
            rows[-1].append(f"{inside / total:.1%}")
    yield table(["inside the 95% band", *families], rows)
