"""A whole run of the paper's size, beside a cold `fit_gpytorch_mll` and qLogNEHVI.

BoTorch's loop is stopped once it has used `_PATIENCE` times our wall time.
"""

from collections.abc import Iterator

import torch
from loops import run_loop
from problems import make_problem

from benchmarks.aehviego import BATCH_SIZE, solve
from benchmarks.studies import Run
from benchmarks.tables import duration, table

_PATIENCE = 10


def race(name: str, m: int) -> list[str]:
    ours = solve(name, m, seed=0)["seconds"]
    problem = make_problem(name, m)
    num_initial, budget = 11 * problem.bounds.shape[1] - 1, 100 * m
    for state in run_loop(
        lambda X: -problem(X),
        problem.bounds,
        -torch.from_numpy(problem.ref_point),
        "qLogNEHVI",
        q=BATCH_SIZE,
        num_initial=num_initial,
        budget=budget,
        seed=0,
    ):
        theirs = state.fitting + state.acquisition
        if theirs > _PATIENCE * ours:
            break
    done = f"{len(state.X) - num_initial} of {budget - num_initial}"
    bound = "" if len(state.X) == budget else "over "
    return [duration(ours), duration(theirs), done, f"{bound}{theirs / ours:.1f}x"]


def report(run: Run) -> Iterator[str]:
    results = run.study(
        race, [("dtlz2", 3), ("zdt1", 2)] if run.full else [("zdt1", 2)]
    )
    yield table(
        ["problem", "m", "ours, whole run", "BoTorch", "its points so far", "ratio"],
        [[name.upper(), m, *row] for (name, m), row in results.items()],
    )
