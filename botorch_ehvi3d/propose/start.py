"""The points that come before a model's: a design, and then the largest gaps.

With a `Fidelity`, each level has a start of its own, and the real one goes first, as
its runs take longest. The levels share their settings, because pairs of runs at one
setting show best how they are related.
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
    size: int


def is_starting(history: History) -> bool:
    """Whether the real runs of the start have yet to give their results."""
    ladder = history.problem.space.ladder
    count = len(history.trials.real(history.trials.succeeded))
    return count < ladder.start_sizes(history.settings.num_initial)[-1]


def needs_no_model(history: History, options: Options) -> bool:
    """Whether the start fills the batch, or has yet to show how levels are related."""
    count = sum(share.size for share in _lacking(history, options))
    if count and options.space.ladder.cheap and is_starting(history):
        return True
    return count >= options.q


def with_start(
    history: History, options: Options, has_model: bool
) -> tuple[Options, int]:
    """With what the start lacks, and how many of those points are of the design.

    Without a model to choose the rest of the batch, the cheapest level gets more.
    """
    shares = _lacking(history, options)
    count = sum(share.size for share in shares)
    if options.totals is not None:
        # The totals are kept for the batch as a whole, and not level by level.
        return in_gaps(options, min(count, options.q) if has_model else options.q), 0
    if not has_model and count < options.q:
        space, size = shares[-1]
        size = _room(options.within(space), size + options.q - count)
        shares[-1] = _Share(space, size)

    num_designed = 0
    for share in shares:
        size = min(len(options.batch) + share.size, options.q)
        if size == len(options.batch):
            continue
        level = replace(options.within(share.space), q=size)
        if share.space.ladder.cheap:
            level = level.adding(_shared_settings(history, level)[: level.num_left])
        else:
            design = _design(history, level)[history.num_designed :][: level.num_left]
            num_designed = len(design)
            level = level.adding(level.new_points(design))
        options = replace(options, batch=in_gaps(level, size).batch)
    if not has_model:
        options = in_gaps(options, options.q)
    return options, num_designed


def _lacking(history: History, options: Options) -> list[_Share]:
    """For each level that is among the `options`, from the real one to the cheapest."""
    trials = history.trials
    ladder = options.space.ladder
    # A failed real run is made up for. A cheap level that fails must not hold all up.
    failed = trials.inputs(trials.failed)
    counted = trials.inputs([*trials.succeeded, *trials.pending])
    rungs = ladder.rungs(torch.cat([counted, failed[~ladder.is_real(failed)]]))
    wanted = ladder.start_sizes(history.settings.num_initial)
    shares = []
    for rung, space in reversed(options.space.by_level().items()):
        size = max(wanted[rung] - int((rungs == rung).sum()), 0)
        if size and ladder.cheap:
            size = _room(options.within(space), size)
        shares.append(_Share(space, size))
    return shares


def _room(options: Options, count: int) -> int:
    """How many of `count` points can be new."""
    if options.pool is not None:
        return min(count, len(options.new_rows))
    return 0 if options.space.is_empty() else count


def _design(history: History, options: Options) -> Tensor:
    """The unit points of the initial design, at the level of the `options`.

    It is empty if a tried setting is not of the design, or with `candidates`.
    """
    settings = history.settings
    space = options.space
    size = max(space.ladder.start_sizes(settings.num_initial))
    if history.num_designed >= size or options.has_candidates:
        return options.unit_known[:0]
    design = space.sample(size, seeded_generator(settings.seed, 0))
    settings_alone = map(space.at_real_level, (options.unit_known, design))
    return design if space.is_known(*settings_alone).all() else design[:0]


def _shared_settings(history: History, options: Options) -> Tensor:
    """New points at the options' level: other levels' settings, then the design's."""
    space = options.space
    X = torch.cat([options.tried, options.batch])
    unit_X = space.valid(space.to_unit(X[space.reaches(X)]).clamp(0, 1))
    if options.pool is not None:
        unit_X = unit_X[space.is_known(unit_X, space.to_unit(options.pool))]
    return options.new_points(torch.cat([unit_X, _design(history, options)]))
