"""What ten times the inputs, ingredients, categories or rows cost a campaign."""

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.runner import Run
from benchmarks.tables import significant, table
from botorch_ehvi3d import Campaign, Choice, Integer, Real

_STEPS = ("define", "tell", "ask", "front", "save", "load")


def _define(kind: str, size: int) -> tuple[dict[str, Any], list[str]]:
    names = [f"x{i}" for i in range(3 if kind in ("rows", "categories") else size)]
    if kind == "inputs":
        return dict.fromkeys(names, Integer(1, 10_000)), []
    inputs: dict[str, Any] = dict.fromkeys(names, Real(0, 1))
    if kind == "ingredients":
        return inputs, [f"{'+'.join(names)} == 1", f"count({','.join(names)}) <= 3"]
    if kind == "categories":
        inputs["kind"] = Choice(f"Mol{i}" for i in range(size))
    return inputs, []


def _steps(kind: str, size: int) -> Iterator[Callable[[], object]]:
    inputs, limits = _define(kind, size)
    goals = {"u": "max", "v": "min"}
    count = size if kind == "rows" else 40
    campaign = Campaign(inputs, goals, limits, seed=0)
    rows = Campaign(inputs, goals, limits, seed=0, num_initial=count).ask(count)
    X = rows.filter(regex=r"x\d").rank(pct=True).to_numpy()
    Y = np.sin(3 * X @ np.random.default_rng(0).dirichlet(np.ones(X.shape[1]), 2).T)
    rows = pd.concat([rows, pd.DataFrame(Y, columns=list(goals))], axis=1)
    yield lambda: Campaign(inputs, goals, limits, seed=0)
    yield lambda: campaign.tell(rows)
    yield lambda: campaign.ask(2)
    yield campaign.front
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "campaign.json")
        yield lambda: campaign.save(path)
        yield lambda: Campaign.load(path)


def _seconds(step: Callable[[], object]) -> float:
    start = time.process_time()
    step()
    return time.process_time() - start


def _bytes(step: Callable[[], object]) -> float:
    """The peak of Python's and NumPy's allocations."""
    tracemalloc.start()
    step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(run: Run) -> Iterator[str]:
    rows = []
    with warnings.catch_warnings(action="ignore"):
        list(map(_seconds, _steps("rows", 20)))
        for kind, size in {
            "inputs": 10,
            "ingredients": 8,
            "categories": 50,
            "rows": 2500,
        }.items():
            times = [
                np.min(
                    [
                        [*map(_seconds, _steps(kind, n))]
                        for _ in range(1 + 2 * run.full)
                    ],
                    0,
                )
                for n in (size, 10 * size)
            ]
            peaks = [
                np.array([*map(_bytes, _steps(kind, n))]) for n in (size, 10 * size)
            ]
            ratios = zip(
                times[1] / times[0], peaks[1] / peaks[0], times[1], strict=True
            )
            cells = [
                "{}x, {}x ({} s)".format(*(significant(x, 2) for x in one))
                for one in ratios
            ]
            rows.append([f"{size} to {10 * size} {kind}", *cells])
    yield table(["time, memory (the larger one's time)", *_STEPS], rows)
