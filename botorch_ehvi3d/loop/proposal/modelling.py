"""Fits the models of one round."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._inputs import check_model_size
from botorch_ehvi3d.fitting.model_choice import Output, fit_output
from botorch_ehvi3d.fitting.output_gp import OutputGP, as_belief
from botorch_ehvi3d.fitting.penalties import LARGEST_VALUE, find_penalties
from botorch_ehvi3d.fitting.warm_start import is_restart_due
from botorch_ehvi3d.geometry.fronts import split_fronts
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.posterior.assumptions import warn_if_approximate
from botorch_ehvi3d.posterior.fast import Encoder, FastSolver
from botorch_ehvi3d.posterior.tracking import POINTS_PER_CHUNK, Belief, read_model
from botorch_ehvi3d.scoring.outcomes import Outcomes

ModelFactory = Callable[[Tensor, Tensor], Model]

_MIN_RESULTS_TO_FIT = 2
# The built-in GPs see at most so many rows: the best half, and a sample of the rest.
_MAX_MODELLED = 2000
# So many of the best rows seed the search and may be on a noisy front.
_MAX_LEADERS = 500


@dataclass
class Surrogate:
    """A posterior with its data, whose outputs are in the user's units.

    After failures there is one more output, which is positive where evaluations are
    expected to succeed and counts as a constraint.

    Attributes:
        encode: Maps the unit cube to the inputs of `belief`.
        Y: The outputs at `unit_X`, with NaN where they were not measured.
        gps: The built-in fit of each of the user's outputs; none for a factory.
    """

    settings: Settings
    belief: Belief
    encode: Encoder
    outcomes: Outcomes
    unit_X: Tensor
    Y: Tensor
    gps: list[OutputGP]

    @cached_property
    def is_inside(self) -> Tensor:
        """Rows beyond the space teach the model, but new points need not beat them."""
        space = self.settings.space
        return space.reaches(space.relaxed(self.unit_X))

    @cached_property
    def may_lead(self) -> Tensor:
        """Which rows may be on the front: those inside, with every output measured."""
        return self.is_inside & ~self.Y.isnan().any(1)

    @cached_property
    def objective_limits(self) -> Tensor | None:
        """The `2 x m` `objective_bounds`, maximised."""
        limits = self.settings.objective_limits()
        return None if limits is None else self.outcomes.maximized_bounds(limits)

    @cached_property
    def observed_objectives(self) -> Tensor:
        """Those of the rows inside the space or, if they are too few, of all."""
        Y = self.denoised_Y
        is_enough = self.is_inside.sum() >= _MIN_RESULTS_TO_FIT
        return self.outcomes.objectives(Y[self.is_inside] if is_enough else Y)

    @cached_property
    def denoised_Y(self) -> Tensor:
        """`Y`, with predictions in place of what is noisy or missing."""
        if not self.settings.noisy and not self.Y.isnan().any():
            return self.Y
        predicted = self.belief.to_outputs(self.predict_mean(self.unit_X))
        return predicted.where(self.Y.isnan() | self.settings.noisy, self.Y)

    @cached_property
    def feasible_objectives(self) -> Tensor:
        Y = self.denoised_Y[self.may_lead]
        return self.outcomes.objectives(Y[self.outcomes.is_feasible(Y)])

    @cached_property
    def leaders(self) -> Tensor:
        """The rows that are nearest to the front; all, unless they are very many."""
        if len(self.Y) <= _MAX_LEADERS:
            return torch.arange(len(self.Y))
        Y = self.denoised_Y.where(self.is_inside.unsqueeze(1), torch.nan)
        return _best_rows(self.outcomes, Y, _MAX_LEADERS)

    @property
    def contenders(self) -> Tensor:
        """The `leaders` that may be on the front."""
        return self.leaders[self.may_lead[self.leaders]]

    @torch.no_grad()
    def predict_mean(self, unit_X: Tensor) -> Tensor:
        solver = self.belief.solver
        if not isinstance(solver, FastSolver):
            return self.predict(unit_X)[0]
        chunks = self.encode(unit_X).unsqueeze(1).split(POINTS_PER_CHUNK)
        return torch.cat([solver.means(X).flatten(1, -2).mean(1) for X in chunks])

    @torch.no_grad()
    def predict(self, unit_X: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussians' mean and std, `n x o`, over all of an ensemble's members."""
        means, variances = [], []
        for some in unit_X.split(POINTS_PER_CHUNK):
            moments = self.belief.solver.marginals(self.encode(some).unsqueeze(1))
            mean, variance = (x.flatten(1, -2) for x in moments)
            means.append(mean.mean(1))
            variances.append((variance + (mean - means[-1][:, None]).square()).mean(1))
        return torch.cat(means), torch.cat(variances).sqrt()


