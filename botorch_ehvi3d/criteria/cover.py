"""The EHVI of a large batch, as a table from which greedy selection can choose it.

With f_s a joint posterior draw at all points, and r_w the distance that an outcome
reaches from the reference point along the direction w, a batch's EHVI goes as

    mean over (s, w) of  max over x in the batch or on the front of  r_w(f_s(x))^m

less the same for the front alone. The table has a row for each candidate and a column
for each pair (s, w). A draw that reaches nowhere would count as 0. It gets a negative
entry, which changes no EHVI but still ranks the candidates once none can add any.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import chain
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.criteria.criterion import Criterion, Front
from botorch_ehvi3d.criteria.sampled_outcomes import outcomes_of
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.geometry.fronts import front_rows
from botorch_ehvi3d.geometry.ranges import range_of
from botorch_ehvi3d.posterior.function_draws import draw_functions
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

_NUM_DRAWS = 256
_DIRECTIONS_PER_DRAW = 12
# A table with more rows gets fewer draws.
_MOST_ENTRIES = 2**23
_LEAST_SHORTLIST = 1024
_FIRST_PENDING = 128


class Cover(NamedTuple):
    """Both in float32 on the CPU.

    Attributes:
        table: `n x c`, what each candidate reaches in each column.
        bar: `c`, what the front and the pending points have reached already.
    """

    table: Tensor
    bar: Tensor


class _Draws(NamedTuple):
    """Of `n` points with `r` rows each, on the CPU.

    Attributes:
        objectives: `s x n x r x m`.
        violations: `s x n x r`, which are 0 where all constraints hold.
    """

    objectives: Tensor
    violations: Tensor


def shortlist_size(q: int) -> int:
    return _LEAST_SHORTLIST + 2 * q


def shortlist(values: Tensor, size: int) -> Tensor:
    """Up to `size` rows: all of the best by their own `values`, and ever fewer others.

    The best alone may all fill the same gap in the front.
    """
    order = values.nan_to_num(-torch.inf).argsort(descending=True, stable=True)
    if len(order) <= size:
        return order
    # The number of rows passed over grows geometrically, from none to all the spare.
    powers = torch.linspace(0, 1, size, dtype=torch.float64)
    skipped = ((len(order) - size + 1) ** powers - 1).long()
    return order[(torch.arange(size) + skipped).to(order.device)]


def _draw_outcomes(
    criterion: Criterion,
    belief: Belief,
    X: Tensor,
    count: int,
    m: int,
    num_baseline: int,
) -> _Draws:
    """At `n x d` points. Soft constraints are hard for the first `num_baseline`."""
    outputs = draw_functions(belief, X, count, criterion.seed)
    objectives, slacks = outcomes_of(criterion.outcomes, outputs, X.unsqueeze(1), m)
    objectives = objectives.cpu().double()
    if criterion.bounds is not None:
        objectives = objectives.clamp(*criterion.bounds)
    if slacks is None:
        return _Draws(objectives, torch.zeros_like(objectives[..., 0]))

    slacks = slacks.cpu().double()
    generator = Generator().manual_seed(criterion.seed + 1)
    for i, step in criterion.soft_steps.items():
        # A soft constraint holds with its weight as the chance.
        soft = slacks[:, num_baseline:, :, i]
        levels = torch.rand(soft.shape, generator=generator)
        soft.copy_(step.log_weight(soft) - levels.log())
    shortfalls = (-slacks).clamp_min(0.0).flatten(end_dim=-2)
    typical = shortfalls.where(shortfalls > 0, torch.nan).nanmedian(0).values
    violations = (shortfalls / typical).nansum(1)
    return _Draws(objectives, violations.view(slacks.shape[:-1]))


@torch.no_grad()
def draw_cover(
    criterion: Criterion,
    belief: Belief,
    front: Front,
    X: Tensor,
    pending: Tensor,
    rays: Tensor | None = None,
) -> Cover:
    """For `n x d` candidates, of which the first are drawn the most faithfully.

    Args:
        rays: `w x m` vectors in the objectives' units, to take the directions from. By
            default these are uniform, in units of the front's extent.
    """
    m = len(front.ref_point)
    baseline = X[:0] if front.baseline is None else front.baseline.to(X)
    count = min(_NUM_DRAWS, _MOST_ENTRIES // (len(X) * _DIRECTIONS_PER_DRAW))
    # Points are tied best to the first ones, so some pending ones go there too.
    groups = baseline, pending[:_FIRST_PENDING], X, pending[_FIRST_PENDING:]
    points = torch.cat([group.to(X) for group in groups])
    draws = _draw_outcomes(criterion, belief, points, max(count, 1), m, len(baseline))
    offsets = draws.objectives - front.ref_point
    known = front.known[front_rows(front.known.numpy(), front.ref_point.numpy())]
    known = known - front.ref_point
    rays = _rays_of_columns(offsets, known, rays, criterion.seed)

    is_candidate = torch.zeros(len(points), dtype=torch.bool)
    is_candidate.split([len(group) for group in groups])[2].fill_(True)
    violations = draws.violations
    table = _reaches(offsets[:, is_candidate], violations[:, is_candidate], rays)
    bar = torch.zeros(rays.shape[:2].numel(), dtype=torch.float32)
    for rows in chain(
        _reaches(known[None, :, None], known.new_zeros(1, len(known), 1), rays),
        _reaches(offsets[:, ~is_candidate], violations[:, ~is_candidate], rays),
    ):
        bar = torch.cat([rows, bar[None]]).amax(0)
    return Cover(torch.cat(list(table)), bar)


def _rays_of_columns(
    offsets: Tensor, known: Tensor, given: Tensor | None, seed: int
) -> Tensor:
    """`s x w x m`: for each draw its own directions, in the objectives' units."""
    m = known.shape[1]
    count = len(offsets) * _DIRECTIONS_PER_DRAW
    if given is None:
        rays = uniform_directions(m, count, seed) * _extent(offsets, known)
    else:
        generator = Generator().manual_seed(seed)
        order = torch.randperm(max(count, len(given)), generator=generator)
        rays = given[order[:count] % len(given)]
    return rays.view(len(offsets), _DIRECTIONS_PER_DRAW, m)


