"""Fits the models of one round."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._inputs import check_model_size
from botorch_ehvi3d.fitting.classification import fit_signs
from botorch_ehvi3d.fitting.hyperparameters import Inputs
from botorch_ehvi3d.fitting.model_choice import Output, fit_output
from botorch_ehvi3d.fitting.output_gp import OutputGP, as_belief
from botorch_ehvi3d.fitting.penalties import LARGEST_VALUE, find_penalties
from botorch_ehvi3d.fitting.thinning import thin
from botorch_ehvi3d.fitting.warm_start import is_restart_due
from botorch_ehvi3d.loop.problem.settings import Settings
from botorch_ehvi3d.loop.proposal.surrogate import (
    MIN_RESULTS_TO_FIT,
    Surrogate,
)
from botorch_ehvi3d.loop.state.history import History
from botorch_ehvi3d.posterior.assumptions import (
    warn_if_approximate,
    warn_of_independent_draws,
)
from botorch_ehvi3d.posterior.fast import Encoder
from botorch_ehvi3d.posterior.tracking import Belief, read_model

ModelFactory = Callable[[Tensor, Tensor], Model]

# The most rows that a built-in GP sees. Half are the best ones, and half a sample.
_MAX_MODELLED = 2000
# This number of the best rows seed the search, and may be on a noisy front.
_MAX_LEADERS = 500


class _Data(NamedTuple):
    """The results at points of the unit cube, and the points that failed."""

    unit_X: Tensor
    Y: Tensor
    Y_var: Tensor
    failed: Tensor


def can_fit(history: History, factory: ModelFactory | None) -> bool:
    is_measured = history.outputs(history.succeeded).abs() <= LARGEST_VALUE
    counts = is_measured.sum(0) if factory is None else is_measured.all(1).sum()
    return bool(counts.min() >= MIN_RESULTS_TO_FIT)


def fit_surrogate(history: History, factory: ModelFactory | None) -> Surrogate:
    """Fit to all results so far. `history` is left as it is."""
    settings, space = history.settings, history.settings.space
    # Sorted, so that the order in which results came in changes nothing.
    succeeded = sorted(
        history.succeeded, key=lambda trial: (trial.x, repr((trial.y, trial.y_var)))
    )
    X, Y = history.inputs(succeeded), history.outputs(succeeded)
    failed = history.inputs(sorted(history.failed, key=lambda trial: trial.x))
    data = _Data(
        space.to_unit(X), Y, history.variances(succeeded), space.to_unit(failed)
    )
    if factory is None:
        check_model_size(len(succeeded), space.d, "This `Optimizer`")
    elif (model := _call_factory(factory, X, Y)) is not None:
        return _around_model(settings, data, model)
    return replace(_built_in(history, data), trials=succeeded)


def _built_in(history: History, data: _Data) -> Surrogate:
    settings, encode = history.settings, history.settings.space.features
    unit_X, Y, Y_var, failed = data
    features = encode(unit_X)
    box = Y.new_tensor([[0.0], [1.0]]).expand(2, features.shape[1])
    # A penalty says that the evaluation failed, and nothing about the value.
    is_penalty = _find_penalties(settings, Y)
    Y = Y.masked_fill(is_penalty, torch.nan).clamp(-LARGEST_VALUE, LARGEST_VALUE)
    gps = _fit_outputs(history, features, box, Y, Y_var)
    Y, is_doubtful = _without_glitches(settings, Y, gps)
    is_real = ~is_penalty.any(1)
    is_real |= ~is_real.any()
    failed = torch.cat([failed, unit_X[~is_real]])
    data = _Data(unit_X[is_real], Y[is_real], Y_var[is_real], failed)
    extra = _fit_success(data, encode, box, settings.space.model_inputs)
    surrogate = _as_surrogate(settings, as_belief([*gps, *extra]), encode, data, gps)
    return replace(surrogate, doubtful_X=unit_X[is_doubtful], success_gps=extra)


def _without_glitches(
    settings: Settings, Y: Tensor, gps: list[OutputGP]
) -> tuple[Tensor, Tensor]:
    """`Y` as if they were not measured, and which rows had one on the good side."""
    Y, is_doubtful = Y.clone(), torch.zeros(len(Y), dtype=torch.bool)
    for output, gp in zip(_describe_outputs(settings, Y), gps, strict=True):
        for row in gp.glitches:
            is_doubtful[row] |= output.bad_side * (output.y[row] - np.median(gp.y)) < 0
            output.y[row] = torch.nan
    return Y, is_doubtful


def _around_model(settings: Settings, data: _Data, model: Model) -> Surrogate:
    space = settings.space
    box = torch.stack([space.box[0], space.box[1] + (space.box[0] == space.box[1])])
    extra = [gp.as_model() for gp in _fit_success(data, space.relaxed, box)]
    belief = read_model(ModelList(model, *extra) if extra else model)
    if belief.correlated and settings.strategy != "aehvi":
        warn_of_independent_draws(model, "Optimizer's exact criterion")
    else:
        X = space.relaxed(data.unit_X[:1])
        warn_if_approximate(belief.solver, X, model, "Optimizer")
    return _as_surrogate(settings, belief, space.relaxed, data, [])


def _fit_success(
    data: _Data, encode: Encoder, box: Tensor, inputs: Inputs | None = None
) -> list[OutputGP]:
    """After any failure, a GP that is positive where evaluations tend to succeed."""
    unit_X, failed = data.unit_X, data.failed
    if len(failed) == 0:
        return []
    signs = np.repeat([1.0, -1.0], [len(unit_X), len(failed)])
    return [fit_signs(encode(torch.cat([unit_X, failed])), box, signs, inputs)]


def _as_surrogate(
    settings: Settings,
    belief: Belief,
    encode: Encoder,
    data: _Data,
    gps: list[OutputGP],
) -> Surrogate:
    (unit_X, Y, Y_var, failed), outcomes = data, settings.outcomes
    if len(failed):
        outcomes = settings.outcomes_with({Y.shape[1]: (0.0, None)})
        Y = torch.cat([Y, Y.new_ones(len(Y), 1)], dim=1)
    noisy = settings.noisy or (
        bool((Y_var > 0).any()) and not settings.objective_bounds
    )
    return Surrogate(
        settings,
        belief,
        encode,
        outcomes,
        unit_X,
        Y,
        gps,
        noisy,
        unit_X[:0],
        _MAX_LEADERS,
    )


def _fit_outputs(
    history: History, X: Tensor, box: Tensor, Y: Tensor, Y_var: Tensor
) -> list[OutputGP]:
    settings = history.settings
    restart = is_restart_due(history.num_fitted, len(Y))
    Y = thin(Y, settings.outcomes.feasible_objectives(Y), _MAX_MODELLED)
    outputs = [
        replace(output, variance=variance, will_repeat=settings.noisy)
        for output, variance in zip(
            _describe_outputs(settings, Y), Y_var.T, strict=True
        )
    ]
    starts: Sequence[list[float] | None]
    starts = history.hyperparameters or [None for _ in outputs]
    return [
        fit_output(X, box, output, start, restart, inputs=settings.space.model_inputs)
        for output, start in zip(outputs, starts, strict=True)
    ]


def _find_penalties(settings: Settings, Y: Tensor) -> Tensor:
    outputs = _describe_outputs(settings, Y)
    columns = [find_penalties(one.y.numpy(), one.bad_side) for one in outputs]
    return torch.from_numpy(np.stack(columns, 1))


def _describe_outputs(settings: Settings, Y: Tensor) -> list[Output]:
    m, intervals, outputs = settings.num_objectives, settings.outcomes.intervals, []
    for j, y in enumerate(Y.T):
        if j < m and j not in intervals:
            is_high_bad = not settings.maximize[j]
            ends = [] if settings.ref_point is None else [settings.ref_point[j]]
        else:
            lower, upper = intervals[j] if j < m else settings.constraints[j - m]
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
