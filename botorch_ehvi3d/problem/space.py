"""The part of the cube that meets the limits: how to get into it, and to sample it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.problem.cube import MIN_CLEARANCE, Cube
from botorch_ehvi3d.problem.expressions import Rule
from botorch_ehvi3d.problem.first_point import find_point
from botorch_ehvi3d.problem.inputs import ROUNDING, Input, Listed
from botorch_ehvi3d.problem.limits import Limits
from botorch_ehvi3d.problem.polytope import MEASURING, Polytope
from botorch_ehvi3d.search.variation import latin_hypercube, uniform

# Random points for each that is wanted, and the most that one search for points wants.
_OVERSAMPLING = 8
_MANY = 512
# In a discrete space of up to this size, every point is scored.
SMALL_SPACE = _OVERSAMPLING * _MANY


class SearchSpace(Cube):
    def __init__(
        self,
        inputs: Mapping[str, Input],
        inequalities: Sequence[Sequence[float]],
        equalities: Sequence[Sequence[float]],
        rules: Sequence[Rule],
    ) -> None:
        super().__init__(inputs)
        self._given = inputs, inequalities, equalities, rules
        rows = inequalities, equalities
        self._polytope = Polytope(self.box, *rows, self.log_dims) if any(rows) else None
        self._limits = Limits(rules, inputs) if rules else None
        self._is_tied = torch.zeros(self.d, dtype=torch.bool)
        for part in self._parts():
            self._is_tied |= part.involves
        self.is_limited = bool(self._polytope or self._limits)
        self.has_counts = bool(self._limits and self._limits.counts)
        self.has_neighbours = bool(self.discrete) or self.has_counts

    def limited(
        self, inequalities: Sequence[Sequence[float]], rules: Sequence[Rule]
    ) -> Self:
        """The part of this space that meets further limits."""
        inputs, own_rows, equalities, own_rules = self._given
        space = type(self)(
            inputs, [*own_rows, *inequalities], equalities, [*own_rules, *rules]
        )
        return space.fixing(self.pinned).settled()

    def settled(self) -> Self:
        """This space or, if too few of its points can be found, a looser one.

        There an equation holds only as nearly as the inputs' steps allow or, failing
        that, a counted ingredient may have any amount.
        """
        polytope = self._polytope
        limits = self._limits
        has_equations = bool(polytope and polytope.is_equality.any()) or bool(
            limits and limits.has_equations
        )
        if not (self.has_counts or (has_equations and self.discrete)):
            return self
        enough = _MANY // 16
        if len(self._draw(enough, Generator().manual_seed(0))) == enough:
            return self
        found = len(self._draw(_MANY, Generator().manual_seed(0)))
        if found >= enough or self._has_listed_points():
            return self
        twin = copy.copy(self)
        gaps = self.gaps.where(self.movable(discrete=True), torch.inf)
        twin._polytope = polytope and polytope.loosened(gaps)
        twin._limits = limits and limits.loosened(gaps)
        if len(twin._draw(_MANY, Generator().manual_seed(0))) > found:
            return twin
        twin._limits = twin._limits and twin._limits.with_any_amounts()
        return twin if self.has_counts and not found else self

    def is_empty(self) -> bool:
        """For limits that are not linear: whether a search for a point finds none."""
        if not self.is_limited or any(
            len(self.sample(n, Generator().manual_seed(0))) for n in (1, _MANY)
        ):
            return False
        return not self._has_listed_points()

    def from_unit(self, unit_X: Tensor) -> Tensor:
        X = super().from_unit(unit_X)
        counts = self._limits and self._limits.counts
        return (
            counts.without_traces(X).where(self.movable(discrete=False), X)
            if counts
            else X
        )

    def project(
        self, unit_X: Tensor, movable: Tensor, is_final: bool = False
    ) -> Tensor:
        """Meet the constraints, if the `movable` entries can."""
        if not self.is_limited:
            return unit_X
        unit_X, is_idle = self.at_rest(unit_X)
        X = self.relaxed(unit_X)
        movable = movable & ~is_idle
        if self.has_counts:
            X = X.masked_fill(self.from_unit(unit_X).eq(0) & ~movable, 0.0)
        scales = self.scales(X) * movable
        linear = self._polytope.project if self._polytope else lambda X, _: X
        X = (
            self._limits.project(X, scales, linear, is_final)
            if self._limits
            else linear(X, scales)
        )
        return self.to_unit(X).where(movable, unit_X)

    def meets_limits(self, X: Tensor, *tolerance: float) -> Tensor:
        """For points in the user's units."""
        is_met = torch.ones(len(X), dtype=torch.bool)
        for part in self._parts():
            is_met &= part.holds(X, *tolerance)
        return is_met

    def repair(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """Points of the space near `unit_X`, and for which rows one was found."""
        unit_X, is_found = self._onto_limits(unit_X)
        return self.at_rest(unit_X)[0], is_found

    def _onto_limits(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        is_found = torch.ones(len(unit_X), dtype=torch.bool)
        if not (self.discrete or self.pinned or self.is_limited):
            return unit_X, is_found
        is_free = self.movable(discrete=False)
        movable = is_free | self.movable(discrete=True) & self._is_tied
        unit_X = unit_X.where(movable, self._rounded(unit_X))
        if not self.is_limited:
            return unit_X, is_found
        unit_X = self.project(unit_X, movable, True)
        unit_X = self._onto_steps(unit_X, movable, is_free)
        unit_X = self._without_dust(unit_X, is_free)
        X = self.from_unit(unit_X)
        if counts := self._limits and self._limits.counts:
            is_found = (counts.can_be_weighed(X) | ~is_free).all(1)
        return unit_X, is_found & self.meets_limits(X)

    def _onto_steps(self, unit_X: Tensor, movable: Tensor, is_free: Tensor) -> Tensor:
        """Round half of what is left at a time, so that the rest makes up for it.

        The finest steps come last, unless they are at rest on one already.
        """
        is_stepped = movable & ~is_free
        count = int(is_stepped.sum())
        if count == 0:
            return unit_X
        is_at_rest = (self._rounded(unit_X) - unit_X).abs() < ROUNDING**2
        keys = self._coarseness().where(is_stepped, torch.inf) - is_at_rest.double()
        turns = keys.argsort(dim=1, stable=True).argsort(1)
        num_left = count
        while num_left:
            num_left //= 2
            is_due = turns < count - num_left
            unit_X = self._rounded(unit_X).where(is_due, unit_X)
            unit_X = self.project(unit_X, movable & ~is_due, is_final=True)
        return unit_X

    def _without_dust(self, unit_X: Tensor, is_free: Tensor) -> Tensor:
        """Put what a projection leaves just off a bound on it, if the limits allow."""
        bounds = unit_X.round()
        gaps = (unit_X - bounds).abs()
        is_on_bound = (gaps < MIN_CLEARANCE) & is_free
        rows = (is_on_bound & (gaps > 0)).any(1).nonzero()[:, 0]
        if len(rows) == 0:
            return unit_X
        swept = bounds.where(is_on_bound, unit_X)[rows]
        swept = self.project(swept, is_free & ~is_on_bound[rows], True)
        is_met = self.meets_limits(self.from_unit(swept))
        return unit_X.index_copy(0, rows[is_met], swept[is_met])

    def valid(self, unit_X: Tensor) -> Tensor:
        """The rows that `repair` finds."""
        unit_X, is_found = self.repair(unit_X)
        return unit_X[is_found]

    def at_each_level(self, unit_X: Tensor) -> Tensor:
        """Points of the space, with a copy for each level that may be proposed."""
        if not self.ladder.cheap:
            return unit_X
        return torch.cat([space.valid(unit_X) for space in self.by_level().values()])

    def sample(
        self, n: int, generator: Generator, order: Sequence[int] | None = None
    ) -> Tensor:
        """Up to `n` spread points: without constraints, a Latin hypercube.

        `order` says which column of the random numbers each input takes.
        """
        if not self.is_limited:
            return self.valid(self._hypercube(n, generator, order))
        pool = self._draw(n, generator, order)
        if len(pool) or self._polytope is None:
            return pool
        X = find_point(self._polytope, self.inputs, self.pinned)
        return pool if X is None else self.valid(self.to_unit(X[None]))[:n]

    def neighbours(self, unit_X: Tensor, generator: Generator) -> Tensor:
        """Points that differ in one category, step or ingredient: all, or enough."""
        X = self.from_unit(unit_X)
        moves = [np.empty((0, 3))]
        for j in sorted(self.discrete.keys() - self.pinned.keys()):
            one = self.discrete[j]
            ranks = one.rank(X[:, j].numpy())[:, None] + [-1, 1]
            ranks = (
                np.tile(np.arange(one.count), (len(X), 1))
                if j in self.factors
                else ranks
            )
            values = one.value(ranks.clip(0, float(one.count - 1)))
            moves.append(
                np.stack(
                    np.broadcast_arrays(np.arange(len(X))[:, None], j, values), 2
                ).reshape(-1, 3)
            )
        chosen = torch.from_numpy(np.concatenate(moves))
        if len(chosen) > 2 * _MANY:
            chosen = chosen[
                torch.randperm(len(chosen), generator=generator)[: 2 * _MANY]
            ]
        near = X[chosen[:, 0].long()].scatter(1, chosen[:, 1:2].long(), chosen[:, 2:])
        if counts := self._limits and self._limits.counts:
            near = torch.cat([counts.swaps(X, _MANY, generator), near])
        return self.valid(self.to_unit(near))

    def all_points(self, limit: int) -> Tensor | None:
        """Every point in the user's units; `None` for a continuum or past `limit`."""
        if len({*self.discrete, *self.pinned}) < self.d:
            return None
        X = self.box.new_empty(1, 0)
        ends = self.from_unit(
            torch.tensor([[0.0], [1.0]]).to(self.box).expand(2, self.d)
        )
        for j in range(self.d):
            count = 1 if j in self.pinned else self.discrete[j].count
            if max(len(X), 1) * count > limit * (
                32 if self.is_limited or self.conditions else 1
            ):
                return None
            values = (
                ends[0, j : j + 1]
                if j in self.pinned
                else torch.from_numpy(self.discrete[j].value(np.arange(count)))
            )
            X = torch.cat(
                [X.repeat_interleave(count, 0), values.repeat(len(X)).unsqueeze(1)], 1
            )
            if self._polytope and not self.conditions:
                X = X[self._polytope.may_hold(X, *ends)]
        if self.conditions:
            X = torch.from_numpy(self.conditions.at_rest(X.numpy()))
            X = X[distinct_rows(X, X[:0])]
        X = X[self.meets_limits(X)]
        return X if len(X) <= limit else None

    def contains(self, X: Tensor) -> Tensor:
        """Which rows, in the user's units, lie in the space to within rounding."""
        nearest = super().from_unit(self.to_unit(X).clamp(0, 1)).numpy()
        is_inside = self.meets_limits(X, ROUNDING)
        for one, x, value in zip(self.inputs, X.numpy().T, nearest.T, strict=True):
            is_inside &= torch.from_numpy(abs(x - value) <= one.slack(value))
        return is_inside

    def reaches(self, X: Tensor) -> Tensor:
        """Which results lie within the bounds and limits, as nearly as people measure.

        A value between two steps does, as the search can come close to it.
        """
        lower, upper = self.to_unit(self.box)
        unit_X = self.to_unit(X)
        slack = MEASURING * (upper - lower) + ROUNDING
        is_inside = ((lower - slack <= unit_X) & (unit_X <= upper + slack)).all(1)
        is_inside &= self.is_offered(X)
        if limits := self._limits:
            is_inside &= limits.holds(
                limits.counts.without_traces(X) if limits.counts else X, MEASURING / 2
            )
        return (
            is_inside & self._polytope.roughly_holds(X) if self._polytope else is_inside
        )

    def is_offered(self, X: Tensor) -> Tensor:
        """Which rows have no category that was dropped."""
        flags = np.ones(len(X), dtype=bool)
        for j, one in self.discrete.items():
            if isinstance(one, Listed) and one.num_retired:
                flags &= np.isin(one.known[one.place(X[:, j].numpy())], one.offered)
        return torch.from_numpy(flags)

    def _draw(
        self, n: int, generator: Generator, order: Sequence[int] | None = None
    ) -> Tensor:
        raw = self._hypercube(_OVERSAMPLING * max(n, 16), generator, order)
        if counts := self._limits and self._limits.counts:
            raw = self.to_unit(counts.thin(self.relaxed(raw), generator))
        raw = self.at_rest(raw)[0]
        unit_X, is_found = self.repair(raw)
        is_drawn = self.movable(discrete=True)
        is_inside = is_found & ((unit_X - raw).abs() < ROUNDING**2)[:, is_drawn].all(1)
        pool = unit_X[is_inside]
        moved = unit_X[is_found & ~is_inside]
        if len(moved) and len(distinct_rows(pool, pool[:0])) < n:
            # Projected points pile up on the faces, so they are drawn toward the
            # middle.
            share = uniform((len(moved), 1), generator) ** (1 / self.d)
            inner = torch.lerp(unit_X[is_found].mean(0), moved, share)
            is_drawn = is_drawn & ((self.from_unit(moved) != 0) | (not counts))
            inner = inner.where(is_drawn, moved)
            if self._polytope and not self._polytope.is_equality.all():
                is_drawn[:, self.log_dims] = False
                inner = self.to_unit(
                    self._polytope.scatter(self.relaxed(inner), is_drawn, generator)
                )
            pool = torch.cat([pool, self.valid(inner), moved])
        return pool[distinct_rows(pool, pool[:0])[:n]]

    def _hypercube(
        self, n: int, generator: Generator, order: Sequence[int] | None
    ) -> Tensor:
        unit_X = latin_hypercube(n, self.d, generator)
        unit_X = unit_X if order is None else unit_X[:, list(order)]
        if even := [j for j in self.discrete if j not in self.log_dims]:
            X = self.relaxed(unit_X)
            for j in even:
                ranks = np.floor(unit_X[:, j].numpy() * float(self.discrete[j].count))
                X[:, j] = torch.from_numpy(self.discrete[j].value(ranks))
            unit_X[:, even] = self.to_unit(X)[:, even]
        return unit_X

    def _has_listed_points(self) -> bool:
        points = self.all_points(SMALL_SPACE)
        return points is not None and len(points) > 0

    def _parts(self) -> list[Polytope | Limits]:
        return [part for part in (self._polytope, self._limits) if part]

    def _rounded(self, unit_X: Tensor) -> Tensor:
        return self.to_unit(self.from_unit(unit_X))

    def _coarseness(self) -> Tensor:
        """From -1 for an input whose one step changes a limit by all its size, to 0."""
        if self._polytope is None or not self._polytope.is_equality.any():
            return -self.gaps / self.scales(self.box[1:])[0]
        return (
            -self._polytope.matrix[self._polytope.is_equality].abs().amax(0) * self.gaps
        )
