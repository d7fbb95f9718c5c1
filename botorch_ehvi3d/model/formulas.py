"""A posterior of all of a problem's quantities, from that of its measured outputs."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Generator, Tensor

from botorch_ehvi3d.geometry.ranges import or_magnitude
from botorch_ehvi3d.integrals.gradients import without_nan_slopes
from botorch_ehvi3d.integrals.link import Link
from botorch_ehvi3d.posterior.solver import CrossMoments
from botorch_ehvi3d.posterior.tracking import Belief
from botorch_ehvi3d.problem.problem import Problem

_NUM_PROBES = 32
# In units of a formula's range, the doubt that keeps a log criterion finite.
_LEAST_DOUBT = 1e-5
# How many such ranges past it a draw may lie, as a ratio's can without end.
_REACH = 10.0


class FormulaModel:
    """A `Solver` in which each formula is one more Gaussian, without a link.

    That is exact for a formula of the inputs. For one that reads outputs it gives the
    value at their medians and a rough deviation, and the criteria take `of_draws`.
    Points are a model's features followed by the inputs in the user's units. Outputs of
    the model beyond the problem's stay at the end.
    """

    def __init__(
        self, problem: Problem, measured: Belief, X: Tensor, Y: Tensor
    ) -> None:
        """`X` and `Y` are the results in the user's units, which give the scales."""
        self._problem = problem
        self._measured = measured
        space = problem.space
        self._o = problem.num_outputs
        self._d = space.d
        extra = range(measured.link.fields.shape[1] - self._o)
        self._size = len(problem.quantities) + len(extra)
        self._columns = torch.tensor(
            [*problem.output_columns, *(len(problem.quantities) + i for i in extra)]
        )
        self._points = torch.cat([space.features(space.to_unit(X)), X], 1)
        probes = space.from_unit(space.sample(_NUM_PROBES, Generator().manual_seed(0)))
        typical = Y.nanmedian(0).values
        seen = torch.cat([problem.compute(X, Y), problem.compute(probes, typical)])
        self._ends, self._worst, self._doubt = _scales(problem, seen)
        kinds = problem.quantities.values()
        self._reads_outputs = any(x.formula and not x.is_known for x in kinds)
        self.needs_draws = any(
            x.formula and not x.is_known and (x.goal is not None or x.is_limited)
            for x in kinds
        )

    def around(self, measured: Belief) -> Self:
        twin = copy.copy(self)
        twin._measured = measured
        return twin

    def encode(self, unit_X: Tensor) -> Tensor:
        space = self._problem.space
        X = space.relaxed(space.at_rest(unit_X)[0])
        return torch.cat([space.features(unit_X), X], 1)

    def as_belief(self) -> Belief:
        fields = Link.identity(self._size).fields
        link = Link(fields.index_copy(1, self._columns, self._measured.link.fields))
        return Belief(self, link, False, 0, self._points)

    def belief_to_draw(self) -> Belief:
        """That of the measured outputs, at the same points."""
        return replace(self._measured, train_X=self._points, expansion=self._features)

    def of_results(self, X: Tensor, Y: Tensor) -> Tensor:
        """The problem's quantities, with NaN where they are not known."""
        return self._problem.compute(X, Y).clamp(*self._ends)

    def of_draws(self, outputs: Tensor, X: Tensor) -> Tensor:
        """A draw for which a formula has no value gets that formula's worst."""
        given = without_nan_slopes(X[..., -self._d :]), without_nan_slopes(outputs)
        values = self.of_results(given[0], given[1][..., : self._o])
        values = self._worst.where(values.isnan(), values)
        return torch.cat([values, outputs[..., self._o :]], -1)

    def means(self, X: Tensor) -> Tensor:
        return self._centres(self._measured.solver.means(self._features(X)), X)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._measured.solver.marginals(self._features(X))
        centres = self._centres(mean, X)
        variances = self._nugget(X).expand_as(centres)
        if self._reads_outputs:
            steps = torch.diag_embed(variance.sqrt()).movedim(-2, 0)[: self._o]
            moved = self._measured.link(mean + torch.cat([steps, -steps]))
            variances = (
                variances + (self.of_draws(moved, X) - centres).square().sum(0) / 2
            )
        return centres, variances.index_copy(-1, self._columns, variance)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._widened(self._measured.solver.joint, X)
        return mean, covariance

    def against(self, anchors: Tensor) -> CrossMoments:
        moments = self._measured.solver.against(self._features(anchors))
        return partial(self._widened, moments)

    def _widened(self, moments: Callable, X: Tensor) -> tuple[Tensor, ...]:
        mean, *blocks = moments(self._features(X))
        own = self._nugget(X)[:, None, None] * torch.eye(X.shape[-2], dtype=X.dtype)
        bases = own, X.new_zeros(())
        return self._centres(mean.mT, X).mT, *(
            base.expand(*x.shape[:-3], self._size, *x.shape[-2:]).index_copy(
                -3, self._columns, x
            )
            for base, x in zip(bases, blocks, strict=False)
        )

    def _centres(self, mean: Tensor, X: Tensor) -> Tensor:
        values = self.of_draws(self._measured.link(mean), X)
        return values.index_copy(-1, self._columns, mean)

    def _nugget(self, X: Tensor) -> Tensor:
        padding = X.new_zeros(self._size - len(self._doubt))
        return torch.cat([self._doubt.square(), padding])

    def _features(self, X: Tensor) -> Tensor:
        return X[..., : -self._d]


def _scales(problem: Problem, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each quantity's two ends, the worse of those, and its least deviation."""
    kinds = problem.quantities.values()
    seen = torch.cat([seen, seen.new_tensor([x.limits for x in kinds]).T])
    is_finite = seen.isfinite()
    low = seen.where(is_finite, torch.inf).amin(0).nan_to_num(posinf=0.0)
    high = seen.where(is_finite, -torch.inf).amax(0).nan_to_num(neginf=0.0)
    span = or_magnitude(high - low, low)
    reach = span * seen.new_tensor(
        [_REACH if x.formula and not x.is_known else 1 / _LEAST_DOUBT for x in kinds]
    )
    ends = torch.stack([low - reach, high + reach])
    is_high_bad = torch.tensor(
        [x.goal == "min" if x.goal else x.limits[0] == -torch.inf for x in kinds]
    )
    return ends, ends[1].where(is_high_bad, ends[0]), _LEAST_DOUBT * span
