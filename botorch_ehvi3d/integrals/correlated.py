"""The criteria for outputs that are correlated at one point.

Write their correlation matrix as a I + L L', with a just below its least eigenvalue.
Given the normals z behind L the outputs are independent, so the value is a mean of
exact ones. In the tails hardly any z leads to an improvement, so z is drawn around the
likeliest ways to one, and weighted back.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Of the least eigenvalue, what the exact part takes; the rest keeps L regular.
_EXACT_SHARE = 0.99
NUM_SHIFTS = 4
_ACTIVE_SET_STEPS, _MAX_CORNERS = 3, 64


class Draws(NamedTuple):
    """Given each of `s` draws, the outputs at `c` points are independent normals.

    Attributes:
        mean: `c x s x o`; so is `std`.
        log_weight: `c x s` logs of the factors that undo the shifts.
    """

    mean: Tensor
    std: Tensor
    log_weight: Tensor


def conditional_draws(
    mean: Tensor,
    std: Tensor,
    correlation: Tensor,
    corners: Tensor,
    turn: Tensor,
    normals: Tensor,
) -> Draws:
    """
    Args:
        mean: `c x s x o`, for each draw.
        std: `c x o`.
        correlation: `c x o x o`.
        corners: `k x o`. An outcome improves if `turn` times it exceeds one of them.
        turn: `o` signs.
        normals: `s x o` fixed draws, in `NUM_SHIFTS` runs of equal length.
    """
    info, o = torch.finfo(mean.dtype), mean.shape[2]
    identity = torch.eye(o, dtype=mean.dtype, device=mean.device)
    correlation = correlation.clamp(-1, 1).masked_fill(identity == 1, 1.0)
    with torch.no_grad():
        least = torch.linalg.eigvalsh(correlation)[:, :1, None]
        jitter = (info.eps**0.5 - least).clamp_min(0.0)
        exact = _EXACT_SHARE * (least + jitter)
    correlation = correlation + jitter * identity
    root = torch.linalg.cholesky(correlation - exact * identity)
    with torch.no_grad():
        gaps = (corners - turn * mean.mean(1, keepdim=True)) / std.unsqueeze(1)
        pulls = _likeliest_pulls(correlation * turn * turn[:, None], gaps)
        shifts = (pulls * turn) @ root
        z = (shifts.unsqueeze(2) + normals.view(NUM_SHIFTS, -1, o)).flatten(1, 2)
        ratios = z @ shifts.mT - 0.5 * shifts.square().sum(2).unsqueeze(1)
        log_weight = math.log(NUM_SHIFTS) - ratios.logsumexp(2)
    means = torch.addcmul(mean, std.unsqueeze(1), z @ root.mT)
    return Draws(means, (std.unsqueeze(1) * exact.sqrt()).expand_as(means), log_weight)


def _likeliest_pulls(correlation: Tensor, gaps: Tensor) -> Tensor:
    """For the nearest corners, the v for which R v is the likeliest outcome past one.

    `gaps` are `c x k x o` distances to the corners, in deviations.
    """
    gaps = gaps.nan_to_num().clamp(-1e3, 1e6)
    if gaps.shape[1] > _MAX_CORNERS:
        rows = (
            gaps.clamp_min(0.0)
            .square()
            .sum(2)
            .topk(_MAX_CORNERS, largest=False)
            .indices
        )
        gaps = gaps.take_along_dim(rows.unsqueeze(2), 1)
    identity = torch.eye(gaps.shape[2], dtype=gaps.dtype, device=gaps.device)
    is_active, correlation = gaps > 0, correlation.unsqueeze(1)
    for _ in range(_ACTIVE_SET_STEPS):
        system = correlation.where(
            is_active.unsqueeze(2) & is_active.unsqueeze(3), identity
        )
        pulls = torch.linalg.solve(system, gaps * is_active)
        is_active = (pulls > 0).where(is_active, pulls @ correlation[:, 0] < gaps)
    costs = (pulls * gaps).sum(2)
    count = min(NUM_SHIFTS, gaps.shape[1])
    costs, rows = costs.topk(count, largest=False)
    # A corner that is far less likely than the first would waste its draws.
    rows = rows.where(costs < costs[:, :1] + 8, rows[:, :1])
    rows = rows[:, torch.arange(NUM_SHIFTS) % count]
    return pulls.take_along_dim(rows.unsqueeze(2), 1)
