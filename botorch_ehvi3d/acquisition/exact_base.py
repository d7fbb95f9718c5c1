"""Joins a posterior to the exact integrals, over one front or many sampled ones."""

from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ehvi3d._inputs import as_count
from botorch_ehvi3d.acquisition.base import POINTS_PER_CHUNK, HypervolumeAcquisition
from botorch_ehvi3d.acquisition.one_pass import evaluate_in_one_pass
from botorch_ehvi3d.geometry.boxes import BoxStack, decompose_all
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.integrals.criteria import Criterion, DirectCriterion, ExpectedExcess
from botorch_ehvi3d.integrals.exact import integrate
from botorch_ehvi3d.integrals.normal import safe_sqrt
from botorch_ehvi3d.surrogate.fast import FastSolver
from botorch_ehvi3d.surrogate.sampling import Scenarios

# Feasibility is a step, which takes more samples to resolve.
_NUM_SAMPLES, _NUM_CONSTRAINED_SAMPLES = 128, 512
# `model.posterior` builds a full joint covariance per candidate; this many numbers
# of them go into one chunk.
_COVARIANCE_BUDGET = 2**22


class BatchNotSupportedError(UnsupportedError, ValueError):
    """An exact criterion was given q > 1 points at once."""


class ExactAcquisition(HypervolumeAcquisition):
    """An exact criterion at one point, averaged over what uncertain points may give."""

    _criterion: Criterion = ExpectedExcess()

    def __init__(
        self,
        *args: Any,
        num_samples: int | None,
        seed: int,
        max_boxes: int,
        **kwargs: Any,
    ) -> None:
        self._seed = as_count(seed, "seed", minimum=0)
        self._max_boxes = as_count(max_boxes, "max_boxes")
        super().__init__(*args, **kwargs)
        if num_samples is None:
            constrained = self._outcomes.constrained
            num_samples = _NUM_CONSTRAINED_SAMPLES if constrained else _NUM_SAMPLES
        self._num_samples = as_count(num_samples, "num_samples")
        self._front = np.empty((0, len(self.ref_point)))

    def _set_front(self, objectives: Tensor) -> None:
        points = to_numpy(objectives)
        self._front = points[front_rows(points, self._maximized_ref_point.numpy())]

    def _uncertain_points(self) -> Tensor | None:
        return self.X_pending

    def _sampled_objectives(self, outcomes: Tensor) -> Tensor:
        return self._outcomes.objectives(outcomes)

    def _possible_outcomes(self, outcomes: Tensor) -> np.ndarray:
        """Sampled outputs as objectives; infeasible ones are minus infinity."""
        objectives = self._sampled_objectives(outcomes)
        is_feasible = self._outcomes.is_feasible(outcomes).unsqueeze(-1)
        return to_numpy(objectives.where(is_feasible, -torch.inf))

    def _prepare(self) -> None:
        points, ref_point = self._uncertain_points(), self._maximized_ref_point.numpy()
        if points is None or len(points) == 0:
            self._stacks = [decompose_all([self._front], ref_point, self._max_boxes)]
            self._scenarios: Scenarios | None = None
            return
        scenarios = Scenarios(self._solver, points, self._num_samples, self._seed)
        outcomes = self._possible_outcomes(scenarios.outcomes)
        # Each member of a batched or ensemble model draws its own fronts.
        self._stacks = [
            decompose_all(
                (np.concatenate([self._front, draw]) for draw in member),
                ref_point,
                self._max_boxes,
            )
            for member in outcomes.reshape(-1, *outcomes.shape[-3:])
        ]
        self._scenarios = scenarios

    def _points_per_chunk(self) -> int:
        if self._scenarios is None or isinstance(self._solver, FastSolver):
            return POINTS_PER_CHUNK
        p, o = self._scenarios.outcomes.shape[-2:]
        size = len(self._stacks) * ((p + 1) * o) ** 2
        return min(POINTS_PER_CHUNK, _COVARIANCE_BUDGET // size)

    def _evaluate(self, X: Tensor) -> Tensor:
        if X.shape[-2] != 1:
            raise BatchNotSupportedError(
                f"{type(self).__name__} scores one point at a time, but got q="
                f"{X.shape[-2]}. For a batch, call `optimize_acqf` with "
                "`sequential=True`, or use `qLogAEHVI`."
            )
        solver, criterion, outcomes = self._solver, self._criterion, self._outcomes
        if (
            X.requires_grad
            and X.ndim == 3
            and self._scenarios is None
            and outcomes.all_objectives
            and isinstance(criterion, DirectCriterion)
            and isinstance(solver, FastSolver)
            and solver.can_linearize
        ):
            signs = None if outcomes.all_maximized else outcomes.signs
            return evaluate_in_one_pass(
                X,
                solver,
                signs,
                criterion,
                self._stacks[0],
                self._log,
                self._by_autograd,
            )
        return self._by_autograd(X)

    def _by_autograd(self, X: Tensor) -> Tensor:
        if self._scenarios is None:
            mean, variance = self._solver.marginals(X)
        else:
            mean, variance = self._scenarios.conditional(X.squeeze(-2))
        shape = mean.shape[:-2]
        std = safe_sqrt(variance).expand_as(mean)
        if len(self._stacks) == 1:
            flat = (-1, *mean.shape[-2:])
            values = self._integrate(mean.reshape(flat), std.reshape(flat), 0)
        else:
            flat = (-1, len(self._stacks), *mean.shape[-2:])
            mean, std = mean.reshape(flat), std.reshape(flat)
            values = torch.stack(
                [self._integrate(mean[:, i], std[:, i], i) for i in range(flat[1])], -1
            )
        return values.reshape(shape)

    def _integrate(self, mean: Tensor, std: Tensor, member: int) -> Tensor:
        boxes: BoxStack = self._stacks[member].to(mean)
        return integrate(
            self._criterion,
            self._outcomes.objectives(mean),
            self._outcomes.select(std),
            boxes,
            log=self._log,
            log_weight=self._outcomes.log_feasibility(mean, std),
        )
