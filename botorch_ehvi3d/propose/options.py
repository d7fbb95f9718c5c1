"""What the rest of a batch may be chosen from, given the part that it has so far."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_ehvi3d.criteria.cover import shortlist_size
from botorch_ehvi3d.geometry.rows import followed_by
from botorch_ehvi3d.problem.space import SMALL_SPACE, SearchSpace
from botorch_ehvi3d.problem.totals import Totals
from botorch_ehvi3d.search.stock import OutOfStockError, Stock

# A discrete space of up to this size is listed if a search finds too few new points.
_LISTABLE_SPACE = 200_000


class ExhaustedError(ValueError):
    """Fewer new points are left than were asked for."""

    def __init__(self, q: int, num_left: int, where: str) -> None:
        remedy = "Ask for that many" if num_left else "Widen it, or stop"
        super().__init__(
            f"`q` is {q} but {where} is exhausted: it has {num_left} points left that "
            f"are neither evaluated nor pending. {remedy}; `noisy=True` allows repeats."
        )
        self.num_left = num_left


@dataclass(frozen=True, eq=False)
class Options:
    """Points are in the user's units, unless their name or their method says `unit`.

    Attributes:
        batch: The points that have been chosen, of `q` in all.
        pool: All distinct points that are offered, if they are listed.
        tried: The points of all trials.
        running: Those whose results are still to come.
        has_candidates: Whether the `pool` is the user's.
        has_shared: Whether the `space` has been narrowed to one value of `shared`.
    """

    q: int
    batch: Tensor
    space: SearchSpace
    pool: Tensor | None
    tried: Tensor
    running: Tensor
    may_repeat: bool
    totals: Totals | None
    generator: Generator
    has_candidates: bool = False
    has_shared: bool = False

    @property
    def where(self) -> str:
        """What an error calls the options."""
        source = "`candidates`" if self.has_candidates else "the search space"
        return f"{source} with one value of `shared`" if self.has_shared else source

    @property
    def num_left(self) -> int:
        return self.q - len(self.batch)

    @cached_property
    def unit_known(self) -> Tensor:
        return self.space.to_unit(torch.cat([self.tried, self.batch]))

    @cached_property
    def unit_pending(self) -> Tensor:
        return self.space.to_unit(torch.cat([self.running, self.batch]))

    @cached_property
    def new_rows(self) -> Tensor:
        """Those of the `pool` that are neither tried nor in the batch."""
        return self._rows_apart_from(self.unit_known)

    @property
    def must_repeat(self) -> bool:
        """Whether too few settings are new, so that some will be tried again."""
        return self.pool is not None and len(self.new_rows) < self.num_left

    @cached_property
    def open_rows(self) -> Tensor:
        """The rows of the `pool` that may be chosen, which are enough for the batch."""
        self.check_room()
        if not self.may_repeat:
            return self.new_rows
        pool = self.pool
        assert pool is not None
        rows = self._rows_apart_from(self.unit_pending)
        # If too few are idle, any setting may come again, also within the batch.
        copies = math.ceil(max(self.num_left - len(rows), 0) / len(pool))
        return torch.cat([rows, pool.repeat(copies, 1)])

    @cached_property
    def offered(self) -> Tensor:
        """The `open_rows` or, if they are few and may be repeated, copies of them."""
        rows = self.open_rows
        if not self.may_repeat or self.pool is None:
            return rows
        if self.totals is not None and len(rows) < len(self.pool):
            # The only settings that keep to them may be under way.
            rows = self.pool
        copies = min(self.num_left, shortlist_size(self.num_left) // len(rows))
        return rows.repeat(max(copies, 1), 1)

    def check_room(self) -> None:
        """Raise `ExhaustedError` if the `pool` cannot fill the batch."""
        if self.pool is None or (self.may_repeat and len(self.pool)):
            return
        if self.must_repeat:
            num_new = len(self.new_rows) + len(self.batch)
            raise ExhaustedError(self.q, num_new, self.where)

    def adding(self, X: Tensor) -> Self:
        return replace(self, batch=torch.cat([self.batch, X])) if len(X) else self

    def new_points(self, unit_X: Tensor) -> Tensor:
        """Those of some points of the space that repeat no other."""
        return self.space.from_unit(self.space.new_points(unit_X, self.unit_known))

    def within(self, space: SearchSpace) -> Self:
        """Only the options in a `space` that fixes more inputs."""
        if space.pinned == self.space.pinned:
            return self
        if self.pool is None:
            return replace(self, space=space, pool=space.all_points(SMALL_SPACE))
        return replace(self, space=space, pool=self.pool[space.contains(self.pool)])

    def listed(self) -> Self:
        """With a pool: all of the space or, if that is too large, a sample."""
        if self.pool is not None:
            return self
        pool = self.space.all_points(_LISTABLE_SPACE)
        if pool is None:
            unit_X = self.space.sample(shortlist_size(self.q), self.generator)
            pool = self.space.from_unit(self.space.new_points(unit_X, unit_X[:0]))
        return replace(self, pool=pool)

    def thrifty_space(self) -> SearchSpace | None:
        """Where a point takes no more than its equal share of the `totals`, if any."""
        if self.totals is None:
            return None
        space = self.totals.equal_shares(self.space, self.batch, self.num_left)
        return None if space.is_empty() else space

    def stock(self, X: Tensor) -> Stock | None:
        """What the `totals` leave for the rest of the batch, if it is among `X`."""
        if self.totals is None:
            return None
        uses = self.totals.uses(X)
        if not uses.isfinite().all():
            raise ValueError(
                f"The `totals` {self.totals.texts} have no finite value at some "
                "settings. Rewrite them, or rule those settings out."
            )
        try:
            return Stock(uses, self.totals.room(self.batch), self.num_left)
        except OutOfStockError:
            raise OutOfStockError(
                f"No batch of {self.q} new points was found in {self.where} that keeps "
                f"to the `totals` {self.totals.texts}. Loosen them, or change `q`."
            ) from None

    def completable(self, X: Tensor, rows: Tensor) -> Tensor:
        """The `rows` of `X`, and any others that a batch needs for the totals."""
        stock = self.stock(X)
        return rows if stock is None else followed_by(rows, stock.reserve)

    def draw_seed(self) -> int:
        return int(torch.randint(2**31, (), generator=self.generator))

    def _rows_apart_from(self, unit_X: Tensor) -> Tensor:
        pool = self.pool
        assert pool is not None
        return pool[~self.space.is_known(self.space.to_unit(pool), unit_X)]


def extended(
    options: Options, size: int, choose: Callable[[Options], Tensor]
) -> Options:
    """With a batch of `size`. If a search finds too few points, the space is listed."""
    if len(options.batch) < size and options.pool is None:
        with suppress(OutOfStockError):
            options = options.adding(choose(options))
    if len(options.batch) < size:
        options = options.listed()
        options = options.adding(choose(options))
    return options


def seeded_generator(seed: int, stream: int) -> Generator:
    state = np.random.SeedSequence([seed, stream]).generate_state(1)
    return Generator().manual_seed(int(state[0]))
