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
_ACTIVE_SET_STEPS, _MAX_CORNERS = 2, 32
# In squared deviations.
_FAR_LESS_LIKELY = 8.0


class Draws(NamedTuple):
    """Given each of `s` draws, the outputs at `c` points are independent normals.

    Attributes:
        mean: `c x s x o`.
        std: `c x o`.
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
    least = torch.linalg.eigvalsh(correlation)[:, :1, None]
    jitter = (info.eps**0.5 - least).clamp_min(0.0)
    exact, correlation = (
        _EXACT_SHARE * (least + jitter),
        correlation + jitter * identity,
    )
    root = torch.linalg.cholesky(correlation - exact * identity)
    is_open = corners.isinf()
    gaps = corners.masked_fill(is_open, 0.0) - turn * mean.mean(1, keepdim=True)
    gaps = (gaps / std.unsqueeze(1).clamp_min(info.tiny**0.25)).masked_fill(
        is_open, -1e3
    )
    shifts = (_likeliest_pulls(correlation * turn * turn[:, None], gaps) * turn) @ root
    z = (shifts.unsqueeze(2) + normals.view(NUM_SHIFTS, -1, o)).flatten(1, 2)
    ratios = z @ shifts.mT - 0.5 * shifts.square().sum(2).unsqueeze(1)
    log_weight = math.log(NUM_SHIFTS) - ratios.logsumexp(2)
    means = torch.addcmul(mean, std.unsqueeze(1), z @ root.mT)
    return Draws(means, std * exact[:, 0].sqrt(), log_weight)


def _likeliest_pulls(correlation: Tensor, gaps: Tensor) -> Tensor:
    """For the nearest corners, the v for which R v is the likeliest outcome past one.

    `gaps` are `c x k x o` distances to the corners, in deviations.
    """
    gaps, correlation = gaps.clamp(-1e3, 1e6), correlation.unsqueeze(1)
    identity = torch.eye(gaps.shape[2], dtype=gaps.dtype, device=gaps.device)

    def solve(gaps: Tensor, is_active: Tensor) -> Tensor:
        is_used = is_active.unsqueeze(2) & is_active.unsqueeze(3)
        return torch.linalg.solve(
            correlation.where(is_used, identity), gaps * is_active
        )

    with torch.no_grad():
        count = min(_MAX_CORNERS, gaps.shape[1])
        rows = gaps.clamp_min(0.0).square().sum(2).topk(count, largest=False).indices
        near = gaps.take_along_dim(rows.unsqueeze(2), 1)
        pulls = solve(near, is_active := near > 0)
        for _ in range(_ACTIVE_SET_STEPS):
            is_active = (pulls > 0).where(is_active, pulls @ correlation[:, 0] < near)
            pulls = solve(near, is_active)
        costs, best = (pulls * near).sum(2).topk(min(NUM_SHIFTS, count), largest=False)
        # A corner that is far less likely than the first would waste its draws.
        best = best.where(costs < costs[:, :1] + _FAR_LESS_LIKELY, best[:, :1])
        best = best[:, torch.arange(NUM_SHIFTS) % best.shape[1]]
    chosen = gaps.take_along_dim(rows.gather(1, best).unsqueeze(2), 1)
    return solve(chosen, is_active.take_along_dim(best.unsqueeze(2), 1))
