"""Chooses, per candidate, between the direct sum and the one in log space."""

import math

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.box_sums import direct_sum, direct_sum_and_slopes, log_sum
from botorch_ehvi3d.integrals.criteria import Criterion, DirectCriterion
from botorch_ehvi3d.integrals.normal import safe_logsumexp


def integrate(
    criterion: Criterion,
    mean: Tensor,
    std: Tensor,
    boxes: BoxStack,
    *,
    log: bool,
    log_weight: Tensor | None = None,
) -> Tensor:
    """The criterion, or its log, averaged over the fronts of `boxes`.

    Args:
        mean: `c x s x m`, for `c` candidates and `s` fronts.
        std: `c x s x m`.
        log_weight: `c x s` logs of factors on each front's value.

    Returns:
        `c` values.
    """

    def in_log_space(rows: Tensor | slice) -> Tensor:
        logs = log_sum(criterion, mean[rows], std[rows], boxes)
        if log_weight is not None:
            logs = logs + log_weight[rows]
        logs = safe_logsumexp(logs, dim=1) - math.log(logs.shape[1])
        return logs if log else logs.exp()

    if not isinstance(criterion, DirectCriterion):
        return in_log_space(slice(None))

    sums = direct_sum(criterion, mean, std, boxes)
    if log_weight is not None:
        weight = log_weight.exp()
        # An overflowed sum stays out of the product, and so out of the gradient.
        sums = torch.where(sums.isfinite(), sums.nan_to_num() * weight, sums.detach())
    values = sums.mean(1) if sums.shape[1] > 1 else sums[:, 0]

    magnitudes = criterion.magnitude(
        mean.detach()[:, 0], std.detach()[:, 0], boxes.edges[:, 0, 0]
    )
    redo = _find_inexact(values.detach(), magnitudes, log)
    if redo is None:
        return _log(values) if log else values
    rows = redo.nonzero().flatten()
    values = values.masked_fill(redo, 1.0)
    return (_log(values) if log else values).index_put((rows,), in_log_space(rows))


def integrate_with_slopes(
    criterion: DirectCriterion, mean: Tensor, std: Tensor, boxes: BoxStack, *, log: bool
) -> tuple[Tensor, Tensor, Tensor] | None:
    """`c` values over one front and their slopes by the `m x c` `mean` and `std`.

    Returns `None` if a candidate needs log space.
    """
    mean, std = mean.T, std.T
    rows = direct_sum_and_slopes(criterion, mean[:, None], std[:, None], boxes)[:, 0]
    values, slopes = rows[0], rows[1:]
    magnitudes = criterion.magnitude(mean, std, boxes.edges[:, 0, 0])
    if _find_inexact(values, magnitudes, log) is not None:
        return None
    if log:
        values, slopes = values.log(), slopes.div_(values)
    by_mean, by_std = slopes.chunk(2)
    return values, by_mean, by_std


def _log(values: Tensor) -> Tensor:
    if not values.requires_grad:
        return values.log()
    # Rescaled first: the second derivative, -1 / value^2, would overflow.
    scale = values.detach()
    return (values / scale).log() + scale.log()


def _find_inexact(values: Tensor, magnitudes: Tensor, log: bool) -> Tensor | None:
    """Where overflow, or an underflow magnified by other factors, may have mattered."""
    if len(values) == 0:
        return None
    info = torch.finfo(values.dtype)
    safe = info.tiny / info.eps
    # The extremes settle the usual case in far fewer operations.
    least, most = map(float, values.aminmax())
    if most < math.inf and least > safe:
        log_magnitude = magnitudes.shape[1] * math.log(max(float(magnitudes.max()), 1))
        if math.log(least) > math.log(safe) + log_magnitude:
            return None
    magnitude = magnitudes.clamp_min(1.0).prod(-1)
    is_small = values < magnitude * safe
    if not log:
        # A plain value may underflow as any float does, but not much sooner.
        is_small &= magnitude > 1 / info.eps
    is_inexact = is_small | ~values.isfinite()
    return is_inexact if is_inexact.any() else None
