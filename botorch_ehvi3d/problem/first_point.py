"""Finds one point of a polytope on the inputs' steps, where sampling finds none."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse
from torch import Tensor

from botorch_ehvi3d.problem.inputs import ROUNDING, Discrete, Input, Listed
from botorch_ehvi3d.problem.polytope import Polytope


def find_point(
    polytope: Polytope, inputs: Sequence[Input], pinned: Mapping[int, float]
) -> Tensor | None:
    """By an integer programme, which gives up after a few seconds.

    Each variable counts its input's steps, or else is a share of its range.
    """
    d = len(inputs)
    lists = {}
    base, unit, most = np.array([[x.low, x.high - x.low, 1.0] for x in inputs]).T
    is_whole = np.zeros(d, dtype=bool)
    for j, one in enumerate(inputs):
        if j in pinned:
            base[j] = pinned[j]
            unit[j] = 0.0
        elif isinstance(one, Listed) and not _is_even(one):
            lists[j] = (one.offered - base[j]) / unit[j]
        elif isinstance(one, Discrete):
            base[j] = one.value(np.zeros(1))[0]
            unit[j] = one.least_gap
            most[j] = one.count - 1
            is_whole[j] = True
    matrix = polytope.matrix.numpy()
    rhs = polytope.rhs.numpy()
    # The solver's tolerances are absolute.
    sizes = np.abs(matrix * unit).max(1) + ROUNDING * np.abs(rhs)
    sizes[sizes == 0] = 1.0
    own = matrix * unit / sizes[:, None]
    rhs = (rhs - matrix @ base) / sizes
    # An uneven list has a binary variable per value. One is set, and gives the input.
    count = sum(map(len, lists.values()))
    start = d
    links: Any = sparse.lil_array((2 * len(lists), d + count))
    for i, (j, shares) in enumerate(lists.items()):
        span = slice(start, start + len(shares))
        start = span.stop
        links[2 * i, span] = 1.0
        links[2 * i + 1, span] = shares.clip(0, 1)
        links[2 * i + 1, j] = -1.0
    sums = np.tile([1.0, 0.0], len(lists))
    result = optimize.milp(
        np.zeros(d + count),
        integrality=np.append(is_whole, np.ones(count)),
        bounds=(0, np.append(most, np.ones(count))),
        constraints=optimize.LinearConstraint(
            sparse.vstack(
                [sparse.csr_array(np.pad(own, ((0, 0), (0, count)))), links.tocsr()]
            ),
            np.append(rhs, sums),
            np.append(np.where(polytope.is_equality.numpy(), rhs, np.inf), sums),
        ),
        options={"time_limit": 5},
    )
    return None if result.x is None else torch.from_numpy(base + unit * result.x[:d])


def _is_even(one: Listed) -> bool:
    return bool(
        np.allclose(np.diff(one.offered), one.least_gap, rtol=ROUNDING**2, atol=0)
    )