class _Data(NamedTuple):
    """The results at points of the unit cube, and the points that failed."""

    unit_X: Tensor
    Y: Tensor
    failed: Tensor


def can_fit(history: History, factory: ModelFactory | None) -> bool:
    is_measured = history.outputs(history.succeeded).abs() <= LARGEST_VALUE
    counts = is_measured.sum(0) if factory is None else is_measured.all(1).sum()
    return bool(counts.min() >= _MIN_RESULTS_TO_FIT)


def fit_surrogate(history: History, factory: ModelFactory | None) -> Surrogate:
    """Fit to all results so far. `history` is left as it is."""
    settings, space = history.settings, history.settings.space
    # Sorted, so that the order in which results came in changes nothing.
    succeeded = sorted(history.succeeded, key=lambda trial: (trial.x, repr(trial.y)))
    X, Y = history.inputs(succeeded), history.outputs(succeeded)
    failed = history.inputs(sorted(history.failed, key=lambda trial: trial.x))
    data = _Data(space.to_unit(X), Y, space.to_unit(failed))
    if factory is None:
        check_model_size(len(succeeded), space.d, "This `Optimizer`")
    elif (model := _call_factory(factory, X, Y)) is not None:
        return _around_model(settings, data, model)
    return _built_in(history, data)


def _built_in(history: History, data: _Data) -> Surrogate:
    settings, encode = history.settings, history.settings.space.features
    unit_X, Y, failed = data
    features = encode(unit_X)
    box = Y.new_tensor([[0.0], [1.0]]).expand(2, features.shape[1])
    # A penalty says that the evaluation failed, and nothing about the value.
    is_penalty = _find_penalties(settings, Y)
    Y = Y.masked_fill(is_penalty, torch.nan).clamp(-LARGEST_VALUE, LARGEST_VALUE)
    gps = _fit_outputs(history, features, box, Y)
    is_real = ~is_penalty.any(1)
    is_real |= ~is_real.any()
    data = _Data(unit_X[is_real], Y[is_real], torch.cat([failed, unit_X[~is_real]]))
    belief = as_belief([*gps, *_fit_success(data, encode, box)])
    return _as_surrogate(settings, belief, encode, data, gps)


def _around_model(settings: Settings, data: _Data, model: Model) -> Surrogate:
    space = settings.space
    box = torch.stack([space.box[0], space.box[1] + (space.box[0] == space.box[1])])
    extra = [gp.as_model() for gp in _fit_success(data, space.relaxed, box)]
    belief = read_model(ModelList(model, *extra) if extra else model)
    warn_if_approximate(
        belief.solver, space.relaxed(data.unit_X[:1]), model, "Optimizer"
    )
    return _as_surrogate(settings, belief, space.relaxed, data, [])


def _fit_success(data: _Data, encode: Encoder, box: Tensor) -> list[OutputGP]:
    """After any failure, a GP that is positive where evaluations tend to succeed."""
    unit_X, Y, failed = data
    if len(failed) == 0:
        return []
    success = torch.cat([Y.new_ones(len(Y)), -Y.new_ones(len(failed))])
    some = np.s_[:: math.ceil(len(success) / _MAX_MODELLED)]
    output = Output(success[some], bad_side=0.0, noisy=True)
    return [fit_output(encode(torch.cat([unit_X, failed])[some]), box, output)]


