"""Boxes for any number of objectives, from one pass over the local lower bounds.

Follows Lacour, Klamroth and Fonseca (2017). Ranks are as in `sweep`.
"""

import numpy as np
from numpy.typing import NDArray


class TooManyBoxesError(ValueError):
    """The decomposition would pass `max_boxes`."""

    def __init__(self, max_boxes: int) -> None:
        super().__init__(max_boxes)

    def __str__(self) -> str:
        return (
            f"The exact criteria need more than max_boxes={self.args[0]:,} boxes for "
            "this front. Use `qLogPolarEHVI`, which needs none, or raise "
            "`max_boxes` (sampled fronts count together, so a lower `num_samples` "
            "helps too)."
        )


def local_bound_boxes(ranks: NDArray, max_boxes: int) -> tuple[NDArray, NDArray]:
    """One box per local lower bound of the front.

    Points enter in falling order of the last objective. A bound that a point passes
    is therefore final once raised to that point's level, and only the bounds still
    on the floor are searched.
    """
    m, n = ranks.shape
    last = m - 1
    top = n + 1
    ranks = ranks.astype(np.min_scalar_type(top))
    # defining[k, :, r] is the point whose k-th rank is r. Its own k-th entry is set
    # to infinity, so that a minimum over all k leaves it out.
    defining = np.full((m, last, top), top, dtype=ranks.dtype)
    for k in range(m):
        defining[k][:, ranks[k]] = ranks[:last]
    defining[range(last), range(last)] = top

    floor = np.zeros((last, 1), dtype=ranks.dtype)
    finished: list[NDArray] = []
    count = 1
    for level in range(n, 0, -1):
        point = defining[last, :, level]
        is_passed = (floor < point[:, None]).all(axis=0)
        passed = floor.compress(is_passed, axis=1)
        finished.append(passed)
        ceiling = np.full_like(passed, top)
        for k in range(last):
            np.minimum(ceiling, defining[k].take(passed[k], axis=1), out=ceiling)
        # A bound raised in one objective lives on only below its defining points.
        survives = point[:, None] < ceiling
        count += int(np.count_nonzero(survives))
        if count > max_boxes:
            raise TooManyBoxesError(max_boxes)
        objective, parent = survives.nonzero()
        raised = passed.take(parent, axis=1)
        raised[objective, np.arange(len(parent))] = point[objective]
        floor = np.concatenate([floor.compress(~is_passed, axis=1), raised], axis=1)
    finished.append(floor)

    levels = np.arange(n, -1, -1, dtype=ranks.dtype)
    sizes = [bounds.shape[1] for bounds in finished]
    lower = np.vstack([np.concatenate(finished, axis=1), levels.repeat(sizes)])
    upper = np.full_like(lower, top)
    for k in range(1, m):
        np.minimum(upper[:k], defining[k, :k].take(lower[k], axis=1), out=upper[:k])
    return lower, upper
