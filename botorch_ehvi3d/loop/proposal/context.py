"""Sees the results from today's context: the inputs that are given, and not chosen.

A front that was made under other conditions may be out of today's reach. So each tried
setting is moved to today's values, where the model says what it would give. Those from
another category, such as an old rig, still teach the model and seed the search. They
need not be beaten, as nobody has yet shown that they work here.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from botorch_ehvi3d.loop.proposal.surrogate import Surrogate
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.problem.space import SearchSpace

# The value of each given column, in the user's units.
Context = Mapping[int, float]


def moved(space: SearchSpace, X: Tensor, context: Context) -> Tensor:
    X = X.clone()
    X[:, list(context)] = X.new_tensor(list(context.values()))
    return torch.from_numpy(space.conditions.at_rest(X.numpy()))


def matches(space: SearchSpace, X: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Which rows have the context's categories, and which have all of its values."""
    if not context:
        return (flags := torch.ones(len(X), dtype=torch.bool)), flags
    gaps = (space.to_unit(moved(space, X, context)) - space.to_unit(X)).abs()
    is_same = gaps[:, [j for j in context if j in space.factors]].eq(0).all(1)
    return is_same, is_same & (gaps[:, list(context)] <= MEASURING).all(1)


def in_context(surrogate: Surrogate, context: Context) -> Surrogate:
    space = surrogate.problem.space
    X = space.relaxed(surrogate.unit_X)
    is_rival, is_here = matches(space, X, context)
    if is_here.all():
        return surrogate
    is_here = is_here.unsqueeze(1)
    unit_X = surrogate.unit_X.where(is_here, space.to_unit(moved(space, X, context)))
    predicted = surrogate.belief.link(surrogate.predict_mean(unit_X))
    return replace(
        surrogate,
        unit_X=unit_X,
        Y=surrogate.Y.where(is_here | surrogate.Y.isnan(), predicted),
        noisy=surrogate.noisy
        or (
            bool((is_rival & ~is_here[:, 0]).any())
            and not surrogate.problem.definition.is_truncated
        ),
        is_rival=is_rival,
    )


def pending_in_context(space: SearchSpace, X: Tensor, context: Context) -> Tensor:
    return moved(space, X[matches(space, X, context)[0]], context) if context else X
