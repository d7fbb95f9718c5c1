"""Chooses points without a model, in the largest gaps between the known ones."""

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.cover import shortlist_size
from botorch_ehvi3d.geometry.rows import followed_by
from botorch_ehvi3d.propose.options import Options, extended
from botorch_ehvi3d.search.ascent import Function
from botorch_ehvi3d.search.greedy import cover

# The points at which the gaps are measured.
_NUM_PROBES = 1024
_PROMISING_SHARE = 0.1


def in_gaps(options: Options, size: int) -> Options:
    """With `fill_gaps` up to a batch of `size`."""
    return extended(options, size, lambda x: fill_gaps(x, size - len(x.batch)))


def fill_gaps(options: Options, count: int, value: Function | None = None) -> Tensor:
    """Up to `count` points, each of which brings the rest of the space nearest to one.

    That alone would crowd the centre. So, as in a Latin hypercube, it comes after
    reaching the bands of each input's range that have no point yet. A category that has
    not been tried goes before all else. With a `value`, only the part of the space in
    which that is highest is filled.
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

    # A band is worth more than all gaps, whose columns rise from `bar` to at most 0.
    # And a category is worth more than all bands.
    bands = _empty_bands(options, X, count)
    categories = (1 + space.d) * _untried_categories(options, X)
    firsts = (1 - bar.sum()) * torch.cat([bands, categories], 1)
    table = torch.cat([table, firsts], 1)
    bar = torch.cat([bar, bar.new_zeros(firsts.shape[1])])
    return X[cover(table, bar, count, options.stock(X))]


def _spread_points(options: Options, size: int) -> Tensor:
    """About `size` of the options, in random order."""
    generator = options.generator
    if options.pool is not None:
        X = options.open_rows if options.totals is None else options.offered
        order = torch.randperm(len(X), generator=generator)
        # A rare category must not be missed.
        is_untried = _untried_categories(options, X)[order]
        firsts = order[is_untried.byte().argmax(0)].unique()
        return X[options.completable(X, followed_by(order[:size], firsts))]
    unit_X = options.space.sample(size, generator)
    if (thrifty := options.thrifty_space()) is not None:
        unit_X = torch.cat([unit_X, thrifty.sample(size + options.num_left, generator)])
    return options.new_points(unit_X)


def _empty_bands(options: Options, X: Tensor, count: int) -> Tensor:
    """A column for each band of an ordered input that has no known point, of its rows.

    Each input has as many equal bands as there will be points, if there is room.
    """
    space = options.space
    columns = space.movable(discrete=True)
    most = max(_NUM_PROBES // space.d, 1)
    num_bands = min(len(options.unit_known) + count, most)

    def marks(unit_X: Tensor) -> Tensor:
        bands = (num_bands * unit_X[:, columns]).long().clamp(0, num_bands - 1)
        return (bands.unsqueeze(2) == torch.arange(num_bands)).flatten(1)

    unit_X, is_idle = space.at_rest(space.to_unit(X))
    if is_idle.any():
        # Otherwise the settings that have most inputs would take the whole start.
        anywhere = torch.empty_like(unit_X).uniform_(generator=options.generator)
        unit_X = anywhere.where(is_idle, unit_X)
    return marks(unit_X)[:, ~marks(options.unit_known).any(0)]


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
