"""What a cheap source buys a `Campaign`, and what a useless one costs it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from benchmarks.runner import Run
from benchmarks.studies import messy_problems, suite
from benchmarks.studies.suite import TITLES, Task
from benchmarks.tables import table
from botorch_ehvi3d import Campaign, Fidelity, Real

TUNED_ON = ["zdt1", "zdt3", "dtlz2", "bbob2_5"]
HELD_OUT = ["dtlz7", "vehicle_safety", "disc_brake", "bbob7_5", "bbob15_5"]
# The source and the budget of each column.
_WAYS = [("none", 24), ("none", 36), ("biased", 24), ("useless", 32)]


def make_task(name: str) -> Task:
    if name in TITLES:
        return suite.make_task(name)
    return messy_problems.make_messy_task(name)


def best_hypervolume(name: str) -> float:
    return (suite if name in TITLES else messy_problems).best_hypervolume(name)


def evaluate(task: Task, unit_X: Tensor) -> Tensor:
    lower, upper = task.bounds
    return task.evaluate(lower.lerp(upper, unit_X))


def make_source(task: Task, kind: str, seed: int) -> Callable[[Tensor], Tensor]:
    """Cheap outputs at points of the unit cube.

    A biased source moves each point a twentieth of the way to a random one, and adds a
    wave of a fifth of each output's deviation. A useless one is just ten such waves.
    """
    generator = Generator().manual_seed(seed)
    d = task.bounds.shape[1]
    probes = torch.rand(256, d, generator=generator).double()
    std, mean = torch.std_mean(evaluate(task, probes), 0)
    frequencies = 4 * torch.randn(10, d, len(std), generator=generator).double()
    phases = 2 * torch.pi * torch.rand(10, 1, len(std), generator=generator)

    def source(unit_X: Tensor) -> Tensor:
        waves = std * (unit_X @ frequencies / d**0.5 + phases).cos()
        if kind == "useless":
            return mean + waves.sum(0) / 5**0.5
        moved = unit_X.lerp(probes[0], 0.05)
        return evaluate(task, moved) + 0.2 * waves[0]

    return source


def solve(name: str, kind: str, budget: int, q: int, seed: int) -> list[float]:
    """The hypervolume of the real runs, and their number."""
    task = make_task(name)
    names = [f"x{j}" for j in range(task.bounds.shape[1])]
    objectives = [f"f{j}" for j in range(task.num_objectives)]
    slacks = [f"g{j}" for j in range(task.num_constraints)]
    inputs: dict[str, Any] = dict.fromkeys(names, Real(0, 1))
    if kind != "none":
        inputs["level"] = Fidelity({"cheap": 0.1, "real": 1})
    source = make_source(task, kind, seed)
    real_outputs = []

    def f(setting: dict[str, Any]) -> dict[str, float]:
        unit_X = task.bounds.new_tensor([[setting[name] for name in names]])
        if setting.get("level") == "cheap":
            y = source(unit_X)[0].tolist()
        else:
            y = evaluate(task, unit_X)[0].tolist()
            real_outputs.append(y)
        return dict(zip(objectives + slacks, y, strict=True))

    limits = [f"{slack} >= 0" for slack in slacks]
    campaign = Campaign(inputs, dict.fromkeys(objectives, "min"), limits, seed=seed)
    campaign.run(f, budget, q, progress=False)
    return [task.hypervolume(np.array(real_outputs)), len(real_outputs)]


def report(run: Run) -> Iterator[str]:
    kept = run.kept("cheap_runs")
    names = [*HELD_OUT, *TUNED_ON] if run.full else TUNED_ON[:1]
    seeds = range(10 if run.full else 2)
    best = kept.study(best_hypervolume, [(name,) for name in names])
    cases = [(name, *way, 4, seed) for name in names for way in _WAYS for seed in seeds]
    runs = kept.study(solve, cases)
    rows = []
    for name in names:
        row = [TITLES.get(name, name) + (" (tuned on)" if name in TUNED_ON else "")]
        for way in _WAYS:
            volumes, counts = np.array([runs[name, *way, 4, s] for s in seeds]).T
            shares = volumes / best[name,]
            cell = f"{shares.mean():.3f}, {shares.min():.2f}"
            row.append(cell if way[0] == "none" else f"{cell} ({counts.mean():.0f})")
        rows.append(row)
    titles = ["24 real runs", "36 real runs", "24, biased source", "32, useless source"]
    yield table(["mean, worst seed (real runs)", *titles], rows)
