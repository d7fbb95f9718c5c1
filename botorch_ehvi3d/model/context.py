"""Sees the results from today's context: the inputs that are given, and not chosen.

A front that was made under other conditions may be out of today's reach. So each tried
setting is moved to today's values, where the model says what it would give. Those from
another category, such as an old rig, still teach the model and seed the search. They
need not be beaten, as nobody has yet shown that they work here.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.problem.polytope import MEASURING
from botorch_ehvi3d.problem.space import SearchSpace

# The value of each given column, in the user's units.
Context = Mapping[int, float]


class Matches(NamedTuple):
    """Which rows have the context's categories, and which have all of its values."""

    categories: Tensor
    values: Tensor


def moved(space: SearchSpace, X: Tensor, context: Context) -> Tensor:
    X = X.clone()
    X[:, list(context)] = X.new_tensor(list(context.values()))
    return torch.from_numpy(space.conditions.at_rest(X.numpy()))


def matches(space: SearchSpace, X: Tensor, context: Context) -> Matches:
    if not context:
        all_rows = torch.ones(len(X), dtype=torch.bool)
        return Matches(all_rows, all_rows)
    gaps = (space.to_unit(moved(space, X, context)) - space.to_unit(X)).abs()
    categories = gaps[:, [j for j in context if j in space.factors]].eq(0).all(1)
    values = categories & (gaps[:, list(context)] <= MEASURING).all(1)
    return Matches(categories, values)


def in_context(model: Model, context: Context) -> Model:
    space = model.problem.space
    X = space.relaxed(model.unit_X)
    matched = matches(space, X, context)
    is_here = matched.values
    if is_here.all():
        return model
    # What is only predicted for today is as much in doubt as a noisy reading.
    is_in_doubt = bool((matched.categories & ~is_here).any())
    is_in_doubt &= not model.problem.definition.is_truncated
    is_here = is_here.unsqueeze(1)
    unit_X = model.unit_X.where(is_here, space.to_unit(moved(space, X, context)))
    predicted = model.belief.link(model.predict_mean(unit_X))
    return replace(
        model,
        unit_X=unit_X,
        Y=model.Y.where(is_here | model.Y.isnan(), predicted),
        is_noisy=model.is_noisy or is_in_doubt,
        must_be_beaten=matched.categories,
    )


def pending_in_context(space: SearchSpace, X: Tensor, context: Context) -> Tensor:
    if not context:
        return X
    return moved(space, X[matches(space, X, context).categories], context)
