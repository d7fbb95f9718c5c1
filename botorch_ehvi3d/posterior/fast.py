"""The posterior of recognised exact GPs, without `model.posterior`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate, cycle
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d.compiling.kernels import as_array
from botorch_ehvi3d.integrals.gradients import Linearization, Tensors, evaluate
from botorch_ehvi3d.posterior.factorized import FactorizedGPs, GPTensors, Projection
from botorch_ehvi3d.posterior.kernels import Kernel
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

        sizes = [len(part.gp.inputs) for part in parts]
        self._members = [len(part.gp.inputs) for part in parts if part.is_ensemble][:1]
        order = [i for indices in alike.values() for i in indices]
        stored = torch.arange(sum(sizes), device=self._like.device)
        places = dict(zip(order, stored.split([sizes[i] for i in order]), strict=True))
        # All members of an ensemble share an output that is not one.
        rows = torch.cat(
            [
                places[i].repeat_interleave(
                    self._members[0] if self._members and not part.is_ensemble else 1
                )
                for i, part in enumerate(parts)
            ]
        )
        self._rows = None if torch.equal(rows, stored) else rows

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
        if self._members:
            shape = X.shape[:-1]
            return self._arrange(mean, shape).mT, self._arrange(variance, shape).mT
        shape = torch.Size([*X.shape[:-1], len(mean)])
        return mean.T.view(shape), variance.transpose(0, 1).view(shape)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._joint(None, X)
        return mean, covariance

    def against(self, anchors: Tensor) -> CrossMoments:
        points = self._encode(anchors)
        return partial(
            self._joint, list(map(FactorizedGPs.project, self._groups, cycle(points)))
        )

    def means(self, X: Tensor) -> Tensor:
        """Those of `marginals`, at a fraction of the cost if there are many data."""
        return self._arrange(self._evaluate(X, 0, None)[0], X.shape[:-1]).mT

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
        if not self._members:
            return rows.view(len(rows), *shape, *last).movedim(0, end)
        rows = rows.view(len(rows) // self._members[0], *self._members, *shape, *last)
        return rows.movedim((0, 1), (end, end - 1))

    def _evaluate(self, X: Tensor, q: int, anchors: list[Projection] | None) -> Tensors:
        moments, points = (
            _Moments(self._groups, self._rows, q, anchors),
            self._encode(X),
        )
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


class _Moments(NamedTuple):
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
        ends = [0, *accumulate(len(group.gp.inputs) for group in self.groups)]
        q, p = self.q, self.anchors[0].scaled.shape[1] if self.anchors else 0
        # The mean and all covariances side by side.
        moments, pulls = np.empty((ends[-1], points[0].shape[-2], 1 + q + p)), []
        for i, group in enumerate(self.groups):
            anchors = tuple(map(as_array, self.anchors[i])) if self.anchors else None
            X, results = points[i % len(points)], moments[ends[i] : ends[i + 1]]
            X = X[None] if X.ndim == 2 else X
            pulls.append(group.arrays.predict(X, q, anchors, with_slopes, results))
        rows = None if self.rows is None else self.rows.numpy()

        def pull_back(by_mean: NDArray, *by_rest: NDArray) -> list[NDArray]:
            seeds = as_array(np.concatenate([by_mean[..., None], *by_rest], 2))
            if rows is not None:
                seeds, given = np.zeros((ends[-1], *seeds.shape[1:])), seeds
                np.add.at(seeds, rows, given)
            slopes = [np.zeros_like(X) for X in points]
            for i, pull in enumerate(pulls):
                own = slopes[i % len(slopes)]
                pull(seeds[ends[i] : ends[i + 1]], own[None] if own.ndim == 2 else own)
            return slopes

        moments = moments if rows is None else moments[rows]
        parts = moments[..., 0], moments[..., 1 : 1 + q], moments[..., 1 + q :]
        return parts[: 1 + bool(q) + bool(self.anchors)], pull_back


def _join(parts: Iterable[Tensor], rows: Tensor | None) -> Tensor:
    """The groups' rows, in the order of the model's outputs."""
    first, *rest = parts
    joined = torch.cat([first, *rest]) if rest else first
    return joined if rows is None else joined.index_select(0, rows)


def _stack(gps: Iterable[GPTensors]) -> GPTensors:
    return GPTensors(*map(torch.cat, zip(*gps, strict=True)))
