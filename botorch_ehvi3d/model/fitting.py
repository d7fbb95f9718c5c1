"""Fits the `Model` of some results: with the built-in GPs, or with the user's own."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from botorch.models import ModelList
from botorch.models.model import Model as BoTorchModel
from linear_operator.utils.errors import NanError, NotPSDError
from numpy.typing import NDArray
from torch import Tensor

from botorch_ehvi3d._devices import users_device
from botorch_ehvi3d._inputs import check_model_size
from botorch_ehvi3d.geometry.ranges import covering
from botorch_ehvi3d.model.classification import fit_signs
from botorch_ehvi3d.model.context import Context, matches
from botorch_ehvi3d.model.driver import Start, fit_output, fit_outputs
from botorch_ehvi3d.model.fitted import MIN_RESULTS_TO_FIT, Model
from botorch_ehvi3d.model.formulas import FormulaModel
from botorch_ehvi3d.model.goals import describe_outputs
from botorch_ehvi3d.model.levels import Layout, LevelGP, with_findings_of_sources
from botorch_ehvi3d.model.outliers import LARGEST_VALUE
from botorch_ehvi3d.model.output import Output
from botorch_ehvi3d.model.output_gp import OutputGP, as_belief
from botorch_ehvi3d.model.results import Results
from botorch_ehvi3d.model.rows import SAMPLE_SIZE
from botorch_ehvi3d.model.search import is_restart_due
from botorch_ehvi3d.model.validation import MIN_ROWS_TO_JUDGE, likelier
from botorch_ehvi3d.model.variant import Domain
from botorch_ehvi3d.posterior.fast import Encoder
from botorch_ehvi3d.posterior.tracking import Belief, read_model
from botorch_ehvi3d.problem.cube import Inputs
from botorch_ehvi3d.problem.problem import Quantity
from botorch_ehvi3d.problem.space import SearchSpace

ModelFactory = Callable[[Tensor, Tensor], BoTorchModel]

# The most rows that a built-in GP sees.
_MAX_MODELLED = 2000


class ModelError(RuntimeError):
    """There is no model to go by. To go on would spend the budget blindly."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. Nothing was proposed, and all results are kept. Mend any "
            "`model_factory` or odd results, and go on."
        )


@contextmanager
def numerical_errors_of_the_model() -> Iterator[None]:
    try:
        yield
    except (
        NanError,
        NotPSDError,
        np.linalg.LinAlgError,
        torch.linalg.LinAlgError,
    ) as error:
        raise ModelError(f"The model could not be fitted or used ({error})") from error


def fit_model(
    results: Results,
    factory: ModelFactory | None = None,
    context: Context | None = None,
    starts: Sequence[Start] | None = None,
    rows_before: int = 0,
) -> Model:
    """For results in which each output `has_values`.

    Args:
        context: Results of other categories than these are left out if they mislead.
        starts: The hyperparameters of an earlier fit, which had `rows_before`.
    """
    with numerical_errors_of_the_model():
        if factory is not None and results.is_complete.sum() >= MIN_RESULTS_TO_FIT:
            return _around_factory(results, factory)
        check_model_size(len(results.X), results.X.shape[1], "This `Optimizer`")
        count = results.problem.num_outputs * len(results.problem.space.ladder)
        if starts is not None and len(starts) == count:
            restart = is_restart_due(rows_before, len(results.X))
            # Old hyperparameters may not suit new results, which cold starts survive.
            with suppress(np.linalg.LinAlgError, torch.linalg.LinAlgError):
                return _built_in(results, _Fitter(context or {}, starts, restart))
        return _built_in(results, _Fitter(context or {}, [None] * count, restart=True))


