"""The Monte Carlo classes and the maximiser, within BoTorch's own machinery."""

import pytest
import torch
from botorch import optim
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    PriorGuidedAcquisitionFunction,
)
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.exceptions import BotorchWarning
from botorch.exceptions.errors import OptimizationGradientError
from botorch.optim.optimize import optimize_acqf_list
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from botorch.utils.datasets import SupervisedDataset
from torch.testing import assert_close

from botorch_ehvi3d import (
    LogEHVI,
    SlicePartitioning,
    fit_gp,
    gen_candidates_trust_region,
    qLogEHVI,
    qLogNEHVI,
)
from tests.criteria.test_monte_carlo import FIRST_TWO, REF, composite, generic, plain
from tests.helpers import BOUNDS, rand, tensor

pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")

SHORT = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 5}}
LEVELS = tensor([0.0, 0.5, 1.0])
SEARCHES = {
    "joint": lambda f: optim.optimize_acqf(f, BOUNDS, 2, **SHORT),
    "ours": lambda f: optim.optimize_acqf(
        f,
        BOUNDS,
        2,
        sequential=True,
        gen_candidates=gen_candidates_trust_region,
        **SHORT,
    ),
    "around the best": lambda f: optim.optimize_acqf(
        f, BOUNDS, 2, 2, 16, {"maxiter": 5, "sample_around_best": True}
    ),
    "cyclic": lambda f: optim.optimize_acqf_cyclic(
        f, BOUNDS, 2, cyclic_options={"maxiter": 2}, **SHORT
    ),
    "list": lambda f: optimize_acqf_list([f, f], BOUNDS, **SHORT),
    "mixed": lambda f: optim.optimize_acqf_mixed(
        f, BOUNDS, 2, fixed_features_list=[{0: 0.0}, {0: 1.0}], **SHORT
    ),
    "discrete": lambda f: optim.optimize_acqf_discrete(f, 2, rand(20, 3)),
    "local": lambda f: optim.optimize_acqf_discrete_local_search(
        f, [LEVELS] * 3, 2, 2, 8
    ),
    "alternating": lambda f: optimize_acqf_mixed_alternating(
        f,
        BOUNDS,
        {0: LEVELS.tolist()},
        options={"maxiter_alternating": 2, "maxiter_continuous": 2},
        q=2,
        raw_samples=16,
        num_restarts=2,
    ),
}


@pytest.fixture(params=["exact", "sampled", "known front"])
def acqf(request):
    model, X, Y = plain()
    options = {
        "objective": FIRST_TWO if request.param == "exact" else generic(composite),
        "constraints": [lambda Z: -0.5 - Z[..., 2]],
    }
    if request.param == "known front":
        return qLogEHVI(model, REF, SlicePartitioning(REF, Y[:3, :2]), **options)
    return qLogNEHVI(model, REF, X, prune_baseline=True, **options)


@pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
def test_every_optimiser_finds_two_good_points(acqf, search):
    batch = search(acqf)[0]
    acqf.set_X_pending(None)
    assert batch.shape == (2, 3)
    assert acqf(batch) > acqf(rand(32, 2, 3)).quantile(0.25)


def test_the_wrappers_pass_pending_points_on(acqf):
    x, pending = rand(4, 1, 3), rand(1, 3)
    x[..., 2] = pending[:, 2] = 0.5
    acqf.set_X_pending(pending)
    expected = acqf(x)
    acqf.set_X_pending(None)
    fixed = FixedFeatureAcquisitionFunction(acqf, 3, [2], [0.5])
    fixed.set_X_pending(pending[:, :2])
    assert_close(fixed(x[..., :2]), expected)
    acqf.set_X_pending(None)
    penalized = PenalizedAcquisitionFunction(acqf, L2Penalty(pending[0]), 0.0)
    penalized.set_X_pending(pending)
    assert_close(penalized(x), expected)


@pytest.mark.parametrize("kind", [qLogEHVI, qLogNEHVI])
def test_the_input_constructors_serve_them(kind):
    model, X, Y = plain()
    data = SupervisedDataset(X, Y, feature_names=[*"abc"], outcome_names=[*"uvw"])
    inputs = get_acqf_input_constructor(kind)(
        model=model, training_data=data, objective_thresholds=-torch.ones(3).double()
    )
    assert kind(**inputs).is_exact


def maximise(acqf, starts, **options):
    return gen_candidates_trust_region(starts, acqf, *BOUNDS, **options)


def test_each_point_of_each_start_may_have_its_own_fixed_value(acqf):
    values = rand(3, 2)
    ends, _ = maximise(acqf, rand(3, 2, 3), fixed_features={1: values})
    assert_close(ends[..., 1], values)


def test_a_wrapper_gets_the_starts_of_the_criterion_inside():
    _, X, Y = plain()
    inner, starts = LogEHVI(fit_gp(X, Y, BOUNDS), [-1] * 3, Y=Y), rand(3, 1, 3)

    class Flat(torch.nn.Module):
        def forward(self, X):
            return 0 * X.sum(-1)

    wrapped = PriorGuidedAcquisitionFunction(inner, Flat(), log=True)
    assert maximise(wrapped, starts)[1].max() > maximise(inner, starts)[1].max() - 0.02


def test_the_maximiser_heeds_hooks(acqf):
    acqf.register_forward_hook(lambda _, X, value: value - 1e4 * X[0][..., 0, 0])
    ends, values = maximise(acqf, rand(3, 1, 3))
    assert ends[values.argmax(), 0, 0] < 1e-3


@pytest.mark.parametrize("method", ["forward", "__call__"])
def test_the_maximiser_heeds_an_override(method):
    def penalised(self, X):
        return getattr(LogEHVI, method)(self, X) - 1e4 * X[..., 0, 0]

    model, _, Y = plain()
    acqf = type("Penalised", (LogEHVI,), {method: penalised})(model, [-1] * 3, Y=Y)
    ends, values = maximise(acqf, rand(3, 1, 3))
    assert ends[values.argmax(), 0, 0] < 1e-3


def test_no_result_is_worse_than_its_start_in_a_vast_box(acqf):
    starts = rand(4, 1, 3)
    values = gen_candidates_trust_region(starts, acqf, -1e15, 1e15)[1]
    assert (values >= acqf(starts)).all()


def test_nan_is_never_returned_in_silence():
    starts = tensor([0.1, 0.9]).view(2, 1, 1).expand(2, 1, 3)
    with pytest.warns(BotorchWarning, match="NaN"):
        values = maximise(lambda X: (X[..., 0, 0] - 0.5).sqrt(), starts)[1]
    assert values.tolist() == pytest.approx([0.5**0.5] * 2)
    with pytest.raises(OptimizationGradientError, match="NaN"), pytest.warns():
        maximise(lambda X: (X[..., 0, 0] - 2).sqrt(), starts)
