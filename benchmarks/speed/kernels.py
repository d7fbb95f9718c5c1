"""The box decomposition and the integrals alone, without a model."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from numpy.typing import NDArray
from optuna._hypervolume import get_non_dominated_box_bounds
from torch import Tensor

from benchmarks.fronts import botorch_ehvi, make_front, make_predictions
from benchmarks.runner import Run
from benchmarks.tables import by_columns, table
from benchmarks.timing import Timing, capped, in_turns, ratio, show, timed
from botorch_ehvi3d import decompose, functional
from botorch_ehvi3d.compiling.elementary import exp2
from botorch_ehvi3d.compiling.kernels import kernel
from botorch_ehvi3d.compiling.lanes import WIDTH, add_up, as_table, room_for, spread


def time_boxes(who: str, m: int, n: int, shape: str = "concave") -> Timing:
    """The result is the number of boxes and their volume below 10."""
    Y = make_front(n, m, shape)
    origin = Y.new_zeros(m)
    if who == "ours":
        seconds, boxes = timed(partial(decompose, Y, origin), repeats=9)
        lower = boxes.lower
        upper = boxes.upper
    elif who == "BoTorch":
        seconds, boxes = timed(partial(FastNondominatedPartitioning, origin, Y))
        lower, upper = boxes.get_hypercell_bounds()
    else:
        warnings.filterwarnings("ignore", "Box decomposition")
        call = partial(get_non_dominated_box_bounds, -Y.numpy(), origin.numpy())
        seconds, corners = timed(call)
        upper, lower = -torch.from_numpy(np.stack(corners))
    return Timing(
        seconds, (len(lower), float((upper.clamp_max(10) - lower).prod(1).sum()))
    )


def time_integrals(who: str, n: int, count: int, gradient: bool) -> Timing:
    if who == "floor":
        return time_floor(n, count)
    Y = make_front(n)
    mean, std = make_predictions(count)
    function: Callable[..., Tensor]
    if who == "BoTorch":
        function = botorch_ehvi(Y)
    else:
        limits = {"objective_bounds": [[0] * 3, [12] * 3]} if who == "tehvi" else {}
        boxes = decompose(Y, [0, 0, 0])
        function = partial(getattr(functional, who), boxes=boxes, **limits)
    inputs = mean.requires_grad_(gradient), std.requires_grad_(gradient)

    def call() -> Tensor:
        values = function(*inputs)
        return (
            torch.cat(torch.autograd.grad(values.sum(), inputs)) if gradient else values
        )

    seconds, result = timed(call, seconds=0.7, repeats=1)
    return Timing(seconds, result.numpy())


def time_floor(n: int, count: int) -> Timing:
    """The kernels' own `exp` of as many numbers as EHVI has edges, and no more."""
    room = room_for(1, 3 * n)
    room[:] = -10 * np.random.default_rng(0).random(room.shape)
    return timed(partial(_sum_of_exps, room, 3 * n, count // WIDTH))


@kernel
def _sum_of_exps(room: NDArray, length: int, repeats: int) -> float:
    table = as_table(room)
    total = spread(0.0)
    for repeat in range(repeats):
        for i in range(length):
            total += exp2(table[0, i] * (1 + 1e-3 * repeat))
    return add_up(total)


def report(run: Run) -> Iterator[str]:
    rows = []
    for m, n in [(3, 1000), (6, 30), (8, 30)] if run.full else [(3, 1000)]:
        ours = capped(time_boxes, "ours", m, n)
        cells = [m, n, f"{show(ours)}, {ours.result[0]:,}"]
        for peer in ("BoTorch", "Optuna"):
            theirs = capped(time_boxes, peer, m, n, seconds=25)
            cell = show(theirs)
            if isinstance(theirs, Timing):
                np.testing.assert_allclose(ours.result[1], theirs.result[1], rtol=1e-9)
                cell += f" ({ratio(theirs, ours)}), {theirs.result[0]:,}"
            cells.append(cell)
        rows.append(cells)
    yield table(["m", "n", "ours: time, boxes", "BoTorch", "Optuna"], rows)

    rounds = 3 if run.full else 1
    cliffs = [("ours", 3, n, "cliff") for n in (10**4, 10**5)]
    small, large = in_turns(time_boxes, cliffs, 2 * rounds + 1)
    yield (
        f"Cliff front: {show(small)} for 10,000 points and {show(large)} for 100,000, "
        f"{ratio(large, small)} as long.\n"
    )

    rows = []
    sizes = [(1000, 1000, False), (1000, 1000, True)]
    sizes += [(n, count, True) for n in (10, 100) for count in (1, 10)]
    for case in sizes if run.full else sizes[:1] + sizes[2:4]:
        ours, theirs = in_turns(
            time_integrals, [("ehvi", *case), ("BoTorch", *case)], rounds
        )
        if isinstance(theirs, Timing):
            np.testing.assert_allclose(ours.result, theirs.result, rtol=1e-6, atol=1e-9)
        work = "value and gradient" if case[2] else "value"
        rows.append([*case[:2], work, show(ours), show(theirs), ratio(theirs, ours)])
    yield table(["n", "candidates", "work", "ours", "BoTorch", "ratio"], rows)

    names = "ehvi", "log_ehvi", "floor", "poi", "tehvi"
    times = in_turns(time_integrals, [(name, *sizes[0]) for name in names], 3 * rounds)
    yield by_columns(
        ["1000 candidates, n = 1000", "time", "over `ehvi`"],
        [
            [name, show(t), ratio(t, times[0])]
            for name, t in zip(names, times, strict=True)
        ],
    )
