"""Table 1 of Yang et al. (2017): decomposition and evaluation together."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.fronts import SHAPES, botorch_ehvi, make_front
from benchmarks.studies import Run
from benchmarks.tables import duration, table
from benchmarks.timing import CapExceededError, Timing, capped, show, timed
from botorch_ehvi3d import decompose, functional, reference

COUNTS = [1, 10, 100, 1000]
# The paper's seconds for each of `COUNTS`, in C++ on a Xeon E5-2667 v2.
KMAC = {
    ("convex", 10): [0.00005, 0.00021, 0.00095, 0.00754],
    ("convex", 100): [0.00038, 0.00099, 0.00831, 0.06462],
    ("convex", 1000): [0.00390, 0.01067, 0.06517, 0.53801],
    ("concave", 10): [0.00007, 0.00014, 0.00077, 0.00840],
    ("concave", 100): [0.00031, 0.00146, 0.00768, 0.06285],
    ("concave", 1000): [0.00332, 0.01079, 0.06696, 0.50981],
    ("cliff", 10): [0.00007, 0.00013, 0.00075, 0.00761],
    ("cliff", 100): [0.00029, 0.00112, 0.00689, 0.06099],
    ("cliff", 1000): [0.00344, 0.01007, 0.06480, 0.51032],
}
IRS_FAST = {
    ("convex", 10): [0.00037, 0.00056, 0.00304, 0.02778],
    ("convex", 100): [0.05337, 0.13730, 0.93196, 8.38585],
    ("convex", 1000): [94.72402, 155.77306, 795.11319, 2838.31854],
    ("concave", 10): [0.00026, 0.00054, 0.00294, 0.02597],
    ("concave", 100): [0.04895, 0.12927, 0.85124, 7.67280],
    ("concave", 1000): [91.51055, 149.58491, 744.46691, 2499.29737],
    ("cliff", 10): [0.00026, 0.00055, 0.00278, 0.02725],
    ("cliff", 100): [0.04730, 0.12709, 0.80735, 7.46205],
    ("cliff", 1000): [136.37944, 165.34537, 731.03794, 2543.16864],
}
ORIGIN = torch.zeros(3, dtype=torch.float64)
SCHEMES: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "ours": lambda mean, std, Y: functional.ehvi(mean, std, decompose(Y, ORIGIN)),
    "BoTorch": lambda mean, std, Y: botorch_ehvi(Y)(mean, std),
    "slice-update": partial(reference.slice_update, ref_point=ORIGIN),
    "delta-HSO": partial(reference.delta_hso, ref_point=ORIGIN),
}


def time_scheme(who: str, shape: str, n: int, count: int) -> Timing | CapExceededError:
    mean, std = (ORIGIN.new_full((count, 3), value) for value in (10, 2.5))
    call = partial(SCHEMES[who], mean, std, make_front(n, 3, shape))
    try:
        seconds, values = timed(call, seconds=0.15, repeats=1)
    except ValueError:
        return CapExceededError("refused")
    return Timing(seconds, float(values[0]))


def report(run: Run) -> Iterator[str]:
    rows = []
    for shape in SHAPES if run.full else ["concave"]:
        for n in (10, 100, 1000) if run.full else (100,):
            latest: dict[str, Timing | CapExceededError] = {}
            for i, count in enumerate(COUNTS):
                for who in SCHEMES:
                    # What passed the cap with fewer candidates is not tried again.
                    if not isinstance(latest.get(who), CapExceededError):
                        latest[who] = capped(
                            time_scheme, who, shape, n, count, seconds=6
                        )
                values = [t.result for t in latest.values() if isinstance(t, Timing)]
                np.testing.assert_allclose(values, values[0], rtol=1e-9)
                paper = (duration(times[shape, n][i]) for times in (KMAC, IRS_FAST))
                rows.append([shape, n, count, *map(show, latest.values()), *paper])
    header = ["front", "n", "candidates", *SCHEMES, "paper: KMAC", "paper: IRS_fast"]
    yield table(header, rows)
