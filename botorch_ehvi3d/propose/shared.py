"""Chooses the values that all points of a batch must have in common."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.cover import shortlist_size
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.propose.candidates import POPULATION
from botorch_ehvi3d.propose.gaps import fill_gaps
from botorch_ehvi3d.propose.options import ExhaustedError, Options
from botorch_ehvi3d.propose.search import Search
from botorch_ehvi3d.search.greedy import cover
from botorch_ehvi3d.search.stock import OutOfStockError

# The values that are compared.
_NUM_COMPARED = 16


class _Group(NamedTuple):
    """A value for each shared column, and points with those that may be chosen."""

    values: dict[int, float]
    X: Tensor


def with_shared(options: Options, columns: list[int], search: Search | None) -> Options:
    """The options with one value in each of these `columns`.

    Of the values that leave room for the batch, it takes those with the best batch by
    the model's `search`, or without a model those in the largest gap.
    """
    if search is None:
        likely = fill_gaps(replace(options, q=1, totals=None), 1)
    else:
        likely = search.shortlist()
    if options.pool is None:
        groups = _moved_points(options, columns, likely)
    else:
        groups = _listed_points(options, columns, likely)

    # If no group has room, the first one is left to say what it lacks.
    chosen = next(groups)
    with_room = (x for x in chain([chosen], groups) if _has_room(options, x.X))
    compared = list(islice(with_room, 1 if search is None else _NUM_COMPARED))
    if compared:
        chosen = compared[0]
    if search is not None and len(compared) > 1:
        chosen = _best_group(options, search, compared)
    narrowed = options.within(options.space.fixing(chosen.values))
    return replace(narrowed, has_shared=True)


def _listed_points(
    options: Options, columns: list[int], likely: Tensor
) -> Iterator[_Group]:
    """The pool's groups that are large enough, or else largest; the `likely` first."""
    X = options.open_rows
    X = X[torch.randperm(len(X), generator=options.generator)]
    values, places, counts = X[:, columns].unique(
        dim=0, return_inverse=True, return_counts=True
    )
    least = 1 if options.may_repeat else min(options.q, int(counts.max()))
    large_enough = X[counts[places] >= least]
    offered = {tuple(row) for row in values[counts >= least].tolist()}
    for own in _distinct_values(torch.cat([likely, large_enough]), columns):
        if tuple(own.values()) in offered:
            has_values = X[:, columns] == X.new_tensor(list(own.values()))
            yield _Group(own, X[has_values.all(1)])


def _moved_points(
    options: Options, columns: list[int], likely: Tensor
) -> Iterator[_Group]:
    """The `likely` points and some others, moved to each of their values in turn."""
    space = options.space
    thrifty = options.thrifty_space() or space
    size = POPULATION + 2 * options.q
    others = thrifty.sample(size, options.generator)
    unit_X = torch.cat([space.to_unit(likely[:size]), others])
    leading = likely[distinct_rows(likely[:, columns], likely[:0, columns])]
    X = torch.cat([leading[:_NUM_COMPARED], space.from_unit(others)])
    for own in _distinct_values(X, columns):
        moved = space.fixing(own).valid(unit_X)
        if options.totals is not None:
            moved = torch.cat([moved, thrifty.fixing(own).valid(others)])
        known = moved[:0] if options.may_repeat else options.unit_known
        yield _Group(own, space.fixing(own).from_unit(space.new_points(moved, known)))


def _distinct_values(X: Tensor, columns: list[int]) -> Iterator[dict[int, float]]:
    values = X[:, columns]
    for row in values[distinct_rows(values, values[:0])].tolist():
        yield dict(zip(columns, row, strict=True))


def _has_room(options: Options, X: Tensor) -> bool:
    """Whether these points can fill the batch, within any totals."""
    try:
        options.stock(replace(options, pool=X).offered)
    except (ExhaustedError, OutOfStockError):
        return False
    return True


@torch.no_grad()
def _best_group(options: Options, search: Search, groups: list[_Group]) -> _Group:
    """The one that holds the batch with the largest joint EHVI."""
    to_unit = options.space.to_unit
    scorers = search.scorers
    value = scorers.own_value()
    size = max(shortlist_size(options.q) // len(groups), 2 * options.q)
    shortlists = []
    for group in groups:
        X = replace(options, pool=group.X).offered
        best = value(to_unit(X)).argsort(descending=True)[:size]
        shortlists.append(X[options.completable(X, best)])
    table, bar = scorers.by_cover(to_unit(torch.cat(shortlists)), options.unit_pending)
    scores = []
    for X, own in zip(shortlists, table.split([*map(len, shortlists)]), strict=True):
        reach = own[cover(own, bar, options.q, options.stock(X))].amax(0)
        # The second entry decides where no batch improves on the front.
        scores.append((float(reach.maximum(bar).double().sum()), float(reach.sum())))
    return groups[scores.index(max(scores))]
