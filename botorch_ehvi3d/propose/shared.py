"""Chooses the values that all points of a batch must have in common."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_ehvi3d.criteria.cover import shortlist_size
from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.propose.gaps import fill_gaps
from botorch_ehvi3d.propose.options import Options
from botorch_ehvi3d.propose.search import Search
from botorch_ehvi3d.search.greedy import cover

# The values that are compared.
_NUM_RIVALS = 16


def with_shared(options: Options, columns: list[int], search: Search | None) -> Options:
    """The options with one value in each of these `columns`.

    Of the values that leave room for the batch, it takes those with the best batch by
    the model's `search`, or without a model those in the largest gap.
    """
    size = shortlist_size(options.q)
    if search is None:
        # Each value has all of the batch, and not just the point that shows it.
        single = replace(options, q=1, totals=None)
        likely = fill_gaps(single, 1)
    else:
        likely = search.shortlist(size)
    space = options.thrifty_space() or options.space
    if options.pool is None:
        others = space.from_unit(space.sample(size, options.generator))
    else:
        others = options.pool[space.contains(options.pool)]
        others = others[torch.randperm(len(others), generator=options.generator)]
    X = torch.cat([likely[space.contains(likely)], others, likely])

    rivals: list[tuple[dict[int, float], Tensor]] = []
    roomiest, most = {}, -1
    for row in X[distinct_rows(X[:, columns], X[:0, columns])]:
        values = dict(zip(columns, row[columns].tolist(), strict=True))
        points = _points_with(options, values, X)
        if len(points) > most:
            roomiest, most = values, len(points)
        if len(points) >= options.q or (options.may_repeat and len(points)):
            rivals.append((values, points))
        if len(rivals) == (1 if search is None else _NUM_RIVALS):
            break
    best = rivals[0][0] if rivals else roomiest
    if search is not None and len(rivals) > 1:
        best = rivals[_best_group(options, search, [x for _, x in rivals])][0]
    narrowed = options.within(options.space.fixing(best))
    return replace(narrowed, where=f"{options.where} with one value of `shared`")


def _points_with(options: Options, values: dict[int, float], X: Tensor) -> Tensor:
    """Unit points that may be chosen with these `values`: listed, or moved from `X`."""
    space = options.space
    if options.pool is None:
        some = X[: shortlist_size(options.q) // 4 + options.q]
        unit_X = space.fixing(values).valid(space.to_unit(some))
    else:
        pool = options.pool
        has_values = (pool[:, list(values)] == pool.new_tensor([*values.values()])).all(
            1
        )
        unit_X = space.to_unit(pool[has_values])
    return space.new_points(
        unit_X, unit_X[:0] if options.may_repeat else options.unit_known
    )


@torch.no_grad()
def _best_group(options: Options, search: Search, groups: list[Tensor]) -> int:
    """The group of unit points that holds the batch with the largest joint EHVI."""
    scorers = search.scorers
    value = scorers.value(scorers.by_directions(options.unit_pending[:0]))
    size = shortlist_size(0) // _NUM_RIVALS + options.q
    groups = [x[value(x).topk(min(size, len(x))).indices] for x in groups]
    table, bar = scorers.by_cover(torch.cat(groups), options.unit_pending)
    scores = []
    for own in table.split([len(x) for x in groups]):
        reach = own[cover(own, bar, min(options.q, len(own)))].amax(0)
        # The second entry decides where no batch improves on the front.
        scores.append((float(reach.maximum(bar).double().sum()), float(reach.sum())))
    return scores.index(max(scores))
