"""The posterior of recognised exact GPs, without `model.posterior`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, cycle, pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.integrals.gradients import Linearization, Tensors, evaluate
from botorch_ehvi3d.posterior.compiled import CompiledGPs
from botorch_ehvi3d.posterior.factorized import FactorizedGPs, GPTensors, Projection
from botorch_ehvi3d.posterior.kernels import Kernel
from botorch_ehvi3d.posterior.point_moments import PointMoments
from botorch_ehvi3d.posterior.solver import CrossMoments

Encoder = Callable[[Tensor], Tensor]

# The compiled form has a run in each lane, so one long run would waste the others.
_LONGEST_COMPILED_RUN = 16


class Part(NamedTuple):
    """A model's outputs or, for an ensemble, the members of its one output.

    Attributes:
        encoder: An input transform that is not part of `gp`.
    """

    kernel: Kernel
    gp: GPTensors
    encoder: Encoder | None = None
    is_ensemble: bool = False


@dataclass(frozen=True)
class FastCrossMoments:
    """`CrossMoments`, with their form on arrays if they have one."""

    moments: CrossMoments
    single_points: PointMoments | None

    def __call__(self, X: Tensor) -> Tensors:
        return self.moments(X)


class FastSolver:
    """A `Solver` on a copy of the model's numbers, factorised once.

    Inside, each member of each output is a row, and alike parts form one group.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        alike: dict[tuple, list[int]] = {}
        for i, part in enumerate(parts):
            key = part.kernel, part.gp.inputs.shape[1:], part.encoder
            alike.setdefault(key, []).append(i)
        self._groups = [
            FactorizedGPs(key[0], _stack(parts[i].gp for i in indices))
            for key, indices in alike.items()
        ]
        self._has_compiled_form = all(x.is_correlation for x in self._groups)
        self._encoders: list[Encoder | None] = [key[2] for key in alike]
        self._like = parts[0].gp.inputs.new_empty(0)
        self.num_inputs = parts[0].gp.inputs.shape[-1]

        ensembles = [part for part in parts if part.is_ensemble]
        self._num_members = len(ensembles[0].gp.inputs) if ensembles else None
        order = [i for indices in alike.values() for i in indices]
        self._rows = _rows_by_output(parts, order, self._num_members)

    @property
    def prior_std(self) -> Tensor:
        """`1 x o`, after any ensemble's dimension."""
        return self._per_output(group.gp.prior_std for group in self._groups)

    @property
    def sensitivity(self) -> Tensor:
        """In that shape, about how much the kernel and the mean magnify rounding."""
        return self._per_output(group.sensitivity for group in self._groups)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._evaluate(X, 1, None)
        if self._num_members:
            shape = X.shape[:-1]
            return self._arrange(mean, shape).mT, self._arrange(variance, shape).mT
        shape = torch.Size([*X.shape[:-1], len(mean)])
        return mean.T.view(shape), variance.transpose(0, 1).view(shape)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._joint(None, X)
        return mean, covariance

    def against(self, anchors: Tensor) -> "FastCrossMoments":
        pairs = zip(self._groups, cycle(self._encode(anchors)))
        projections = [group.project(points) for group, points in pairs]
        return FastCrossMoments(
            partial(self._joint, projections), self._on_arrays(projections)
        )

    def single_points(self) -> PointMoments | None:
        """`marginals` on arrays, if this model has that form."""
        return self._on_arrays(None)

    def means(self, X: Tensor) -> Tensor:
        """Those of `marginals`, at a fraction of the cost if there are many data."""
        return self._arrange(self._evaluate(X, 0, None)[0], X.shape[:-1]).mT

    def _on_arrays(self, anchors: list[Projection] | None) -> PointMoments | None:
        is_simple = not (self._num_members or any(self._encoders))
        if not (is_simple and self._has_compiled_form and self._like.is_cpu):
            return None
        moments = _Moments(self._groups, self._rows, 1, anchors)
        return PointMoments(moments.table, self.num_inputs, self._like.dtype)

    def _per_output(self, parts: Iterable[Tensor]) -> Tensor:
        return self._arrange(_join(parts, self._rows), (1,)).mT

    def _joint(self, anchors: list[Projection] | None, X: Tensor) -> Tensors:
        shape = X.shape[:-1]
        mean, *rest = self._evaluate(X, shape[-1], anchors)
        return self._arrange(mean, shape), *(
            self._arrange(x, shape, x.shape[-1]) for x in rest
        )

    def _arrange(self, rows: Tensor, shape: Sequence[int], *last: int) -> Tensor:
        """As `... x [members] x o x q x [last]`, for points of shape `... x q`."""
        end = -2 - len(last)
        if not self._num_members:
            return rows.view(len(rows), *shape, *last).movedim(0, end)
        rows = rows.view(
            len(rows) // self._num_members, self._num_members, *shape, *last
        )
        return rows.movedim((0, 1), (end, end - 1))

    def _evaluate(self, X: Tensor, q: int, anchors: list[Projection] | None) -> Tensors:
        moments = _Moments(self._groups, self._rows, q, anchors)
        points = self._encode(X)
        if q > _LONGEST_COMPILED_RUN or not self._has_compiled_form:
            return moments.plain(*points)
        return evaluate(moments, *points)

    def _encode(self, X: Tensor) -> list[Tensor]:
        """The points as each group takes them, or once if all take them as they are."""
        d = self.num_inputs
        if X.shape[-1] != d:
            raise ValueError(
                f"`X` has {X.shape[-1]} columns but the model has {d} inputs. Pass "
                f"points with {d} columns."
            )
        X = X.reshape(-1, d).to(self._like)
        if not any(self._encoders):
            return [X]
        return [X if encoder is None else encoder(X) for encoder in self._encoders]