class _Fitter:
    """Fits one level's outputs at a time.

    Attributes:
        starts: One for each output, level after level. Each fit leaves its own in their
            place.
    """

    def __init__(
        self, context: Context, starts: Sequence[Start], restart: bool
    ) -> None:
        self.starts = [list(start or ()) for start in starts]
        self._context = context
        self._restart = restart

    def fit(
        self, results: Results, domains: Sequence[Domain], rung: int
    ) -> list[OutputGP]:
        """The GPs of the `measured_outputs` of one level's `results`."""
        problem = results.problem
        measured = results.measured_outputs
        outputs = describe_outputs(results)

        def objectives(estimates: Tensor) -> Tensor:
            Y = results.Y.index_copy(1, torch.tensor(measured), estimates)
            return problem.outcomes.feasible_objectives(problem.compute(results.X, Y))

        places = [rung * problem.num_outputs + j for j in measured]
        starts = [self.starts[place] for place in places]
        gps = fit_outputs(
            domains, outputs, starts, self._restart, _MAX_MODELLED, objectives
        )
        for place, gp in zip(places, gps, strict=True):
            self.starts[place] = gp.fit.hyperparameters.as_start()
        is_own = matches(problem.space, results.X, self._context).categories.numpy()
        return [
            _pooled_or_alone(gp, output, is_own)
            for gp, output in zip(gps, outputs, strict=True)
        ]


def _built_in(results: Results, fitter: _Fitter) -> Model:
    problem = results.problem
    space = problem.space
    unit_X = space.to_unit(results.X)
    features = space.features(unit_X)
    domain = Domain(features, _box(space, unit_X, features), space.model_inputs)
    if space.ladder.cheap:
        places = [level.place for level in space.ladder]
        layout = Layout(domain, space.level_factor, places)
        gps = _fit_levels(results, layout, fitter)
    else:
        gps = fitter.fit(results, [domain] * problem.num_outputs, 0)

    believed, has_worked = _believed(results, gps)
    is_doubtful = torch.zeros_like(has_worked)
    for gp in gps:
        output = gp.variant.readings.output
        rows = [row for row in gp.findings.glitches if results.is_real[row]]
        is_doubtful[rows] |= output.bad_side * (output.y[rows] - np.median(gp.y)) < 0
    success_gps = _fit_success(believed, space.features, domain.bounds, domain.inputs)
    is_noisy = any(gp.findings.is_noisy for gp in gps)
    belief = as_belief([*gps, *success_gps])
    return replace(
        _as_model(believed, belief, space.features, is_noisy),
        gps=gps,
        success_gps=success_gps,
        starts=fitter.starts,
        rows_to_repeat=is_doubtful[has_worked].nonzero().flatten().tolist(),
    )


def _fit_levels(results: Results, layout: Layout, fitter: _Fitter) -> list[OutputGP]:
    """Each output's GP at the real level, which builds on those of the cheaper ones."""
    problem = results.problem
    stacks: list[list[LevelGP]] = [[] for _ in problem.outputs]
    for rung in range(len(problem.space.ladder)):
        own = results.at_level(rung)
        measured = [stacks[j] for j in own.measured_outputs]
        domains = [layout.domain_after(stack) for stack in measured]
        for stack, gp in zip(measured, fitter.fit(own, domains, rung), strict=True):
            fields = gp.variant, gp.fit, gp.findings
            stack.append(
                LevelGP(*fields, layout=layout, rung=rung, sources=tuple(stack))
            )
    return [with_findings_of_sources(stack[-1]) for stack in stacks]


def _box(space: SearchSpace, unit_X: Tensor, features: Tensor) -> Tensor:
    """That of the features, in whose units the priors are.

    An input that is fixed has no range but that of the values which were told.
    """
    box = unit_X.new_tensor([[0.0], [1.0]]).repeat(1, space.model_inputs.num_columns)
    for i, j in enumerate(space.narrow):
        if j in space.pinned and j not in space.factors and (unit_X[:, j] != 0.5).any():
            box[0, i] = unit_X[:, j].min().clamp_max(0.5)
            box[1, i] = unit_X[:, j].max().clamp_min(0.5)
    d = space.model_inputs.num_ordered
    box[:, :d] = covering(box[:, :d], features[:, :d])
    return box


def _pooled_or_alone(pooled: OutputGP, output: Output, is_own: NDArray) -> OutputGP:
    """The GP of all results or, if it does better there, of the context's own."""
    is_seen = np.isin(np.arange(len(is_own)), [*pooled.rows, *pooled.findings.glitches])
    if not MIN_ROWS_TO_JUDGE <= (is_own & is_seen).sum() < is_seen.sum():
        return pooled
    own = replace(output, is_left_out=~(is_own & is_seen))
    return likelier(pooled, fit_output(pooled.variant.readings.domain, own))


