"""Chooses points without a model, in the largest gaps between the known ones."""

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.cover import shortlist_size
from botorch_ehvi3d.propose.options import Options
from botorch_ehvi3d.propose.scorers import Value
from botorch_ehvi3d.search.greedy import cover

# The points at which the gaps are measured.
_NUM_PROBES = 1024
_PROMISING_SHARE = 0.1


def fill_gaps(options: Options, count: int, value: Value | None = None) -> Tensor:
    """Up to `count` points, each of which brings the rest of the space nearest to one.

    The farthest point would always lie on a face of the box, and cover little of it.
    A category that has not been tried goes before any gap. With a `value`, only the
    part of the space in which that is highest is filled.
    """
    X = _spread_points(options, shortlist_size(count))
    if value is not None and len(X) >= options.num_left:
        size = max(int(_PROMISING_SHARE * len(X)), count)
        best = value(options.space.to_unit(X)).detach().topk(size).indices
        X = X[options.completable(X, best)]
    if len(X) < (count if options.totals is None else options.num_left):
        return X[:0]
    if count > _NUM_PROBES and options.totals is None:
        # So many points leave no gap that the probes could show.
        return X[:count]
    space = options.space
    points = space.features(space.to_unit(X))
    known = space.features(options.unit_known)
    probes = points[:_NUM_PROBES]
    table = -torch.cdist(points, probes).square()
    bar = table.amin(0)
    if len(known):
        bar = bar.maximum(-torch.cdist(known, probes).amin(0).square())

    # More than all gaps together, whose columns rise from `bar` to at most 0.
    worth_of_a_category = 1 - bar.sum()
    untried = worth_of_a_category * _untried_categories(options, X)
    table = torch.cat([table, untried], 1)
    bar = torch.cat([bar, bar.new_zeros(untried.shape[1])])
    return X[cover(table.float(), bar.float(), count, options.stock(X))]


def _spread_points(options: Options, size: int) -> Tensor:
    """About `size` of the options, in random order."""
    generator = options.generator
    if options.pool is not None:
        X = options.open_rows if options.totals is None else options.offered
        order = torch.randperm(len(X), generator=generator)
        # A rare category must not be missed.
        is_untried = _untried_categories(options, X)[order]
        firsts = order[is_untried.byte().argmax(0)].unique()
        rows = order[:size]
        rows = torch.cat([rows, firsts[~torch.isin(firsts, rows)]])
        return X[options.completable(X, rows)]
    unit_X = options.space.sample(size, generator)
    if (thrifty := options.thrifty_space()) is not None:
        unit_X = torch.cat([unit_X, thrifty.sample(size + options.num_left, generator)])
    return options.new_points(unit_X)


def _untried_categories(options: Options, X: Tensor) -> Tensor:
    """A column for each category that no known point has, of which rows have it."""
    space = options.space
    known = torch.cat([options.tried, options.batch])
    X, known = (
        torch.from_numpy(space.conditions.blanked(x.numpy())) for x in (X, known)
    )
    columns = [X.new_zeros(len(X), 0, dtype=torch.bool)]
    for j in space.factors:
        offered = X[~X[:, j].isnan(), j].unique()
        columns.append(X[:, j, None] == offered[~torch.isin(offered, known[:, j])])
    return torch.cat(columns, 1)
