"""The points that come before a model's: a design, and then the largest gaps.

With a `Fidelity`, each level has a start of its own, at the settings of the others.
Pairs of runs at one setting show best how the levels are related.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d.problem.space import SearchSpace
from botorch_ehvi3d.propose.gaps import in_gaps
from botorch_ehvi3d.propose.options import Options, seeded_generator
from botorch_ehvi3d.trials.history import History


class _Share(NamedTuple):
    """The number of points that the start lacks in the `space` of one level."""

    space: SearchSpace
    count: int  # type: ignore[assignment]


def _lacking(history: History, options: Options) -> list[_Share]:
    """For each level that is among the `options`, from the cheapest to the real one."""
    trials = history.trials
    ladder = options.space.ladder
    rungs = ladder.rungs(trials.inputs([*trials.succeeded, *trials.pending]))
    wanted = ladder.start_sizes(history.settings.num_initial)
    shares = []
    for rung, space in options.space.by_level().items():
        count = max(wanted[rung] - int((rungs == rung).sum()), 0)
        if count and ladder.has_cheap_levels:
            count = _room(options.within(space), count)
        shares.append(_Share(space, count))
    return shares


def needs_no_model(history: History, options: Options) -> bool:
    """Whether the start fills the batch, or has yet to show how levels are related."""
    count = sum(share.count for share in _lacking(history, options))
    if count and options.space.ladder.has_cheap_levels and is_starting(history):
        return True
    return count >= options.q


def is_starting(history: History) -> bool:
    """Whether the real runs of the start have yet to give their results."""
    trials = history.trials
    ladder = history.problem.space.ladder
    count = int(ladder.is_real(trials.inputs(trials.succeeded)).sum())
    return count < ladder.start_sizes(history.settings.num_initial)[-1]


def with_start(
    history: History, options: Options, has_model: bool
) -> tuple[Options, int]:
    """With what the start lacks, and how many of those points are of the design.

    Without a model to choose the rest of the batch, the cheapest level gets more.
    """
    shares = _lacking(history, options)
    if options.totals is not None:
        # The totals are kept for the batch as a whole, and not level by level.
        count = sum(share.count for share in shares) if has_model else options.q
        return in_gaps(options, min(count, options.q)), 0
    if not has_model:
        spare = max(options.q - sum(share.count for share in shares), 0)
        space, count = shares[0]
        shares[0] = _Share(space, _room(options.within(space), count + spare))

    num_designed = 0
    for space, count in shares:
        size = min(len(options.batch) + count, options.q)
        if size == len(options.batch):
            continue
        level = replace(options.within(space), q=size)
        design = _design(history, level)[: level.num_left]
        num_designed += len(design)
        level = level.adding(level.new_points(design))
        if space.ladder.has_cheap_levels:
            level = level.adding(_known_settings(level)[: level.num_left])
        options = replace(options, batch=in_gaps(level, size).batch)
    return options if has_model else in_gaps(options, options.q), num_designed


def _room(options: Options, count: int) -> int:
    """How many of `count` points can be new."""
    if options.pool is not None:
        return min(count, len(options.new_rows))
    return 0 if options.space.is_empty() else count


def _design(history: History, options: Options) -> Tensor:
    """The unit points of the initial design that have not been handed out.

    It is empty if a tried point is not of the design, or with `candidates`.
    """
    settings = history.settings
    space = options.space
    size = max(space.ladder.start_sizes(settings.num_initial))
    if history.num_designed >= size or options.has_candidates:
        return options.unit_known[:0]
    design = space.sample(size, seeded_generator(settings.seed, 0))
    if not space.is_known(options.unit_known, design).all():
        return design[:0]
    return design[history.num_designed :]


def _known_settings(options: Options) -> Tensor:
    """The settings of other levels' runs that are new at the level of the `options`."""
    space = options.space
    X = torch.cat([options.tried, options.batch])
    unit_X = space.valid(space.to_unit(X[space.reaches(X)]).clamp(0, 1))
    if options.pool is not None:
        unit_X = unit_X[space.is_known(unit_X, space.to_unit(options.pool))]
    return options.new_points(unit_X)
