"""Table 1 of Yang et al. (2017): decomposition and evaluation together."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.fronts import botorch_ehvi, make_front
from benchmarks.runner import Run
from benchmarks.tables import duration, table
from benchmarks.timing import CapExceededError, Timing, capped, show, timed
from botorch_ehvi3d import decompose, functional, reference

# The paper's seconds for KMAC and IRS_fast, in C++ on a Xeon E5-2667 v2, by the size of
# its concave front and the number of candidates. Its other shapes take about as long.
PAPER = {
    (10, 1): (0.00007, 0.00026),
    (10, 1000): (0.00840, 0.02597),
    (100, 1): (0.00031, 0.04895),
    (100, 1000): (0.06285, 7.67280),
    (1000, 1): (0.00332, 91.51055),
    (1000, 1000): (0.50981, 2499.29737),
}
ORIGIN = torch.zeros(3, dtype=torch.float64)
SCHEMES: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "ours": lambda mean, std, Y: functional.ehvi(mean, std, decompose(Y, ORIGIN)),
    "BoTorch": lambda mean, std, Y: botorch_ehvi(Y)(mean, std),
    "slice-update": partial(reference.slice_update, ref_point=ORIGIN),
    "delta-HSO": partial(reference.delta_hso, ref_point=ORIGIN),
}


def time_scheme(who: str, n: int, count: int) -> Timing | CapExceededError:
    mean, std = (ORIGIN.new_full((count, 3), value) for value in (10, 2.5))
    call = partial(SCHEMES[who], mean, std, make_front(n))
    try:
        seconds, values = timed(call, seconds=0.15, repeats=1)
    except ValueError:
        return CapExceededError("refused")
    return Timing(seconds, float(values[0]))


def report(run: Run) -> Iterator[str]:
    rows = []
    for n, count in list(PAPER)[: 6 if run.full else 2]:
        timings = [capped(time_scheme, who, n, count, seconds=8) for who in SCHEMES]
        values = [t.result for t in timings if isinstance(t, Timing)]
        np.testing.assert_allclose(values, values[0], rtol=1e-9)
        rows.append([n, count, *map(show, timings), *map(duration, PAPER[n, count])])
    yield table(["n", "candidates", *SCHEMES, "paper: KMAC", "paper: IRS_fast"], rows)
