"""One trial in Ax after 60 observations of three-objective DTLZ2."""

import logging
import statistics
import time
from collections.abc import Iterator, Mapping

import torch
from botorch.utils.sampling import draw_sobol_samples

from benchmarks.loops import compile_botorchs_kernel
from benchmarks.problems import make_problem
from benchmarks.runner import Run
from benchmarks.tables import table
from benchmarks.timing import Timing, capped, ratio, show

_NUM_OBSERVED = 60


def time_trials(is_ours: bool, count: int) -> Timing:
    """The median of `count` trials, after one that warms up."""
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from botorch_ehvi3d.integrations.ax import generation_strategy

    logging.disable(logging.WARNING)
    torch.manual_seed(0)
    problem = make_problem("dtlz2", 3, 6)
    client = Client()
    names = list("uvwxyz")
    client.configure_experiment(
        [RangeParameterConfig(name, (0, 1), "float") for name in names]
    )
    client.configure_optimization(
        "-a, -b, -c", outcome_constraints=[f"{name} <= 1.1" for name in "abc"]
    )
    if is_ours:
        client.set_generation_strategy(generation_strategy())
    else:
        compile_botorchs_kernel()
        client.configure_generation_strategy()

    def complete(index: int, point: Mapping) -> None:
        y = problem(problem.bounds.new_tensor([point[name] for name in names]))
        client.complete_trial(index, dict(zip("abc", y.tolist(), strict=True)))

    X = draw_sobol_samples(problem.bounds, _NUM_OBSERVED - 2, 1, seed=0)[:, 0]
    for x in X.tolist():
        point: dict = dict(zip(names, x, strict=True))
        complete(client.attach_trial(point), point)
    times = []
    # The first is the centre of the box.
    for _ in range(count + 2):
        start = time.perf_counter()
        trials = client.get_next_trials(max_trials=1)
        times.append(time.perf_counter() - start)
        complete(*trials.popitem())
    return Timing(statistics.median(times[2:]), None)


def report(run: Run) -> Iterator[str]:
    count = 3 if run.full else 1
    ours, theirs = (capped(time_trials, x, count, seconds=300) for x in (True, False))
    row = [show(ours), show(theirs), ratio(theirs, ours)]
    yield table(["`generation_strategy()`", "Ax's default", "ratio"], [row])
