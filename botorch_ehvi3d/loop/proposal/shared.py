"""Chooses the values that all points of a batch must have in common."""

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.rows import distinct_rows
from botorch_ehvi3d.loop.proposal.predicted_front import predict_front
from botorch_ehvi3d.loop.proposal.scorers import polar_scorer
from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.search.greedy import greedy_cover

_NUM_OPTIONS, _NUM_SAMPLES = 16, 64


def choose_shared(
    surrogate: Surrogate | None,
    space: SearchSpace,
    columns: list[int],
    q: int,
    first: Tensor,
    pool: Tensor | None,
    known: Tensor,
    pending: Tensor,
    generator: Generator,
) -> dict[int, float]:
    """Of some likely values, those that allow the best batch of `q` new points.

    Args:
        first: Points to take the values from first. Without a model, the first ones
            that leave room for the batch are chosen.
        pool: The points to choose among, if they are listed. These two are in the
            user's units, and `known` and `pending` in the unit cube.
    """
    spread = (
        space.from_unit(space.sample(_NUM_SAMPLES + q, generator))
        if pool is None
        else pool
    )
    spread = spread[torch.randperm(len(spread), generator=generator)]
    scorer, near = None, spread[:0]
    if surrogate is not None:
        front = predict_front(
            surrogate, space, None if pool is None else space.to_unit(pool), generator
        )
        scorer = polar_scorer(
            surrogate, front.window, pending, generator.initial_seed()
        )
        with torch.no_grad():
            values = scorer(surrogate.encode(front.unit_X).unsqueeze(1))
        near = space.from_unit(front.unit_X[values.argsort(descending=True)])
        first = near[distinct_rows(near[:, columns], near[:0, columns])][
            : _NUM_OPTIONS * 3 // 4
        ]
    options = torch.cat([first, spread])[:, columns]
    best, best_score = options[0], (-1, -torch.inf)
    for i, option in enumerate(options[distinct_rows(options, options[:0])]):
        if best_score[0] == q and (scorer is None or i >= _NUM_OPTIONS):
            break
        if pool is None:
            part = space.fixing(dict(zip(columns, option.tolist(), strict=True)))
            unit_X = part.valid(space.to_unit(torch.cat([near, spread])))
        else:
            unit_X = space.to_unit(pool[(pool[:, columns] == option).all(1)])
        unit_X, gain = space.new_points(unit_X, known), -torch.inf
        if scorer is not None and surrogate is not None and len(unit_X):
            with torch.no_grad():
                logs = scorer.log_improvements(
                    surrogate.encode(unit_X).unsqueeze(1)
                ).flatten(1)
            covered = logs.new_full(logs.shape[1:], -torch.inf)
            covered = (
                covered
                if scorer.pending_logs is None
                else scorer.pending_logs.flatten()
            )
            rows = greedy_cover(logs, unit_X, min(q, len(logs)), covered)
            gain = float(logs[rows].amax(0).maximum(covered).logsumexp(0))
        if (score := (min(len(unit_X), q), gain)) > best_score:
            best, best_score = option, score
    return dict(zip(columns, best.tolist(), strict=True))