@dataclass
class _Moments:
    """`FactorizedGPs.moments` of all groups, as a `Differentiable` of their points."""

    groups: list[FactorizedGPs]
    rows: Tensor | None
    q: int
    anchors: list[Projection] | None

    def plain(self, *points: Tensor) -> Tensors:
        work = zip(self.groups, cycle(points), cycle(self.anchors or [None]))
        results = (group.moments(X, self.q, fixed) for group, X, fixed in work)
        return tuple(_join(parts, self.rows) for parts in zip(*results, strict=True))

    def compiled(self, with_slopes: bool, *points: NDArray) -> Linearization:
        table, pull_table = self.table(with_slopes, *points)

        def pull_back(by_mean: NDArray, *by_rest: NDArray) -> Sequence[NDArray]:
            return pull_table(
                as_array(np.concatenate([by_mean[..., None], *by_rest], 2))
            )

        parts = [table[..., 0]]
        if self.q:
            parts.append(table[..., 1 : 1 + self.q])
        if self.anchors:
            parts.append(table[..., 1 + self.q :])
        return parts, pull_back

    def table(
        self, with_slopes: bool, *points: NDArray
    ) -> tuple[NDArray, Callable[[NDArray], Sequence[NDArray]]]:
        """The mean and all covariances side by side, and the map of their slopes."""
        p = self.anchors[0].scaled.shape[1] if self.anchors else 0
        shape = self._arrays[-1][0].stop, points[0].shape[-2], 1 + self.q + p
        table = np.empty(shape)
        # A group has one set of points for all its rows, or one for each.
        stacks = [X if X.ndim == 3 else X[None] for X in points]
        pulls = [
            gps.predict(X, self.q, with_slopes, table[own])
            for (own, gps), X in zip(self._arrays, cycle(stacks))
        ]

        def pull_back(by_table: NDArray) -> Sequence[NDArray]:
            by_stored = by_table
            if self.rows is not None:
                by_stored = np.zeros(shape)
                np.add.at(by_stored, self.rows.numpy(), by_table)
            slopes = [np.zeros(X.shape) for X in stacks]
            for (own, _), pull, total in zip(self._arrays, pulls, cycle(slopes)):
                pull(by_stored[own], total)
            return [x.reshape(X.shape) for x, X in zip(slopes, points, strict=True)]

        return (table if self.rows is None else table[self.rows.numpy()]), pull_back

    @cached_property
    def _arrays(self) -> list[tuple[slice, CompiledGPs]]:
        """Each group's rows of the table, and its numbers."""
        gps = [group.arrays for group in self.groups]
        if self.anchors:
            pairs = zip(gps, self.anchors, strict=True)
            gps = [one.with_anchors(*map(as_array, fixed)) for one, fixed in pairs]
        ends = pairwise([0, *accumulate(len(one.points) for one in gps)])
        return [(slice(*own), one) for own, one in zip(ends, gps, strict=True)]


def _rows_by_output(
    parts: Sequence[Part], order: list[int], num_members: int | None
) -> Tensor | None:
    """For parts that are stored in that `order`, the rows in the model's own order.

    It is `None` if the two are the same.
    """
    sizes = [len(parts[i].gp.inputs) for i in order]
    stored = torch.arange(sum(sizes), device=parts[0].gp.inputs.device)
    places = dict(zip(order, stored.split(sizes), strict=True))
    rows = []
    for i, part in enumerate(parts):
        # All members of an ensemble share an output that is not one.
        copies = 1 if part.is_ensemble else num_members or 1
        rows.append(places[i].repeat_interleave(copies))
    joined = torch.cat(rows)
    return None if torch.equal(joined, stored) else joined


def _join(parts: Iterable[Tensor], rows: Tensor | None) -> Tensor:
    """The groups' rows, in the order of the model's outputs."""
    first, *rest = parts
    joined = torch.cat([first, *rest]) if rest else first
    return joined if rows is None else joined.index_select(0, rows)


def _stack(gps: Iterable[GPTensors]) -> GPTensors:
    return GPTensors(*map(torch.cat, zip(*gps, strict=True)))
