"""`examples/compare_qehvi.py` over several problems, batch sizes and seeds."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from compare_qehvi import COLOURS, plot, trace
from matplotlib.figure import Figure

from benchmarks.studies import Run
from benchmarks.tables import spread, table

PROBLEMS = [("zdt1", 2), ("zdt3", 2), ("dtlz2", 3), ("dtlz7", 3)]
# Cold fits would take most of the time of the runs with q = 1.
WARM_START = True


def report(run: Run) -> Iterator[str]:
    problems, sizes = (PROBLEMS, [1, 5]) if run.full else (PROBLEMS[:1], [5])
    seeds, new_points = (range(5), 20) if run.full else (range(2), 10)
    settings = [(*problem, q, new_points) for problem, q in product(problems, sizes)]
    results = run.study(
        trace,
        [
            (*s, method, seed, WARM_START)
            for seed in seeds
            for s in settings
            for method in COLOURS
        ],
    )
    figure = Figure(figsize=(7 * len(sizes), 2.9 * len(problems)), layout="constrained")
    panels = figure.subplots(len(problems), 2 * len(sizes), sharey="row", squeeze=False)
    volumes, times = [], []
    for setting, (by_count, by_time) in zip(
        settings, panels.reshape(-1, 2), strict=True
    ):
        name, q = setting[0].upper(), setting[2]
        traces = {
            method: np.array(
                [results[*setting, method, seed, WARM_START] for seed in seeds]
            )
            for method in COLOURS
        }
        plot(traces, by_count, by_time)
        by_count.set_title(f"{name}, q = {q}", loc="left")
        ends = [runs[:, -1] for runs in traces.values()]
        volumes.append([name, q, *(spread(end[:, 1]) for end in ends)])
        seconds = ("{:.1f} + {:.1f}".format(*end[:, 2:].mean(0)) for end in ends[:-1])
        times.append([name, q, *seconds])
    panels[0, 0].legend()
    figure.savefig(run.folder / "comparison.png", dpi=80)
    yield table(["final hypervolume", "q", *COLOURS], volumes)
    yield table(["seconds fitting + acquiring", "q", *list(COLOURS)[:-1]], times)