def _as_surrogate(
    settings: Settings,
    belief: Belief,
    encode: Encoder,
    data: _Data,
    gps: list[OutputGP],
) -> Surrogate:
    (unit_X, Y, failed), constraints = data, settings.constraint_limits()
    if len(failed):
        constraints[Y.shape[1]] = (0.0, None)
        Y = torch.cat([Y, Y.new_ones(len(Y), 1)], dim=1)
    outcomes = Outcomes(Y.shape[1], None, settings.maximize, constraints)
    return Surrogate(settings, belief, encode, outcomes, unit_X, Y, gps)


def _fit_outputs(history: History, X: Tensor, box: Tensor, Y: Tensor) -> list[OutputGP]:
    settings = history.settings
    restart = is_restart_due(history.num_fitted, len(Y))
    if len(Y) > _MAX_MODELLED:
        Y = _thin(Y, _best_rows(settings.outcomes, Y, _MAX_MODELLED // 2))
    outputs = _describe_outputs(settings, Y)
    starts: Sequence[list[float] | None]
    starts = history.hyperparameters or [None for _ in outputs]
    stepped = settings.space.stepped_features
    return [
        fit_output(X, box, output, start, restart, stepped=stepped)
        for output, start in zip(outputs, starts, strict=True)
    ]


def _best_rows(outcomes: Outcomes, Y: Tensor, count: int) -> Tensor:
    objectives = outcomes.objectives(Y)
    is_valid = outcomes.is_feasible(Y) & ~objectives.isnan().any(1)
    objectives = objectives.where(is_valid.unsqueeze(1), -torch.finfo(Y.dtype).max)
    earlier, last = split_fronts(objectives, count)
    return torch.cat([earlier, _evenly(last, count - len(earlier))]).sort().values


def _thin(Y: Tensor, best: Tensor) -> Tensor:
    """Hide all but `_MAX_MODELLED` values of each output, as if not measured."""
    Y = Y.clone()
    for y in Y.T:
        is_spare = (~y.isnan()).index_fill(0, best, False)
        kept = _evenly(is_spare.nonzero()[:, 0], _MAX_MODELLED - len(best))
        y[is_spare.index_fill(0, kept, False)] = torch.nan
    return Y


def _evenly(rows: Tensor, count: int) -> Tensor:
    if len(rows) <= count:
        return rows
    return rows[torch.arange(count) * len(rows) // count]


def _find_penalties(settings: Settings, Y: Tensor) -> Tensor:
    outputs = _describe_outputs(settings, Y)
    columns = [find_penalties(one.y.numpy(), one.bad_side) for one in outputs]
    return torch.from_numpy(np.stack(columns, 1))


def _describe_outputs(settings: Settings, Y: Tensor) -> list[Output]:
    m, outputs = settings.num_objectives, []
    for j, y in enumerate(Y.T):
        if j < m:
            is_high_bad = not settings.maximize[j]
            ends = [] if settings.ref_point is None else [settings.ref_point[j]]
        else:
            lower, upper = settings.constraints[j - m]
            ends = [end for end in (lower, upper) if end is not None]
            is_high_bad = lower is None
            if len(ends) == 2:
                # Between two limits, the bad tail is the one that reaches farther.
                is_high_bad = sum(y[~y.isnan()].aminmax()) > sum(ends)
        outputs.append(
            Output(y, 1.0 if is_high_bad else -1.0, settings.noisy, None, ends)
        )
    return outputs


def _call_factory(factory: ModelFactory, X: Tensor, Y: Tensor) -> Model | None:
    is_complete = ~Y.isnan().any(1)
    try:
        with torch.enable_grad():
            model = factory(X[is_complete], Y[is_complete])
    except Exception as error:
        warnings.warn(
            f"`model_factory` failed ({type(error).__name__}: {error}). This batch "
            "uses the built-in GP instead.",
            BotorchWarning,
            stacklevel=2,
        )
        return None
    if not isinstance(model, Model) or model.num_outputs != Y.shape[1]:
        raise TypeError(
            f"`model_factory` returned a {type(model).__name__}. It must return a "
            f"fitted BoTorch model with {Y.shape[1]} outputs."
        )
    return model
