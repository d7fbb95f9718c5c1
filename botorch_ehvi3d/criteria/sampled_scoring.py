"""Scores batches by draws, where the objectives are not independent Gaussians."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import kept
from botorch_ehvi3d.geometry.boxes import decompose_all
from botorch_ehvi3d.geometry.fronts import front_rows, on_any_front, to_numpy
from botorch_ehvi3d.geometry.ranges import or_magnitude
from botorch_ehvi3d.geometry.sampled_fronts import decompose_draws
from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.integrals.box_sums import BoxSum
from botorch_ehvi3d.integrals.drawn_gains import MAX_POINTS, DrawnGains
from botorch_ehvi3d.integrals.factors import Factors, Side
from botorch_ehvi3d.integrals.gradients import can_compile, evaluate
from botorch_ehvi3d.integrals.normal import log_survival, safe_log, safe_logsumexp
from botorch_ehvi3d.integrals.overlaps import by_dominance
from botorch_ehvi3d.posterior.drawing import make_drawer
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief

# Maps draws of the outputs at some points to their objectives, and to any slacks.
DrawMap = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]

# Fronts by default, a candidate's draws on each, and the draws that prune a baseline.
_NUM_FRONTS, _DRAWS_PER_FRONT, _PRUNING_DRAWS = 128, 4, 512
# Feasibility's step is softened over this share of the slack's spread, for a gradient.
_SOFTNESS = 0.02
# The tail's share of the value, and the least spread of a quantity for its size.
_TAIL, _LEAST_SPREAD = 1e-6, 1e-4
_CHUNK_SIZE = 2**21
# A point may give a set of outcomes, as under BoTorch's `MVaR`, of which few count.
_MAX_ROWS = 64


class Sampling(NamedTuple):
    """What a sampled criterion is, apart from the model and the data.

    Attributes:
        is_gaussian: Whether the belief's moments describe its outputs in full.
    """

    outcomes: DrawMap
    is_gaussian: bool
    log: bool
    num_samples: int | None
    seed: int
    max_boxes: int
    is_chance: bool = False

    def of_draws(
        self, draws: Tensor, X: Tensor, m: int
    ) -> tuple[Tensor, Tensor | None]:
        """The objectives and any slacks. What is NaN is as bad as can be."""
        objectives, slacks = self.outcomes(draws, X)
        rows = objectives.shape[-2]
        if objectives.shape[-1] != m or (
            slacks is not None and slacks.shape[-2] != rows
        ):
            raise ValueError(
                f"`objective` gives {tuple(objectives.shape[-2:])} values for "
                f"{X.shape[-2]} points and a `ref_point` of {m}. Return one value per "
                "entry of `ref_point`, in as many rows as any `constraints` give."
            )
        far = torch.finfo(draws.dtype).max ** 0.2
        slacks = None if slacks is None else slacks.nan_to_num(-far, far, -far)
        return objectives.nan_to_num(-far, torch.inf, -far), slacks

    def possible_objectives(self, draws: Tensor, X: Tensor, m: int) -> NDArray:
        """`... x s x n x m`, with minus infinity where a draw is infeasible."""
        if draws.isnan().any():
            raise ValueError(
                "`model` gives NaN at `X_baseline` or `X_pending`. Check its fit."
            )
        objectives, slacks = self.of_draws(draws, X, m)
        if slacks is not None:
            objectives = objectives.where(
                (slacks >= 0).all(-1, keepdim=True), -torch.inf
            )
        return to_numpy(objectives.movedim(0, -3))

    def contenders(self, belief: Belief, X: Tensor, ref_point: Tensor) -> Tensor:
        """The rows of `X` that are on the front in any of many draws."""
        count = max(_PRUNING_DRAWS, self.num_samples or 0)
        draws = make_drawer(belief, self.is_gaussian, X, count, 1, self.seed).at_anchors
        assert draws is not None
        objectives = self.possible_objectives(draws, X, len(ref_point))
        is_kept = on_any_front(
            objectives.reshape(-1, *objectives.shape[-2:]), ref_point.numpy()
        )
        return X[torch.from_numpy(is_kept.reshape(len(X), -1).any(1))]


class SampledScorer:
    """The mean of the draws' gains, plus a tail that keeps its log finite.

    The tail is a millionth of the exact value for normals with the draws' means and
    spreads. Where no draw improves, it shows the way. Neither part has a unit of its
    own.
    """

    def __init__(
        self,
        sampling: Sampling,
        belief: Belief,
        ref_point: Tensor,
        front: Tensor,
        X_pending: Tensor | None,
        X_baseline: Tensor | None = None,
    ) -> None:
        """The arguments are those of `BoxScorer`."""
        self.belief, self._sampling, self._ref_point = belief, sampling, ref_point
        uncertain = [X for X in (X_baseline, X_pending) if X is not None and len(X)]
        anchors = torch.cat(uncertain) if uncertain else None
        s = sampling.num_samples or _NUM_FRONTS
        self._drawer = make_drawer(
            belief, sampling.is_gaussian, anchors, s, _DRAWS_PER_FRONT, sampling.seed
        )
        self._num_draws, self._num_anchors = (
            s * _DRAWS_PER_FRONT,
            0 if anchors is None else len(anchors),
        )
        known, ref = to_numpy(front), ref_point.numpy()
        self._fronts = known[front_rows(known, ref)][None]
        self._num_pending = 0 if X_pending is None else len(X_pending)
        if anchors is None or self._drawer.at_anchors is None:
            self._boxes = decompose_all(self._fronts, ref, sampling.max_boxes)
        else:
            draws = sampling.possible_objectives(
                self._drawer.at_anchors, anchors, len(ref)
            )
            draws = draws.reshape(-1, *draws.shape[-2:])
            self._num_pending *= draws.shape[1] // len(anchors)
            self._fronts = np.concatenate(
                [self._fronts.repeat(len(draws), 0), draws], 1
            )
            self._boxes = decompose_draws(self._fronts, ref, sampling.max_boxes)
        like = next((x for x in (anchors, belief.train_X) if x is not None), ref_point)
        self._gains, self._tail_boxes = (
            DrawnGains(self._boxes, like),
            self._boxes.fronts(0, 1).to(like),
        )
        self._factors = Factors([Side(j, j) for j in range(len(ref))])
        self._scales = self._find_scales(
            anchors if belief.train_X is None else belief.train_X
        )

    def batches_per_chunk(self, q: int) -> int:
        size = self._num_draws * q * len(self._ref_point) * self.belief.rows_per_point
        if not self.belief.is_fast:
            # `model.posterior` builds a full joint covariance per batch.
            size = max(
                size,
                (
                    (q + self._num_anchors)
                    * len(self._ref_point)
                    * self.belief.rows_per_point
                )
                ** 2,
            )
        return min(POINTS_PER_CHUNK // q, _CHUNK_SIZE // size)

    def log_pending_gain(self) -> Tensor:
        """What the pending points add to the front, for each member of the model."""
        fronts = torch.from_numpy(self._fronts)
        volumes = [
            hypervolume(Y, self._ref_point)
            - hypervolume(Y[: len(Y) - self._num_pending], self._ref_point)
            for Y in fronts
        ]
        assert self._drawer.at_anchors is not None
        members = self._drawer.at_anchors.shape[1:-2]
        return (
            fronts.new_tensor(volumes).view(*members, -1).mean(-1).clamp_min(0.0).log()
        )

    def expected(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x m` mean objectives of `n` points, and which are likely feasible."""
        parts = []
        for some in X.unsqueeze(1).split(max(self.batches_per_chunk(1), 1)):
            objectives, slacks = self._sampling.outcomes(self._drawer(some), some)
            is_met = (
                objectives[..., :1].isfinite()
                if slacks is None
                else (slacks >= 0).all(-1, keepdim=True)
            )
            parts.append(
                torch.cat([objectives, is_met], -1)
                .transpose(0, 1)
                .flatten(1, -2)
                .mean(1)
            )
        means = torch.cat(parts)
        return means[:, :-1], means[:, -1] >= 0.5

    def __call__(self, X: Tensor) -> Tensor:
        sampling, m = self._sampling, len(self._ref_point)
        _check_size(X.shape[-2] * (not sampling.is_chance), MAX_POINTS, "points")
        if X.numel() == 0:
            return X.new_zeros(X.shape[:-2])
        objectives, slacks = sampling.of_draws(self._drawer(X), X, m)
        most = _MAX_ROWS if can_compile(objectives) else MAX_POINTS
        _check_size(objectives.shape[-2] * (not sampling.is_chance), most, "outcomes")
        scales, weights = self._scales, torch.ones_like(objectives[..., 0])
        mean, spread = _moments(self._without_depths(objectives, scales[0]), scales[0])
        integral = BoxSum(
            self._factors, self._tail_boxes, is_chance=sampling.is_chance, log=True
        )
        tails = integral(mean.reshape(-1, 1, m), spread.reshape(-1, m)).view(
            mean.shape[:-1]
        )
        if slacks is not None:
            centre, scale = _moments(slacks, scales[1])
            # A clamped output lies right on its limit in many draws, which all meet it.
            steps = (slacks / (_SOFTNESS * scale)).masked_fill(slacks == 0, torch.inf)
            weights = (steps if steps.shape[-1] == 1 else steps.amin(-1, keepdim=True))[
                ..., 0
            ].sigmoid()
            tails = tails + log_survival(-centre / scale).sum(-1)
        gains = self._mean_gains(objectives, spread, weights)
        logs = torch.logaddexp(
            safe_log(gains), math.log(_TAIL) + safe_logsumexp(tails, -1)
        )
        logs = logs.clamp_max(0.0) if sampling.is_chance else logs
        return logs if sampling.log else logs.exp().clone()

    def _mean_gains(
        self, objectives: Tensor, spread: Tensor, weights: Tensor
    ) -> Tensor:
        """From `n x ... x q x m` draws; the last of `...` may have their own fronts."""
        shape, (q, m), s = (
            objectives.shape[1:-2],
            objectives.shape[-2:],
            self._boxes.edges.shape[1],
        )
        k = _DRAWS_PER_FRONT if self._num_anchors else self._num_draws
        draws = objectives.movedim(0, -3).reshape(-1, s, k, q, m)
        weights = weights.movedim(0, -2).reshape(-1, s, k, q)
        if not self._sampling.is_chance:
            return evaluate(self._gains, draws, weights)[0].view(*shape, -1).mean(-1)
        boxes, parts = self._boxes.to(draws), []
        corners, spread = (
            boxes.edges.flatten()[boxes.lower].transpose(0, 1),
            spread.reshape(len(draws), -1, q, m),
        )
        members = zip(
            *(
                x.chunk(spread.shape[1], 1)
                for x in (draws, spread, weights, corners[None])
            ),
            strict=True,
        )
        for own, std, weight, lower in members:
            parts.append(
                by_dominance(
                    own.permute(0, 1, 4, 3, 2), std[:, 0].mT, lower[0], weight.mT
                )[:, :q].sum(1)
            )
        return torch.stack(parts, 1).view(shape)

    def _without_depths(self, objectives: Tensor, scale: Tensor | None) -> Tensor:
        """A normal would take the spread of very bad draws for a promise."""
        best = objectives.amax(0)
        reach = (best - kept(self._ref_point, best).nan_to_num(0.0, 0.0, 0.0)).abs()
        reach = reach if scale is None else reach.maximum(scale.to(best))
        return objectives.maximum(best - 2 * reach)

    def _find_scales(self, X: Tensor | None) -> list[Tensor | None]:
        """Of the objectives and the slacks: the front's extent, or the data's range."""
        if X is None:
            return [None, None]
        X, sampling = X[:: math.ceil(len(X) / 8)], self._sampling
        X = X.view(len(X), *[1] * self.belief.num_batch_dims, 1, -1)
        drawer = make_drawer(
            self.belief, sampling.is_gaussian, None, 1, 2, sampling.seed
        )
        objectives, slacks = sampling.of_draws(drawer(X), X, len(self._ref_point))
        objectives = self._without_depths(objectives.flatten(end_dim=-2), None)
        tops = torch.from_numpy(self._fronts.max((0, 1), initial=-np.inf))
        extent = (tops - self._ref_point).nan_to_num(0.0, 0.0, 0.0).to(objectives)
        return [
            extent.where(extent > 0, _range_of(objectives)),
            None if slacks is None else _range_of(slacks.flatten(end_dim=-2)),
        ]


def _range_of(rows: Tensor) -> Tensor:
    low, high = rows.aminmax(dim=0)
    return or_magnitude(high - low, high)


def _moments(draws: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean, and a deviation from the mean distance, which tails inflate less."""
    mean = draws.mean(0)
    if scale is None:
        scale = or_magnitude(mean.detach().abs(), mean.detach())
    distance = (draws - mean).abs().mean(0)
    return mean, math.sqrt(math.pi / 2) * distance + _LEAST_SPREAD * scale.to(mean)


def _check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(
            f"`X` has batches of {count} {what}, past the limit of {limit} for a "
            "sampled criterion. Optimise with `sequential=True`."
        )