def _believed(results: Results, gps: Sequence[OutputGP]) -> tuple[Results, Tensor]:
    """The results without the readings that the fits discount, and which rows are left.

    A penalty says that its evaluation failed. A cheap run has measured nothing real.
    """
    bounds = results.problem.output_bounds().clamp(-LARGEST_VALUE, LARGEST_VALUE)
    Y = results.Y.clamp(*bounds)
    Y[~results.is_real] = torch.nan
    has_worked = torch.ones(len(Y), dtype=torch.bool)
    for j, gp in enumerate(gps):
        Y[list(gp.findings.discounted()), j] = torch.nan
        has_worked[list(gp.findings.penalties)] = False
    if not has_worked.any():
        has_worked.fill_(True)
    believed = results._replace(
        X=results.X[has_worked],
        Y=Y[has_worked],
        Y_var=results.Y_var[has_worked],
        failed=torch.cat([results.failed, results.X[~has_worked]]),
    )
    return believed, has_worked


def _around_factory(results: Results, factory: ModelFactory) -> Model:
    own = _call(factory, results)
    space = results.problem.space
    lower, upper = space.box
    box = torch.stack([lower, upper + (lower == upper)])
    device = next(chain(own.parameters(), own.buffers()), box).device
    success_gps = _fit_success(results, space.relaxed, box, Inputs(space.d))
    if success_gps:
        own = ModelList(own, *(gp.as_model().to(device) for gp in success_gps))
    belief = read_model(own).seen_from_cpu(device)
    is_noisy = bool(results.problem.definition.noisy or (results.Y_var > 0).any())
    model = _as_model(results, belief, space.relaxed, is_noisy)
    if not torch.cat(model.predict(model.unit_X[:SAMPLE_SIZE])).isfinite().all():
        raise ModelError("The model of `model_factory` predicts NaN or infinity")
    return model


def _call(factory: ModelFactory, results: Results) -> BoTorchModel:
    is_complete = results.is_complete
    try:
        with torch.enable_grad(), users_device():
            model = factory(results.X[is_complete], results.Y[is_complete])
    except Exception as error:
        cause = f"`model_factory` failed ({type(error).__name__}: {error})"
        raise ModelError(cause) from error
    num_outputs = results.problem.num_outputs
    if not isinstance(model, BoTorchModel) or model.num_outputs != num_outputs:
        raise TypeError(
            f"`model_factory` returned a {type(model).__name__}. It must return a "
            f"fitted BoTorch model with {num_outputs} outputs."
        )
    return model


def _fit_success(
    results: Results, encode: Encoder, box: Tensor, inputs: Inputs
) -> list[OutputGP]:
    """After any failure, a GP that is positive where evaluations tend to succeed."""
    if len(results.failed) == 0:
        return []
    unit_X = results.problem.space.to_unit(torch.cat([results.X, results.failed]))
    signs = np.repeat([1.0, -1.0], [len(results.X), len(results.failed)])
    return [fit_signs(Domain(encode(unit_X), box, inputs), signs)]


def _as_model(
    results: Results, belief: Belief, encode: Encoder, is_noisy: bool
) -> Model:
    """Adds the formulas to a `belief` in the measured outputs and in any success."""
    problem = results.problem
    Y = results.Y
    formulas = None
    if problem.has_formulas:
        formulas = FormulaModel(problem, belief, results.X, Y)
        belief = formulas.as_belief()
        encode = formulas.encode
        Y = formulas.of_results(results.X, Y)
    outcomes = problem.outcomes
    if len(results.failed):
        outcomes = problem.outcomes_with(Quantity(limits=(0.0, math.inf)))
        Y = torch.cat([Y, Y.new_ones(len(Y), 1)], dim=1)
    # There is no truncated criterion for a front that is in doubt.
    is_noisy &= not problem.definition.is_truncated
    unit_X = problem.space.to_unit(results.X)
    return Model(problem, belief, encode, outcomes, unit_X, Y, is_noisy, formulas)
