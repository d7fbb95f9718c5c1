"""One recommendation in each framework, with `patch_botorch` and without."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from functools import wraps
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

import torch
from botorch.acquisition.multi_objective import logei
from botorch.optim import optimize
from botorch.utils.sampling import draw_sobol_samples

from benchmarks.frameworks import PROGRAMS, Results
from benchmarks.loops import compile_botorchs_kernel
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import duration, significant, table
from benchmarks.timing import capped
from botorch_ehvi3d import patch_botorch

_NUM_OBSERVED = 60


class Times(NamedTuple):
    """In seconds. The acquisition step builds the criterion and maximises it."""

    acquisition: float
    whole: float


def _results(seed: int, has_limit: bool) -> Results:
    problem = make_problem("dtlz2", 3, 6)
    X = draw_sobol_samples(problem.bounds, _NUM_OBSERVED, 1, seed=seed)[:, 0]
    if not has_limit:
        return Results(X.numpy(), problem(X).numpy(), [1.1] * 3)
    heat = (X[:, :2] - 0.5).square().sum(1, keepdim=True)
    return Results(X.numpy(), torch.cat([problem(X), heat], 1).numpy(), [1.1] * 3, 0.16)


def _time_one(name: str, results: Results, seed: int) -> Times:
    spans = []

    def timed(function: Callable) -> Callable:
        # BayBE reads the constructor's signature.
        @wraps(function)
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **kwargs)
            spans.append(time.perf_counter() - start)
            return result

        return wrapped

    criterion = logei.qLogNoisyExpectedHypervolumeImprovement
    with ExitStack() as stack:
        for owner, part in (criterion, "__init__"), (optimize, "_optimize_acqf"):
            stack.enter_context(
                mock.patch.object(owner, part, timed(getattr(owner, part)))
            )
        torch.manual_seed(seed)
        start = time.perf_counter()
        PROGRAMS[name](results, 1, seed)
        whole = time.perf_counter() - start
    return Times(sum(spans), whole)


def _measure(name: str, has_limit: bool, rounds: int) -> list[Times]:
    """The medians without and with the patch, after a round that warms up."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    compile_botorchs_kernel()
    sides: list[list[Times]] = [[], []]
    for seed in range(rounds + 1):
        for is_patched, times in enumerate(sides):
            with patch_botorch() if is_patched else nullcontext():
                times.append(_time_one(name, _results(seed, has_limit), seed))
    return [Times(*map(median, zip(*times[1:], strict=True))) for times in sides]


def report(run: Run) -> Iterator[str]:
    rows = []
    for has_limit in False, True:
        for name in PROGRAMS:
            if has_limit and name == "BayBE":
                continue
            label = f"{name}, with a limit" if has_limit else name
            found = capped(_measure, name, has_limit, 3 if run.full else 1, seconds=900)
            if isinstance(found, Exception):
                rows.append([label, str(found), *"-" * 5])
                continue
            row = [label]
            for theirs, ours in zip(*found, strict=True):
                row += (
                    duration(theirs),
                    duration(ours),
                    f"{significant(theirs / ours)}x",
                )
            rows.append(row)
    steps = "acquisition step", "patched", "ratio", "whole call", "patched", "ratio"
    yield table(["program", *steps], rows)
