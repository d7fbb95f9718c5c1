"""Maximises the criterion once for each point, with the earlier ones pending.

Two rules of thumb bend that search, and `docs/benchmarks.md` has what each buys:

- A model may be sure, and wrong, that the front ends where it does. So some points are
  scouts, which are scored from a wider reference point.
- A GP is least sure toward the corners of the box, which draws early points there even
  against the model's bowl. So at first, points lose value with their distance from the
  centre.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.criteria.cover import shortlist, shortlist_size
from botorch_ehvi3d.propose.candidates import POPULATION, with_jumps
from botorch_ehvi3d.propose.options import Options
from botorch_ehvi3d.propose.reference import wider_window
from botorch_ehvi3d.propose.scorers import Scorers
from botorch_ehvi3d.search.ascent import Effort, Function, ascend

_EFFORT = Effort(steps=20, tolerance=0.02, optimism=4)
_THOROUGH_EFFORT = Effort(steps=200, tolerance=1e-7, optimism=40)
# The ascents from near the predicted front, and as many from anywhere.
_NUM_STARTS = 4
_NEIGHBOUR_STEPS = 3
_SCOUT_PERIOD = 4
# What a corner loses at first in log value against the centre.
_CORNER_PENALTY = 1.5
# The points per input over which that falls to 0, as many fronts do lie on faces.
_PENALIZED_POINTS = 6


def point_by_point(
    options: Options,
    scorers: Scorers,
    form: Callable[[Scorers, Tensor], Function],
    front: Tensor,
) -> Tensor:
    """The points that the batch lacks, or fewer if too few new ones are found.

    Args:
        form: The method of `scorers` that takes pending points and gives the criterion.
        front: Unit points on the predicted front.
    """
    space = options.space
    first = len(options.batch)
    wide = replace(scorers, window=wider_window(scorers.model, scorers.window))
    weights = _corner_weights(options)
    pool = None if options.pool is None else options.open_rows
    for _ in range(options.num_left):
        is_scout = len(options.unit_known) % _SCOUT_PERIOD == 1
        criterion = form(wide if is_scout else scorers, options.unit_pending)
        value = _less_at_corners(criterion, weights)
        if pool is None:
            x = space.from_unit(PointSearch(options, value).best_point(front))
        else:
            with torch.no_grad():
                values = value(space.to_unit(pool))
            # A large pool is scored in full only once.
            pool = pool[shortlist(values, shortlist_size(options.num_left))]
            x = pool[:1]
            pool = pool[1:]
        options = options.adding(x)
    return options.batch[first:]


def _corner_weights(options: Options) -> Tensor:
    """Each input's penalty. One with levels has none, as any level may be best."""
    space = options.space
    age = len(options.unit_known) / (_PENALIZED_POINTS * (space.d + 1))
    is_continuous = space.movable(discrete=False).double()
    shares = is_continuous / is_continuous.sum().clamp_min(1)
    return _CORNER_PENALTY * max(1 - age, 0) * shares


def _less_at_corners(value: Function, weights: Tensor) -> Function:
    if not weights.any():
        return value
    factors = weights.numpy()

    def on_arrays(unit_X: NDArray) -> tuple[NDArray, NDArray]:
        values, slopes = value.with_slopes(unit_X)
        offsets = 2 * unit_X - 1
        return values - offsets**2 @ factors, slopes - 4 * offsets * factors

    return Function(lambda X: value(X) - (2 * X - 1).square() @ weights, on_arrays)


@dataclass(frozen=True)
class PointSearch:
    """Searches a space that is not listed, in the unit cube."""

    options: Options
    value: Function
    is_thorough: bool = False

    def best_point(self, front: Tensor) -> Tensor:
        """`1 x d`, or `0 x d` if no new point is found, from the predicted `front`."""
        space = self.options.space
        generator = self.options.generator
        near = with_jumps(front, space, generator)
        # Some starts come from off the predicted front, where the model may be wrong.
        far = space.sample(POPULATION, generator)
        count = POPULATION // 4 if self.is_thorough else _NUM_STARTS
        starts = torch.cat([self._best(x, count) for x in (near, far)])
        ends = self._ascend(starts, discrete=True)
        points = self._new(torch.cat([ends, starts, far[: 2 * _NUM_STARTS]]))
        if space.has_neighbours:
            points = self._try_neighbours(torch.cat([points, ends]))
        return self._best(points, 1)

    def _try_neighbours(self, points: Tensor) -> Tensor:
        """Change one level at a time, then fit the continuous inputs to the best."""
        for _ in range(_NEIGHBOUR_STEPS):
            near = self.options.space.neighbours(points, self.options.generator)
            points = self._best(self._new(torch.cat([points, near])), _NUM_STARTS)
        return self._new(torch.cat([self._ascend(points, discrete=False), points]))

    def _ascend(self, starts: Tensor, *, discrete: bool) -> Tensor:
        space = self.options.space
        movable = space.movable(discrete=discrete)
        if len(starts) == 0 or not movable.any():
            return starts
        project = partial(space.project, movable=movable) if space.is_limited else None
        effort = _THOROUGH_EFFORT if self.is_thorough else _EFFORT
        return space.valid(ascend(self.value, starts, effort, movable, project))

    def _new(self, points: Tensor) -> Tensor:
        return self.options.space.new_points(points, self.options.unit_known)

    @torch.no_grad()
    def _best(self, points: Tensor, count: int) -> Tensor:
        if len(points) <= count:
            return points
        return points[self.value(points).topk(count).indices]
