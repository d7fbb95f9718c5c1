"""The posterior of recognised exact GPs, without `model.posterior`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ehvi3d._threads import one_torch_thread
from botorch_ehvi3d.integrals.gradients import (
    Differentiable,
    PullBack,
    Tensors,
    evaluate,
)
from botorch_ehvi3d.posterior.factorized import FactorizedGPs, GPTensors, Projection
from botorch_ehvi3d.posterior.kernels import Kernel
from botorch_ehvi3d.posterior.solver import CrossMoments

Encoder = Callable[[Tensor], Tensor]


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
        self.groups = [
            FactorizedGPs(key[0], _stack(parts[i].gp for i in indices))
            for key, indices in alike.items()
        ]
        self._encoders: list[Encoder | None] = [key[2] for key in alike]
        self._sizes = [len(group.gp.inputs) for group in self.groups]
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
        return self._arrange(self.join(g.gp.prior_std for g in self.groups), (1,)).mT

    @property
    def sensitivity(self) -> Tensor:
        """In that shape, about how much the kernel and the mean magnify rounding."""
        return self._arrange(self.join(g.sensitivity for g in self.groups), (1,)).mT

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._evaluate(X, 1, None)
        if self._members:
            shape = X.shape[:-1]
            return self._arrange(mean, shape).mT, self._arrange(variance, shape).mT
        shape = torch.Size([*X.shape[:-1], len(mean)])
        return mean.T.view(shape), variance.T.view(shape)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._joint(None, X)
        return mean, covariance

    def against(self, anchors: Tensor) -> CrossMoments:
        return partial(self._joint, self._project(anchors))

    def means(self, X: Tensor) -> Tensor:
        """Those of `marginals`, at a fraction of the cost if there are many data."""
        means = map(FactorizedGPs.mean, self.groups, self._encode(X))
        return self._arrange(self.join(means), X.shape[:-1]).mT

    def as_differentiable(
        self, q: int, anchors: Tensor | None
    ) -> Differentiable | None:
        """`FactorizedGPs.moments` in runs of `q`, if the model needs nothing more."""
        if self._members or any(encoder is not None for encoder in self._encoders):
            return None
        return _Moments(self, q, None if anchors is None else self._project(anchors))

    def as_rows(self, X: Tensor) -> Tensor:
        d = self.num_inputs
        if X.shape[-1] != d:
            raise ValueError(
                f"`X` has {X.shape[-1]} columns but the model has {d} inputs. Pass "
                f"points with {d} columns."
            )
        return X.reshape(-1, d).to(self._like)

    def join(self, parts: Iterable[Tensor]) -> Tensor:
        """The groups' rows, in the order of the model's outputs."""
        first, *rest = parts
        joined = torch.cat([first, *rest]) if rest else first
        return joined if self._rows is None else joined.index_select(0, self._rows)

    def split(self, slopes: Tensor) -> Sequence[Tensor]:
        """The transpose of `join`."""
        sizes = self._sizes
        if self._rows is not None:
            empty = slopes.new_zeros(sum(sizes), *slopes.shape[1:])
            slopes = empty.index_add_(0, self._rows, slopes)
        return slopes.split_with_sizes(sizes) if len(sizes) > 1 else [slopes]

    def _joint(self, anchors: list[Projection] | None, X: Tensor) -> Tensors:
        shape, q = X.shape[:-1], X.shape[-2]
        mean, variance, *rest = self._evaluate(X, q, anchors)
        covariance = variance.unsqueeze(-1)
        if q > 1:
            within = rest.pop(0).unflatten(1, (-1, q))
            covariance = within.diagonal_scatter(
                variance.unflatten(1, (-1, q)), 0, 2, 3
            )
        return self._arrange(mean, shape), *(
            self._arrange(x, shape, x.shape[-1]) for x in (covariance, *rest)
        )

    def _arrange(self, rows: Tensor, shape: Sequence[int], *last: int) -> Tensor:
        """As `... x [members] x o x q x [last]`, for points of shape `... x q`."""
        end = -2 - len(last)
        if not self._members:
            return rows.view(len(rows), *shape, *last).movedim(0, end)
        rows = rows.view(len(rows) // self._members[0], *self._members, *shape, *last)
        return rows.movedim((0, 1), (end, end - 1))

    def _evaluate(self, X: Tensor, q: int, anchors: list[Projection] | None) -> Tensors:
        return evaluate(_Moments(self, q, anchors), *self._encode(X))

    def _project(self, X: Tensor) -> list[Projection]:
        return list(map(FactorizedGPs.project, self.groups, self._encode(X)))

    def _encode(self, X: Tensor) -> list[Tensor]:
        """The points as each group takes them."""
        X = self.as_rows(X)
        return [X if encoder is None else encoder(X) for encoder in self._encoders]


class _Moments(NamedTuple):
    """`FactorizedGPs.moments` of all groups, as a `Differentiable`.

    It takes the points of each group, or one tensor of points that all share.
    """

    solver: FastSolver
    q: int
    anchors: list[Projection] | None

    def graph(self, *inputs: Tensor) -> Tensors:
        return self._compute(inputs, with_slopes=False)[0]

    def values(self, *inputs: Tensor) -> Tensors:
        return self.graph(*inputs)

    def linearize(self, *inputs: Tensor) -> tuple[Tensors, PullBack]:
        results, pulls = self._compute(inputs, with_slopes=True)

        def pull_back(*slopes: Tensor) -> list[Tensor]:
            by_group = zip(pulls, *map(self.solver.split, slopes), strict=True)
            with one_torch_thread():
                first, *rest = (pull(*some) for pull, *some in by_group)
            return [first, *rest] if len(inputs) > 1 else [sum(rest, first)]

        return results, pull_back

    def _compute(self, inputs: Tensors, with_slopes: bool) -> tuple[Tensors, Sequence]:
        anchors = cycle(self.anchors or [None])
        work = zip(self.solver.groups, cycle(inputs), anchors)
        results, pulls = zip(
            *(group.moments(X, self.q, fixed, with_slopes) for group, X, fixed in work),
            strict=True,
        )
        return tuple(map(self.solver.join, zip(*results, strict=True))), pulls


def _stack(gps: Iterable[GPTensors]) -> GPTensors:
    return GPTensors(*map(torch.cat, zip(*gps, strict=True)))
