"""Draws of the objectives and of feasibility, for any posterior and any outcome map."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import columns_of, kept
from botorch_ehvi3d.criteria.criterion import Criterion, DrawMap, Front
from botorch_ehvi3d.criteria.scorer import count_batches
from botorch_ehvi3d.geometry.fronts import front_rows, to_numpy
from botorch_ehvi3d.geometry.ranges import or_magnitude, range_of
from botorch_ehvi3d.integrals.normal import log_survival, safe_log
from botorch_ehvi3d.posterior.drawing import Drawer, make_drawer
from botorch_ehvi3d.posterior.tracking import Belief

_NUM_FRONTS = 128
# A candidate has at least this many draws on each front, and on all fronts together.
_DRAWS_PER_FRONT = 4
_LEAST_DRAWS = 128
# Feasibility's step is softened over this share of the slack's spread, for a gradient.
# More draws than usual get a sharper step.
_SOFTNESS = 0.02
# An ensemble's members are no sample, and have no gaps to be smoothed over.
_SOFTNESS_FOR_MEMBERS = 1e-4
# The share of the draws that count as near a limit, and the most that the step's width
# may be of their mean slack.
_NEAREST_SHARE = 1 / 4
_SHARE_OF_NEAREST = 1 / 8
# Even among those, a slack this many times the least one is taken for a penalty.
_PENALTY = 1e6
# The least spread of a quantity, for its size.
_LEAST_SPREAD = 1e-4
# The least value, as a share of that of normals like the draws.
TAIL = 1e-6
# The points that show the size of the objectives and the slacks.
_NUM_PROBES = 8


class Drawn(NamedTuple):
    """`n` draws of batches of `q` points.

    Attributes:
        objectives: `n x ... x q x m`.
        weights: `n x ... x q`, from 0 where a draw is infeasible to 1.
        log_chance: `... x q`, that of feasibility under normals like the draws.
    """

    objectives: Tensor
    weights: Tensor
    log_chance: Tensor


def with_tail(gains: Tensor, log_normal_gains: Tensor) -> Tensor:
    """The log of the draws' mean `gains`, or of a millionth of the normals' value.

    Where no draw improves, that tail keeps the log finite and shows the way.
    """
    return safe_log(gains).maximum(math.log(TAIL) + log_normal_gains)


class OutcomeSampler:
    """Draws the uncertain part of a front once, and candidates given each such draw.

    Attributes:
        fronts: `s x n x m` objectives, with minus infinity for what is infeasible. With
            a batched model, each member has `s` of its own, one after the other.
        num_pending_rows: How many of the last of the `n` belong to pending points.
        objective_sizes: A typical length for each objective, if one is known.
    """

    def __init__(
        self,
        criterion: Criterion,
        belief: Belief,
        front: Front,
        pending: Tensor | None,
        examples: Tensor,
    ) -> None:
        self.criterion = criterion
        self.belief = belief
        self.ref_point = front.ref_point
        self.examples = examples
        anchors = front.uncertain_points(pending)
        self._num_anchors = 0 if anchors is None else len(anchors)
        s = criterion.num_samples or _NUM_FRONTS
        k = max(_DRAWS_PER_FRONT, _LEAST_DRAWS // s)
        self.drawer = make_drawer(belief, examples, anchors, s, k, criterion.seed)

        known = to_numpy(front.known)
        self.fronts = known[front_rows(known, self.ref_point.numpy())][None]
        self.num_pending_rows = 0
        if anchors is not None:
            m = len(self.ref_point)
            drawn = sampled_fronts(criterion.outcomes, self.drawer, anchors, m)
            self.fronts = np.concatenate([self.fronts.repeat(len(drawn), 0), drawn], 1)
            if pending is not None:
                self.num_pending_rows = len(pending) * (drawn.shape[1] // len(anchors))
        probes = anchors if belief.train_X is None else belief.train_X
        self.objective_sizes, self._slack_sizes = self._find_sizes(probes)

    def __call__(self, X: Tensor) -> Drawn:
        """At `... x q x d` points."""
        m = len(self.ref_point)
        objectives, slacks = outcomes_of(self.criterion.outcomes, self.drawer(X), X, m)
        if slacks is not None:
            return Drawn(objectives, *self._feasibility(slacks))
        weights = objectives.new_ones(objectives.shape[:-1])
        return Drawn(objectives, weights, weights.new_zeros(weights.shape[1:]))

    def normals_like(self, drawn: Drawn) -> tuple[Tensor, Tensor]:
        """The `... x q x m` means and deviations of normals that resemble the draws."""
        sizes = self.objective_sizes
        return _moments(self._raise_worst(drawn.objectives, sizes), sizes)

    def batches_per_chunk(self, q: int) -> int:
        per_point = len(self.ref_point) * self.belief.rows_per_point
        size = self.drawer.num_draws * q * per_point
        return count_batches(self.belief, q, size, (q + self._num_anchors) * per_point)

    def expected(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x m` mean objectives of `n` points, and which are likely feasible."""
        parts = []
        for some in X.unsqueeze(1).split(max(self.batches_per_chunk(1), 1)):
            drawn = self(some)
            both = torch.cat([drawn.objectives, drawn.weights.unsqueeze(-1)], -1)
            parts.append(both.transpose(0, 1).flatten(1, -2).mean(1))
        means = torch.cat(parts)
        return means[:, :-1], means[:, -1] >= 0.5

    def _feasibility(self, slacks: Tensor) -> tuple[Tensor, Tensor]:
        """`Drawn`'s weights and log chance, from `n x ... x q x c` slacks."""
        soft_steps = self.criterion.soft_steps
        weights = slacks.new_ones(())
        log_chance = slacks.new_zeros(())
        hard = [i for i in range(slacks.shape[-1]) if i not in soft_steps]
        if hard:
            moments = _moments(slacks, self._slack_sizes)
            mean, spread = (columns_of(x, hard) for x in moments)
            own = columns_of(slacks, hard) if soft_steps else slacks
            width = (self._softness() * spread).minimum(_widest_step(own))
            # A clamped output lies right on its limit in many draws, which all meet it.
            steps = (own / width).masked_fill(own == 0, torch.inf)
            weights = (steps[..., 0] if len(hard) == 1 else steps.amin(-1)).sigmoid()
            log_chance = log_survival(-mean / spread).sum(-1)
        lowest = -_far(slacks)
        for i, step in soft_steps.items():
            slack = slacks[..., i]
            logs = step.log_weight(slack).masked_fill(slack <= lowest, lowest)
            logs = logs.clamp_min(lowest)
            weights = weights * logs.exp()
            log_chance = log_chance + logs.logsumexp(0) - math.log(len(logs))
        return weights, log_chance

    def _softness(self) -> float:
        if self.drawer.is_exhaustive:
            return _SOFTNESS_FOR_MEMBERS
        usual = _NUM_FRONTS * _DRAWS_PER_FRONT
        return _SOFTNESS * min(math.sqrt(usual / self.drawer.num_draws), 1.0)

    def _raise_worst(self, objectives: Tensor, sizes: Tensor | None) -> Tensor:
        """A normal would take the spread of very bad draws for a chance of gain.

        So no draw may lie further below the best than twice the larger of `sizes` and
        the best's distance from the reference point.
        """
        best = objectives.amax(0)
        reach = (best - kept(self.ref_point, best).nan_to_num(0.0, 0.0, 0.0)).abs()
        if sizes is not None:
            reach = reach.maximum(sizes.to(best))
        return objectives.maximum(best - 2 * reach)

    def _find_sizes(self, X: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        """Of the objectives and the slacks: the front's extent, or the range at `X`."""
        if X is None:
            return None, None
        X = self.belief.one_by_one(X[:: math.ceil(len(X) / _NUM_PROBES)])
        drawer = make_drawer(
            self.belief, self.examples, None, 1, 2, self.criterion.seed
        )
        m = len(self.ref_point)
        objectives, slacks = outcomes_of(self.criterion.outcomes, drawer(X), X, m)
        objectives = self._raise_worst(objectives.flatten(end_dim=-2), None)
        tops = torch.from_numpy(self.fronts.max((0, 1), initial=-np.inf))
        extent = (tops - self.ref_point).nan_to_num(0.0, 0.0, 0.0).to(objectives)
        sizes = extent.where(extent > 0, range_of(objectives))
        if slacks is None:
            return sizes, None
        return sizes, range_of(slacks.flatten(end_dim=-2))


def outcomes_of(
    outcomes: DrawMap, draws: Tensor, X: Tensor, m: int
) -> tuple[Tensor, Tensor | None]:
    """The `m` objectives and any slacks. What is NaN is as bad as can be."""
    objectives, slacks = outcomes(draws, X)
    rows_differ = slacks is not None and slacks.shape[-2] != objectives.shape[-2]
    if objectives.shape[-1] != m or rows_differ:
        raise ValueError(
            f"`objective` gives {tuple(objectives.shape[-2:])} values for "
            f"{X.shape[-2]} points and a `ref_point` of {m}. Return one value per "
            "entry of `ref_point`, in as many rows as any `constraints` give."
        )
    far = _far(draws)
    if slacks is not None:
        slacks = slacks.nan_to_num(-far, far, -far)
    return objectives.nan_to_num(-far, torch.inf, -far), slacks


def sampled_fronts(outcomes: DrawMap, drawer: Drawer, X: Tensor, m: int) -> NDArray:
    """As `OutcomeSampler.fronts`, for the anchors `X` of that `drawer`."""
    draws = drawer.at_anchors
    assert draws is not None
    if draws.isnan().any():
        raise ValueError(
            "`model` gives NaN at `X_baseline` or `X_pending`. Check its fit."
        )
    objectives, slacks = outcomes_of(outcomes, draws, X, m)
    if slacks is not None:
        is_feasible = (slacks >= 0).all(-1, keepdim=True)
        objectives = objectives.where(is_feasible, -torch.inf)
    return to_numpy(objectives.movedim(0, -3).flatten(end_dim=-3))


def _far(like: Tensor) -> float:
    """A finite stand-in for infinity, of which a few can be multiplied."""
    return torch.finfo(like.dtype).max ** 0.2


def _widest_step(slacks: Tensor) -> Tensor:
    """A width from the draws that lie nearest to the limit, along the first axis.

    For a normal slack around 0, it is about the usual share of the spread. But a
    penalty or a NaN in other draws does not inflate it.
    """
    sizes = slacks.abs().masked_fill(slacks == 0, _far(slacks))
    count = math.ceil(len(sizes) * _NEAREST_SHARE)
    nearest = sizes.topk(count, 0, largest=False).values
    nearest = nearest.masked_fill(nearest > _PENALTY * nearest[0], 0.0)
    return _SHARE_OF_NEAREST * nearest.mean(0)


def _moments(draws: Tensor, sizes: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean, and a deviation from the mean distance, which tails inflate less."""
    mean = draws.mean(0)
    if sizes is None:
        sizes = or_magnitude(mean.detach().abs(), mean.detach())
    distance = (draws - mean).abs().mean(0)
    # A normal's mean distance from its mean is sqrt(2 / pi) deviations.
    return mean, math.sqrt(math.pi / 2) * distance + _LEAST_SPREAD * sizes.to(mean)
