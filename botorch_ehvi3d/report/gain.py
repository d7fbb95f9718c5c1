"""What the best next point is expected to add to the hypervolume."""

import math
from dataclasses import replace

from torch import Generator, Tensor

from botorch_ehvi3d.geometry.volume import hypervolume
from botorch_ehvi3d.model.context import in_context
from botorch_ehvi3d.model.fitted import Model
from botorch_ehvi3d.problem.space import SMALL_SPACE
from botorch_ehvi3d.propose.batch import has_flat_output
from botorch_ehvi3d.propose.options import ExhaustedError, Options
from botorch_ehvi3d.propose.search import Search
from botorch_ehvi3d.report.calibration import widening
from botorch_ehvi3d.trials.history import History


def volume_to_beat(history: History, model: Model, ref_point: Tensor) -> float:
    """That of the tried settings, as the model sees them in today's context."""
    return hypervolume(
        in_context(model, history.context).feasible_objectives,
        ref_point,
        quick=True,
    )


def best_gain(history: History, model: Model, ref_point: Tensor) -> float:
    """With the deviations that `predict` gives, and as if no point were pending."""
    problem = history.problem
    space = problem.space.fixing(history.view)
    tried = history.trials.inputs(history.trials.ended)
    options = Options(
        q=1,
        batch=tried[:0],
        space=space,
        pool=space.all_points(SMALL_SPACE),
        tried=tried,
        running=tried[:0],
        may_repeat=problem.definition.noisy is True,
        totals=None,
        generator=Generator().manual_seed(0),
    )
    model = model.with_wider_deviations(widening(history, model).tolist())
    model = replace(model, problem=problem.with_ref_point(ref_point))
    try:
        search = Search(in_context(model, history.context), options, history.settings)
    except ExhaustedError:
        return 0.0
    return math.inf if has_flat_output(model) else search.best_value()
