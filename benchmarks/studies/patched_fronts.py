"""The fronts that each framework finds, with `patch_botorch` and without."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
import torch
from botorch.utils.sampling import draw_sobol_samples

from benchmarks.frameworks import PROGRAMS, Results
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import table
from botorch_ehvi3d import patch_botorch

_PROBLEMS = ("zdt1", "dtlz2")
_NUM_INPUTS = 4
_NUM_INITIAL = 10
_NUM_ROUNDS = 5
_BATCH_SIZE = 3


def solve(name: str, problem_name: str, is_patched: bool, seed: int) -> float:
    """The share of the true front's hypervolume, for two objectives."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    problem = make_problem(problem_name, 2, _NUM_INPUTS)
    X = draw_sobol_samples(problem.bounds, _NUM_INITIAL, 1, seed=seed)[:, 0]
    with patch_botorch() if is_patched else nullcontext():
        for _ in range(_NUM_ROUNDS):
            results = Results(X.numpy(), problem(X).numpy(), problem.ref_point.tolist())
            X = torch.cat([X, torch.tensor(PROGRAMS[name](results, _BATCH_SIZE, seed))])
    return problem.hypervolume(problem(X))


def report(run: Run) -> Iterator[str]:
    seeds = range(3 if run.full else 1)
    pairs = [(name, problem) for name in PROGRAMS for problem in _PROBLEMS]
    sides = False, True
    shares = run.study(
        solve, [(*x, side, seed) for seed in seeds for x in pairs for side in sides]
    )
    rows = []
    for pair in pairs:
        row = list(pair)
        for side in sides:
            found = [shares[*pair, side, seed] for seed in seeds]
            row.append(f"{np.mean(found):.3f} ({min(found):.3f})")
        rows.append(row)
    yield table(["program", "problem", "as it is", "patched"], rows)
