"""Chooses, per candidate, between the direct sum and the one in log space."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ehvi3d.geometry.boxes import BoxStack
from botorch_ehvi3d.integrals.box_sums import direct_sum, log_sum
from botorch_ehvi3d.integrals.criteria import Criterion, DirectCriterion
from botorch_ehvi3d.integrals.gradients import PullBack, Tensors, evaluate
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
    inputs = (mean, std) if log_weight is None else (mean, std, log_weight)
    if isinstance(criterion, DirectCriterion):
        return evaluate(Integral(criterion, boxes, log), *inputs)[0]
    return _in_log_space(criterion, boxes, log, *inputs)


def _in_log_space(
    criterion: Criterion,
    boxes: BoxStack,
    log: bool,
    mean: Tensor,
    std: Tensor,
    log_weight: Tensor | float = 0.0,
) -> Tensor:
    logs = log_sum(criterion, mean, std, boxes) + log_weight
    logs = safe_logsumexp(logs, dim=1) - math.log(logs.shape[1])
    return logs if log else logs.exp()


@dataclass(frozen=True)
class Integral:
    """`integrate` as a `Differentiable` of the mean, the std and any log weight."""

    criterion: DirectCriterion
    boxes: BoxStack
    log: bool

    def graph(self, *inputs: Tensor) -> Tensors:
        return (_in_log_space(self.criterion, self.boxes, self.log, *inputs),)

    def values(self, *inputs: Tensor) -> Tensors:
        _, values, redo = self._sum(False, *inputs)
        if redo is not None:
            (values[redo],) = self.graph(*(x[redo] for x in inputs))
        return (values,)

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        values, shares, *by_moments = self.with_slopes(*inputs)

        def pull_back(by_values: Tensor) -> Tensors:
            by_values = by_values[:, None, None]
            by_weight = [(shares * by_values).squeeze(2) for _ in inputs[2:]]
            return *(slopes * by_values for slopes in by_moments), *by_weight

        return (values,), pull_back

    def with_slopes(self, *inputs: Tensor) -> Tensors:
        """The values, and slopes by the log weight (`c x s x 1`), mean and std."""
        rows, values, redo = self._sum(True, *inputs)
        s, m = inputs[0].shape[1:]
        # A front's share of the value is also its slope by the log weight.
        rows = (rows / s if s > 1 else rows).permute(2, 1, 0)
        if redo is not None:
            with torch.inference_mode(False), torch.enable_grad():
                some = [x.detach()[redo].requires_grad_() for x in inputs]
                (exact,) = self.graph(*some)
                slopes = torch.autograd.grad(exact.sum(), some)
            values[redo] = exact.detach()
            rows[redo, :, 1:] = torch.cat(slopes[:2], -1)
            if len(inputs) > 2:
                rows[redo, :, 0] = slopes[2]
        return values, *rows.split_with_sizes([1, m, m], -1)

    def _sum(
        self,
        with_slopes: bool,
        mean: Tensor,
        std: Tensor,
        log_weight: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The weighted rows of `direct_sum`, the values, and which need log space.

        For a log criterion, the rows are relative to the value.
        """
        rows = direct_sum(self.criterion, mean, std, self.boxes, with_slopes)
        weight = peak = None
        if log_weight is not None:
            if self.log:
                # Mere infeasibility need not send a candidate to log space.
                peak = log_weight.amax(1).nan_to_num_(math.nan, neginf=0.0)
                log_weight = log_weight - peak.unsqueeze(1)
            weight = log_weight.exp()
            rows = rows * weight.T
        values = rows[0].mean(0) if rows.shape[1] > 1 else rows[0, 0]
        first = mean[:, 0], std[:, 0], self.boxes.edges[:, 0, 0]
        redo = _find_inexact(values, self.criterion.magnitude(*first), self.log)
        terms = self.criterion.cancellation(mean, std, self.boxes.edges)
        if terms is not None:
            terms = (terms if weight is None else terms * weight).mean(1)
            # Two thirds of the digits must be left.
            is_lost = ~(values >= terms * torch.finfo(values.dtype).eps ** (1 / 3))
            if is_lost.any():
                redo = is_lost if redo is None else redo | is_lost
        if self.log:
            rows, values = rows / values if with_slopes else rows, values.log()
        return rows, values if peak is None else values + peak, redo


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
