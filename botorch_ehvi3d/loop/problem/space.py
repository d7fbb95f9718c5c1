"""The search space: scales, allowed values, constraints and "is this point new?".

Searches work in a unit cube with one coordinate per input, in which a log-scaled input
is uniform and a category is its rank. Models see `features` of that cube.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from botorch_ehvi3d.fitting.hyperparameters import Inputs
from botorch_ehvi3d.geometry.ranges import or_magnitude
from botorch_ehvi3d.geometry.rows import distinct_rows, is_near, near_pairs
from botorch_ehvi3d.loop.problem.limits import Limits
from botorch_ehvi3d.loop.problem.polytope import Polytope
from botorch_ehvi3d.search.variation import latin_hypercube, uniform

# A point nearer than this to a known one, in the unit cube, would be a repeat.
_MIN_CLEARANCE = 1e-5
# The user's values may have been through float32.
_ROUNDING = 1e-6
# A result this share of a range past a limit is taken to be on it.
_MEASURING = 0.005
_OVERSAMPLING, _EMPTY_SEARCH = 8, 512


class SearchSpace:
    """All tensors are float64 on the CPU.

    Attributes:
        levels: The sorted values of each discrete or categorical column.
        pinned: The value of each column that the search must leave alone.
        model_inputs: What the columns of `features` are.
    """

    def __init__(
        self,
        box: Tensor,
        discrete: Mapping[int, Sequence[float]],
        categories: Mapping[int, Sequence[float]],
        log_dims: Sequence[int],
        polytope: Polytope | None,
        limits: Limits | None,
    ) -> None:
        self.limits, self.is_limited = limits, bool(polytope or limits)
        self.has_counts = bool(limits and limits.caps)
        self.has_neighbours = bool(discrete or categories or self.has_counts)
        self.box, self.polytope, self.d = box, polytope, box.shape[1]
        self.cat_dims, self._log_dims = sorted(categories), list(log_dims)
        self.levels = {
            j: box.new_tensor(values)
            for j, values in {**discrete, **categories}.items()
        }
        self._wide = [j for j in self.cat_dims if len(self.levels[j]) > 2]
        self._narrow = [j for j in range(self.d) if j not in self._wide]
        self.model_inputs = Inputs(
            len(self._narrow),
            [i for i, j in enumerate(self._narrow) if j in discrete],
            [len(self.levels[j]) for j in self._wide],
        )
        is_fixed = box[0] == box[1]
        self.pinned = {j: float(box[0, j]) for j in range(self.d) if is_fixed[j]}
        ends = self._logged(box)
        # A fixed input sits at the centre, in case other values of it are told.
        half = or_magnitude(ends[1] - ends[0], ends[0]) * is_fixed
        self._ends = ends + torch.stack([-half, half])
        self._unit_levels = {
            j: self.to_unit(values.unsqueeze(1).expand(-1, self.d))[:, j]
            for j, values in self.levels.items()
        }
        self._unit_cuts = {j: _midpoints(x) for j, x in self._unit_levels.items()}

    def fixing(self, values: Mapping[int, float]) -> Self:
        twin = copy.copy(self)
        twin.pinned = {**self.pinned, **values}
        return twin

    def to_unit(self, X: Tensor) -> Tensor:
        unit_X = (self._logged(X) - self._ends[0]) / (self._ends[1] - self._ends[0])
        for j in self.cat_dims:
            ranks = _nearest(self.levels[j], X[:, j]).double()
            unit_X[:, j] = ranks / max(len(self.levels[j]) - 1, 1)
        return unit_X

    def relaxed(self, unit_X: Tensor) -> Tensor:
        """The user's units, differentiably: discrete inputs may lie between levels."""
        X = torch.lerp(self._ends[0], self._ends[1], unit_X)
        if self._log_dims:
            X = X.index_copy(
                1, torch.tensor(self._log_dims), X[:, self._log_dims].exp()
            )
        for j in self.cat_dims:
            X[:, j] = self.levels[j][self._ranks(unit_X, j)]
        return X

    def from_unit(self, unit_X: Tensor) -> Tensor:
        """The user's units, with levels and pinned values to the last digit."""
        X = self.relaxed(unit_X).clamp(*self.box)
        X = X if self.limits is None else self.limits.without_traces(X)
        for j, values in self.levels.items():
            X[:, j] = values[self._ranks(unit_X, j)]
        for j, value in self.pinned.items():
            X[:, j] = value
        return X

    def features(self, unit_X: Tensor) -> Tensor:
        """The unit cube with one column per category, all equally far apart."""
        if not self._wide:
            return unit_X
        columns = [unit_X[:, self._narrow]]
        for j in self._wide:
            ranks = torch.arange(len(self.levels[j]))
            columns.append((self._ranks(unit_X, j).unsqueeze(1) == ranks).double())
        return torch.cat(columns, 1)

    def movable(self, *, discrete: bool) -> Tensor:
        """The columns that a gradient step may change, with or without `discrete`."""
        still = {*self.pinned, *(self.cat_dims if discrete else self.levels)}
        return torch.tensor([j not in still for j in range(self.d)])

    def project(self, unit_X: Tensor, movable: Tensor) -> Tensor:
        """Meet the constraints, if the `movable` columns can."""
        if not self.is_limited:
            return unit_X
        X = self.relaxed(unit_X)
        scales = (self._ends[1] - self._ends[0]) * movable.expand_as(X)
        scales[:, self._log_dims] *= X[:, self._log_dims]
        linear = self.polytope.project if self.polytope else lambda X, _: X
        X = self.limits.project(X, scales, linear) if self.limits else linear(X, scales)
        return self.to_unit(X).where(movable, unit_X)

    def meets_limits(self, X: Tensor, *tolerance: float) -> Tensor:
        """For points in the user's units."""
        is_met = torch.ones(len(X), dtype=torch.bool)
        for part in self.polytope, self.limits:
            if part is not None:
                is_met &= part.holds(X, *tolerance)
        return is_met

    def repair(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """Points of the space near `unit_X`, and for which rows one was found."""
        is_found = torch.ones(len(unit_X), dtype=torch.bool)
        if not (self.levels or self.pinned or self.is_limited):
            return unit_X, is_found
        movable = self.movable(discrete=True)
        unit_X = unit_X.clone()
        if self.pinned:
            unit_X = unit_X.where(movable, self.to_unit(self.from_unit(unit_X)))
        for j in set(self.cat_dims) - self.pinned.keys():
            unit_X[:, j] = self._unit_levels[j][self._ranks(unit_X, j)]
        unit_X = self.project(unit_X, movable)
        # One at a time, so that the columns that are left make up for the rounding.
        for j in [j for j in self.levels if movable[j]]:
            unit_X[:, j] = self._unit_levels[j][self._ranks(unit_X, j)]
            movable[j] = False
            if any(x and x.involves[j] for x in (self.polytope, self.limits)):
                unit_X = self.project(unit_X, movable)
        if self.is_limited:
            is_found = self.meets_limits(self.from_unit(unit_X))
        return unit_X, is_found

    def valid(self, unit_X: Tensor) -> Tensor:
        """The rows that `repair` finds."""
        unit_X, is_found = self.repair(unit_X)
        return unit_X[is_found]

    def sample(self, n: int, generator: Generator) -> Tensor:
        """Up to `n` spread points: without constraints, a Latin hypercube."""
        if not self.is_limited:
            return self.valid(self._hypercube(n, generator))
        raw = self._hypercube(_OVERSAMPLING * max(n, 16), generator)
        if self.limits and self.limits.caps:
            raw = self.to_unit(self.limits.thin(self.relaxed(raw), generator))
        unit_X, is_found = self.repair(raw)
        if not is_found.any():
            X = (
                self.polytope.find_point(self.levels, self.pinned)
                if self.polytope
                else None
            )
            return raw[:0] if X is None else self.valid(self.to_unit(X[None]))[:n]
        movable = self.movable(discrete=False)
        is_inside = is_found & (unit_X == raw)[:, movable].all(1) & movable.any()
        # Projected points pile up on the faces, so they are drawn toward the middle.
        moved = unit_X[is_found & ~is_inside]
        share = uniform((len(moved), 1), generator) ** (1 / self.d)
        inner = torch.lerp(unit_X[is_found].mean(0), moved, share)
        is_drawn = self.movable(discrete=True)
        if self.has_counts:
            is_drawn = is_drawn & (self.from_unit(moved) != 0)
        inner = self.valid(inner.where(is_drawn, moved))
        pool = torch.cat([unit_X[is_inside], inner, moved])
        return pool[distinct_rows(pool, pool[:0])[:n]]

    def neighbours(self, unit_X: Tensor) -> Tensor:
        """The points that differ in one category, level or ingredient."""
        parts = [unit_X[:0]]
        if self.limits:
            parts.append(self.to_unit(self.limits.swaps(self.from_unit(unit_X))))
        for j in self.levels.keys() - self.pinned.keys():
            levels = self._unit_levels[j]
            ranks = torch.arange(len(levels)).expand(len(unit_X), -1)
            if j not in self.cat_dims:
                ranks = self._ranks(unit_X, j).unsqueeze(1) + torch.tensor([-1, 1])
            parts.append(unit_X.repeat_interleave(ranks.shape[1], 0))
            parts[-1][:, j] = levels[ranks.clamp(0, len(levels) - 1).flatten()]
        return self.valid(torch.cat(parts))

    def all_points(self, limit: int) -> Tensor | None:
        """Every point in the user's units; `None` for a continuum or past `limit`."""
        columns = dict(self.levels)
        columns |= {j: self.box.new_tensor([x]) for j, x in self.pinned.items()}
        if len(columns) < self.d:
            return None
        ends = torch.stack([columns[j][[0, -1]] for j in range(self.d)], 1)
        X = self.box.new_empty(1, 0)
        for values in (columns[j] for j in range(self.d)):
            if len(X) * len(values) > limit * (32 if self.is_limited else 1):
                return None
            last = values.repeat(len(X)).unsqueeze(1)
            X = torch.cat([X.repeat_interleave(len(values), 0), last], 1)
            X = X if self.polytope is None else X[self.polytope.may_hold(X, *ends)]
        X = X[self.meets_limits(X)]
        return X if len(X) <= limit else None

    def is_empty(self) -> bool:
        """For limits that are not linear: whether a search for a point finds none."""
        if self.polytope and self.polytope.find_point(self.levels, self.pinned) is None:
            return True
        if self.limits is None or len(
            self.sample(_EMPTY_SEARCH, Generator().manual_seed(0))
        ):
            return False
        points = self.all_points(8 * _EMPTY_SEARCH)
        return points is None or len(points) == 0

    def allowed_value(self, j: int, number: Tensor) -> float | None:
        """The value of column `j` that `number` is to within rounding, if any."""
        if (levels := self.levels.get(j)) is not None:
            nearest = levels[(levels - number).abs().argmin()]
            return (
                float(nearest) if torch.isclose(nearest, number, _ROUNDING, 0) else None
            )
        lower, upper = self.box[:, j] + _ROUNDING * self.box[:, j].abs() * torch.tensor(
            [-1, 1]
        )
        return float(number) if lower <= number <= upper else None

    def contains(self, X: Tensor) -> Tensor:
        """Which rows, in the user's units, lie in the space to within rounding."""
        nearest = self.from_unit(self.to_unit(X).clamp(0, 1))
        slack = _ROUNDING * self.box.abs().amax(0)
        slack = slack.expand_as(X).clone()
        slack[:, self._log_dims] = _ROUNDING * nearest[:, self._log_dims]
        is_inside = ((X - nearest).abs() <= slack).all(1)
        return is_inside & self.meets_limits(X, _ROUNDING)

    def reaches(self, X: Tensor) -> Tensor:
        """Which results lie within the bounds and limits, as nearly as people measure.

        A value between two steps does, as the search can come close to it.
        """
        lower, upper = self.to_unit(self.box)
        unit_X, slack = self.to_unit(X), _MEASURING * (upper - lower) + _ROUNDING
        is_inside = ((lower - slack <= unit_X) & (unit_X <= upper + slack)).all(1)
        if self.limits is not None:
            is_inside &= self.limits.holds(
                self.limits.without_traces(X.clone()), _MEASURING / 2
            )
        if self.polytope is None:
            return is_inside
        return is_inside & self.polytope.roughly_holds(X, _MEASURING)

    def check(self, X: Tensor, name: str) -> None:
        """Refuse points that have no place in the unit cube."""
        for j in self.cat_dims:
            values = self.levels[j]
            gaps = (X[:, j] - values[_nearest(values, X[:, j])]).abs()
            if len(odd := X[gaps > _ROUNDING * values.abs().max(), j]):
                raise ValueError(
                    f"`{name}` has {float(odd[0]):g} in column {j}, which is no "
                    f"category. Use one of {values.tolist()}."
                )
        if (X[:, self._log_dims] <= 0).any():
            raise ValueError(
                f"`{name}` is 0 or less in one of the `log_dims` {self._log_dims}. "
                "Pass positive values in the input's own units."
            )

    @staticmethod
    def is_known(unit_X: Tensor, known: Tensor) -> Tensor:
        return is_near(unit_X, known, _MIN_CLEARANCE)

    def new_points(self, unit_X: Tensor, known: Tensor) -> Tensor:
        """The rows that repeat neither a `known` point nor an earlier row."""
        unit_X = unit_X[~self.is_known(unit_X, known)]
        unit_X = unit_X[distinct_rows(unit_X, unit_X[:0])]
        later, earlier = near_pairs(unit_X, unit_X, _MIN_CLEARANCE).T
        return unit_X[np.setdiff1d(np.arange(len(unit_X)), later[later > earlier])]

    def _hypercube(self, n: int, generator: Generator) -> Tensor:
        unit_X = latin_hypercube(n, self.d, generator)
        for j, levels in self._unit_levels.items():
            if j not in self._log_dims:
                unit_X[:, j] = levels[(unit_X[:, j] * len(levels)).long()]
        return unit_X

    def _ranks(self, unit_X: Tensor, j: int) -> Tensor:
        return _bucket(self._unit_cuts[j], unit_X[:, j])

    def _logged(self, X: Tensor) -> Tensor:
        X = X.clone()
        if self._log_dims:
            X[:, self._log_dims] = X[:, self._log_dims].clamp_min(1e-300).log()
        return X


def _nearest(levels: Tensor, values: Tensor) -> Tensor:
    return _bucket(_midpoints(levels), values)


def _midpoints(levels: Tensor) -> NDArray:
    return ((levels[1:] + levels[:-1]) / 2).numpy()


def _bucket(cuts: NDArray, values: Tensor) -> Tensor:
    # Several times faster than `torch.bucketize` on so few values.
    return torch.from_numpy(cuts.searchsorted(values.detach().numpy()))
