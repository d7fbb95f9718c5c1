"""Fits the models of one round."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ehvi3d._devices import users_device
from botorch_ehvi3d._inputs import check_model_size
from botorch_ehvi3d._warnings import warn
from botorch_ehvi3d.fitting.classification import fit_signs
from botorch_ehvi3d.fitting.hyperparameters import Inputs
from botorch_ehvi3d.fitting.output import Output
from botorch_ehvi3d.fitting.output_gp import OutputGP, as_belief
from botorch_ehvi3d.fitting.penalties import LARGEST_VALUE
from botorch_ehvi3d.fitting.screen import MAX_ROWS_TO_CENSOR, fit_output
from botorch_ehvi3d.fitting.thinning import thin
from botorch_ehvi3d.fitting.transfer import MIN_OWN_ROWS, likelier
from botorch_ehvi3d.geometry.ranges import covering
from botorch_ehvi3d.loop.proposal.formula_model import FormulaModel
from botorch_ehvi3d.loop.proposal.surrogate import MIN_RESULTS_TO_FIT, Surrogate
from botorch_ehvi3d.posterior.fast import Encoder
from botorch_ehvi3d.posterior.tracking import Belief, read_model
from botorch_ehvi3d.problem.problem import Problem, Quantity

ModelFactory = Callable[[Tensor, Tensor], Model]

# The most rows that a built-in GP sees. Half are the best ones, and half a sample.
_MAX_MODELLED = MAX_ROWS_TO_CENSOR
# This number of the best rows seed the search, and may be on a noisy front.
_MAX_LEADERS = 500
_NUDGE = 1e-3


class Results(NamedTuple):
    """The outputs and their known variances at `X`, and the points that failed.

    Attributes:
        is_own: The rows with the context's categories, if others may be set aside.
    """

    X: Tensor
    Y: Tensor
    Y_var: Tensor
    failed: Tensor
    is_own: Tensor | None = None


def can_fit(Y: Tensor, factory: ModelFactory | None) -> bool:
    is_measured = Y.abs() <= LARGEST_VALUE
    counts = is_measured.sum(0) if factory is None else is_measured.all(1).sum()
    return bool(counts.min() >= MIN_RESULTS_TO_FIT)


def fit_surrogate(
    problem: Problem,
    results: Results,
    factory: ModelFactory | None = None,
    starts: Sequence[Sequence[float] | None] | None = None,
    restart: bool = False,
) -> Surrogate:
    """From the hyperparameters `starts`, and on a `restart` from cold starts too."""
    space = problem.space
    data = results._replace(
        X=space.to_unit(results.X), failed=space.to_unit(results.failed)
    )
    if factory is None:
        check_model_size(len(results.X), space.d, "This `Optimizer`")
    elif (model := _call_factory(factory, results.X, results.Y)) is not None:
        return _around_model(problem, data, model)
    return _built_in(problem, data, starts or [None] * problem.num_outputs, restart)


def _built_in(
    problem: Problem, data: Results, starts: Sequence, restart: bool
) -> Surrogate:
    space, (unit_X, Y, Y_var, failed, is_own) = problem.space, data
    features = space.features(unit_X)
    box = _feature_box(problem, unit_X, features)
    X = space.relaxed(unit_X)
    outputs = describe_outputs(problem, X, Y, Y_var)
    merits = problem.outcomes.feasible_objectives(problem.compute(X, Y))
    modelled = thin(Y, merits, _MAX_MODELLED)

    def fit(j: int, is_left_out: Tensor, start: Any) -> OutputGP:
        output = replace(outputs[j], is_left_out=is_left_out.numpy())
        return fit_output(
            features, box, output, start, restart, inputs=space.model_inputs
        )

    gps = [fit(j, modelled[:, j].isnan(), start) for j, start in enumerate(starts)]
    next_starts = [gp.fit.hyperparameters.as_start() for gp in gps]
    for j, y in enumerate(modelled.T if is_own is not None else ()):
        assert is_own is not None
        if MIN_OWN_ROWS <= (is_own & ~y.isnan()).sum() < (~y.isnan()).sum():
            gps[j] = likelier(gps[j], fit(j, y.isnan() | ~is_own, None))
    Y = Y.clamp(*problem.output_bounds().clamp(-LARGEST_VALUE, LARGEST_VALUE))
    is_real, is_doubtful = torch.ones(len(Y), dtype=torch.bool), []
    for j, (output, gp) in enumerate(zip(outputs, gps, strict=True)):
        middle = np.median(gp.y)
        is_doubtful += [
            i for i in gp.findings.glitches if output.bad_side * (Y[i, j] - middle) < 0
        ]
        Y[list(gp.findings.discounted()), j] = torch.nan
        # A penalty says that the evaluation failed.
        is_real[list(gp.findings.penalties)] = False
    is_real |= ~is_real.any()
    data = Results(
        unit_X[is_real],
        Y[is_real],
        Y_var[is_real],
        torch.cat([failed, unit_X[~is_real]]),
    )
    extra = _fit_success(data, space.features, box, space.model_inputs)
    surrogate = _as_surrogate(
        problem, as_belief([*gps, *extra]), space.features, data, gps
    )
    return replace(
        surrogate,
        doubtful_X=unit_X[sorted({*is_doubtful})],
        success_gps=extra,
        starts=next_starts,
    )


def _feature_box(problem: Problem, unit_X: Tensor, features: Tensor) -> Tensor:
    """An input that is fixed has no range but that of the values which were told."""
    space = problem.space
    box = unit_X.new_tensor([[0.0], [1.0]]).repeat(1, space.model_inputs.num_columns)
    for i, j in enumerate(space.narrow):
        if j in space.pinned and (unit_X[:, j] != 0.5).any() and j not in space.factors:
            box[:, i] = torch.stack(
                torch.cat([unit_X[:, j], box[:, i].mean()[None]]).aminmax()
            )
    d = space.model_inputs.num_ordered
    box[:, :d] = covering(box[:, :d], features[:, :d])
    return box


def _around_model(problem: Problem, data: Results, model: Model) -> Surrogate:
    space = problem.space
    box = torch.stack([space.box[0], space.box[1] + (space.box[0] == space.box[1])])
    device = next(chain(model.parameters(), model.buffers()), box).device
    extra = [gp.as_model().to(device) for gp in _fit_success(data, space.relaxed, box)]
    belief = read_model(ModelList(model, *extra) if extra else model)
    belief = belief.seen_from_cpu(device)
    return replace(_as_surrogate(problem, belief, space.relaxed, data, []), model=model)


def _fit_success(
    data: Results, encode: Encoder, box: Tensor, inputs: Inputs | None = None
) -> list[OutputGP]:
    """After any failure, a GP that is positive where evaluations tend to succeed."""
    unit_X, failed = data.X, data.failed
    if len(failed) == 0:
        return []
    signs = np.repeat([1.0, -1.0], [len(unit_X), len(failed)])
    return [fit_signs(encode(torch.cat([unit_X, failed])), box, signs, inputs)]


def _as_surrogate(
    problem: Problem,
    belief: Belief,
    encode: Encoder,
    data: Results,
    gps: list[OutputGP],
) -> Surrogate:
    (unit_X, Y, Y_var, failed, _), outcomes, formulas = data, problem.outcomes, None
    if problem.has_formulas:
        formulas = FormulaModel(problem, belief, X := problem.space.relaxed(unit_X), Y)
        belief, encode, Y = (
            formulas.as_belief(),
            formulas.encode,
            formulas.of_results(X, Y),
        )
    if len(failed):
        outcomes = problem.outcomes_with(Quantity(limits=(0.0, math.inf)))
        Y = torch.cat([Y, Y.new_ones(len(Y), 1)], dim=1)
    noisy = problem.definition.noisy or (
        bool((Y_var > 0).any()) and not problem.definition.is_truncated
    )
    return Surrogate(
        problem,
        belief,
        encode,
        outcomes,
        unit_X,
        Y,
        gps,
        noisy,
        unit_X[:0],
        _MAX_LEADERS,
        formulas=formulas,
    )


def describe_outputs(
    problem: Problem, X: Tensor, Y: Tensor, Y_var: Tensor
) -> list[Output]:
    limits = Y.new_tensor([one.limits for one in problem.outputs.values()])
    is_broken, outputs = ((limits[:, 0] > Y) | (limits[:, 1] < Y)).numpy(), []
    for j, (one, y) in enumerate(zip(problem.outputs.values(), Y.T, strict=True)):
        wanted = one.goal if isinstance(one.goal, tuple) else one.limits
        reachable = [end for end in {*wanted, *one.limits} if math.isfinite(end)]
        if isinstance(one.goal, str):
            is_high_bad = one.goal == "min"
            reachable += [] if one.worst is None else [one.worst]
        elif all(map(math.isfinite, wanted)) and not y.isnan().all():
            # Between two limits, the bad tail is the one that reaches farther.
            is_high_bad = sum(y[~y.isnan()].aminmax()) > sum(wanted)
        else:
            is_high_bad = wanted[0] == -math.inf
        is_objective, bad_side = one.goal is not None, 1.0 if is_high_bad else -1.0
        if problem.has_formulas and (side := _bad_side(problem, X, Y, j)) is not None:
            # Through a formula it counts on both sides of its own limits.
            bad_side, is_objective = bad_side if is_objective else side, True
        outputs.append(
            Output(
                y,
                bad_side,
                problem.definition.noisy,
                Y_var[:, j],
                reachable,
                one.limits,
                is_objective,
                one.bounds,
                problem.definition.keeps_outliers,
                will_repeat=problem.definition.noisy,
                is_broken=np.delete(is_broken, j, 1).any(axis=1)
                & np.full(len(Y), is_objective),
                drops_penalties=True,
                has_bowl=isinstance(one.goal, str),
            )
        )
    return outputs


def _bad_side(problem: Problem, X: Tensor, Y: Tensor, j: int) -> float | None:
    """By the formulas that read output `j`: 0 if they disagree, `None` if none do."""
    reads = problem.lacks_outputs(
        Y.new_zeros(Y.shape[1]).index_fill(0, torch.tensor(j), torch.nan)
    )
    if reads.sum() == 1:
        return None
    Y = Y.where(~Y.isnan(), Y.nanmedian(0).values)
    raised = Y.select_scatter(Y[:, j] + _NUDGE * Y[:, j].std(), 1, j)
    before, after = (
        torch.cat([problem.outcomes.objectives(x), problem.outcomes.slacks(x)], 1)
        for x in (problem.compute(X, Y), problem.compute(X, raised))
    )
    return float((after < before).any()) - float((after > before).any())


def _call_factory(factory: ModelFactory, X: Tensor, Y: Tensor) -> Model | None:
    is_complete = ~Y.isnan().any(1)
    try:
        with torch.enable_grad(), users_device():
            model = factory(X[is_complete], Y[is_complete])
    except Exception as error:
        warn(
            f"`model_factory` failed ({type(error).__name__}: {error}). This batch "
            "uses the built-in GP instead."
        )
        return None
    if not isinstance(model, Model) or model.num_outputs != Y.shape[1]:
        raise TypeError(
            f"`model_factory` returned a {type(model).__name__}. It must return a "
            f"fitted BoTorch model with {Y.shape[1]} outputs."
        )
    return model