def _reaches(offsets: Tensor, violations: Tensor, rays: Tensor) -> Iterator[Tensor]:
    """`_reach` in chunks, and in units in which float32 will do."""
    unit = rays.amax((0, 1))
    for i in range(0, offsets.shape[1], POINTS_PER_CHUNK):
        some = slice(i, i + POINTS_PER_CHUNK)
        given = offsets[:, some] / unit, violations[:, some], rays / unit
        yield _reach(*(x.float() for x in given))


def _extent(offsets: Tensor, known: Tensor) -> Tensor:
    """How far past the reference point each objective's best value is likely to be."""
    likely = offsets.median(0).values.flatten(end_dim=-2)
    best = torch.cat([likely, known]).amax(0)
    return best.where(best > 0, range_of(offsets.flatten(end_dim=-2)))


def _reach(offsets: Tensor, violations: Tensor, rays: Tensor) -> Tensor:
    """`n` rows of the table, from `s x n x r x m` offsets and `s x w x m` rays.

    An entry is r^m for a radius r > 0. It lies between -1 and 0 for an outcome short of
    the reference point, and between -2 and -1 for one that is infeasible.
    """
    m = rays.shape[-1]
    offsets = offsets.permute(3, 2, 1, 0).unsqueeze(-1)
    radii = reduce(torch.minimum, map(torch.div, offsets, rays.movedim(-1, 0)))
    largest = torch.finfo(radii.dtype).max ** 0.5
    volumes = radii.clamp(0.0, largest ** (1 / m)) ** m
    entries = volumes.where(radii > 0, 1 / (1 - radii) - 1)
    violations = violations.permute(2, 1, 0).unsqueeze(-1)
    entries = entries.where(violations == 0, 1 / (1 + violations) - 2)
    return entries.amax(0).flatten(1)
