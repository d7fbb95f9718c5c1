import math

import pandas as pd
import pytest
import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.multi_objective import (
    ExpectedHypervolumeImprovement,
    MultiObjectiveAnalyticAcquisitionFunction,
)
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
    NondominatedPartitioning,
)
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import botorch_ehvi3d as ours
from botorch_ehvi3d import EHVI, LogEHVI, LogNEHVI, PoI, decompose, functional
from tests.helpers import BOUNDS, bumps, fitted, rand, tensor, value_and_gradient

NAMES = ["EHVI", "LogEHVI", "PoI", "LogPoI", "TEHVI", "LogTEHVI"]
ALL_NAMES = [*NAMES, "LogNEHVI", "qAEHVI", "qLogAEHVI"]
REF = [-1.0] * 3
LIMITS = tensor([[-1, -1, -math.inf], [1, 0.9, 1]])


def build(name, model, X, Y, ref_point=REF, limits=LIMITS, **kwargs):
    kwargs |= {"X_baseline": X} if name == "LogNEHVI" else {"Y": Y}
    if "TEHVI" in name:
        kwargs["objective_bounds"] = limits
    return getattr(ours, name)(model, ref_point, **kwargs)


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(
    "cls", [FastNondominatedPartitioning, NondominatedPartitioning]
)
def test_a_user_of_botorchs_ehvi_changes_only_the_import(m, fast, cls):
    model, _, Y = fitted(m)
    args = model, [-1.0] * m, cls(tensor([-1] * m), Y[:8])
    X = rand(20, 1, 3)
    assert_close(
        value_and_gradient(EHVI(*args, fast_posterior=fast), X),
        value_and_gradient(ExpectedHypervolumeImprovement(*args), X),
        rtol=1e-7,
        atol=1e-10,
    )


@pytest.mark.parametrize("name", NAMES)
def test_each_class_is_its_function_of_the_posterior(name):
    model, X, Y = fitted()
    probes = rand(4, 5, 1, 3)
    posterior = model.posterior(probes)
    function = getattr(functional, name.lower().replace("log", "log_"))
    args = [decompose(Y, REF), LIMITS] if "TEHVI" in name else [decompose(Y, REF)]
    expected = function(posterior.mean, posterior.variance.sqrt(), *args).squeeze(-1)
    assert_close(build(name, model, X, Y)(probes), expected)


def test_poi_needs_no_reference_point():
    model, _, Y = fitted()
    probes = rand(5, 1, 3)
    posterior = model.posterior(probes)
    for sign in (1, -1):
        boxes = decompose(sign * Y)
        expected = functional.poi(
            sign * posterior.mean, posterior.variance.sqrt(), boxes
        )
        assert_close(PoI(model, Y=Y, maximize=sign > 0)(probes), expected.squeeze(-1))


@pytest.mark.parametrize("name", ALL_NAMES)
def test_classes_are_what_botorch_and_ax_look_for(name):
    acqf = build(name, *fitted())
    assert isinstance(acqf, AnalyticAcquisitionFunction)
    assert isinstance(acqf, MultiObjectiveAnalyticAcquisitionFunction)
    assert acqf._log == name.removeprefix("q").startswith("Log")
    assert acqf(rand(1, 3)).shape == (1,)
    assert acqf(rand(0, 1, 3)).shape == (0,)


@pytest.mark.parametrize("name", [name for name in ALL_NAMES if name != "LogNEHVI"])
def test_minimising_and_picking_outputs_match_a_model_of_just_those(name):
    X, probes = rand(12, 3), rand(8, 1, 3)
    Y = bumps(X, 4)
    picked, signs = Y[:, [3, 0, 1]], tensor([1, -1, 1])
    expected = build(name, SingleTaskGP(X, picked), X, picked)(probes)
    flipped = Y * tensor([-1, 1, 1, 1])
    for observed in (flipped, picked * signs):
        acqf = build(
            name,
            SingleTaskGP(X, flipped),
            X,
            observed,
            tensor(REF) * signs,
            (LIMITS * signs).sort(0).values,
            maximize=[True, False, True],
            objective_indices=[3, 0, 1],
        )
        assert_close(acqf(probes), expected)


@pytest.mark.parametrize("name", ["LogEHVI", "LogTEHVI", "LogNEHVI", "qLogAEHVI"])
@pytest.mark.parametrize("num_pending", [0, 1])
def test_derivatives_by_the_input_are_right(name, num_pending):
    acqf = build(name, *fitted(noise=0.1), X_pending=rand(num_pending, 3))
    X = rand(2, 1, 3).requires_grad_()
    assert gradcheck(acqf, X)
    assert gradgradcheck(acqf, X)


@pytest.mark.parametrize("name", ALL_NAMES)
def test_optimize_acqf_beats_a_dense_sample(name):
    acqf = build(name, *fitted())
    x, value = optimize_acqf(acqf, BOUNDS, 1, num_restarts=6, raw_samples=128)
    assert_close(acqf(x)[0], value)
    assert value >= acqf(rand(300, 1, 3)).max() - 1e-6


def test_the_discrete_and_mixed_optimisers_and_fixed_features():
    acqf, choices = build("LogEHVI", *fitted()), rand(40, 3)
    batch, _ = optimize_acqf_discrete(acqf, 2, choices)
    assert torch.equal(batch[0], choices[acqf(choices.unsqueeze(1)).argmax()])
    assert acqf.X_pending is None
    effort = {"q": 1, "num_restarts": 4, "raw_samples": 64}
    levels = [{0: 0.0}, {0: 0.5}]
    fixed = [optimize_acqf(acqf, BOUNDS, fixed_features=f, **effort) for f in levels]
    assert [x[0, 0].item() for x, _ in fixed] == [0.0, 0.5]
    _, value = optimize_acqf_mixed(acqf, BOUNDS, fixed_features_list=levels, **effort)
    assert value.item() == pytest.approx(max(v.item() for _, v in fixed), abs=1e-4)


@pytest.mark.parametrize("name", NAMES[:4])
@pytest.mark.parametrize("maximize", [True, [False, True, False]])
@pytest.mark.parametrize("lift", [0, 1000])
def test_the_one_pass_gradient_is_autograds(name, maximize, lift):
    model, X, Y = fitted()
    signs = 2 * tensor(maximize).expand(3) - 1
    acqf = build(name, model, X, Y + lift * signs, -signs, maximize=maximize)
    probes = torch.cat([rand(20, 3), X[:3]]).unsqueeze(1)

    def weighted(x):
        return acqf(x) * x.sum()

    assert_close(
        value_and_gradient(weighted, probes),
        # Under `torch.func` every step is recorded, and no closed form is used.
        (
            weighted(probes).detach(),
            torch.func.grad(lambda x: weighted(x).sum())(probes),
        ),
    )


def test_chunks_change_nothing():
    acqf, X = build("LogEHVI", *fitted()), rand(3, 400, 1, 3)
    whole = value_and_gradient(acqf, X)
    parts = [value_and_gradient(acqf, part) for part in X]
    assert_close(whole, tuple(map(torch.stack, zip(*parts, strict=True))))


@pytest.mark.parametrize("name", ["LogEHVI", "LogPoI", "LogTEHVI", "qLogAEHVI"])
def test_ordinary_forms_of_y(name):
    model, X, Y = fitted()
    probes = rand(4, 1, 3)

    def values(observed):
        return build(name, model, X, observed, [-1, -1, -1])(probes)

    for same in (Y.tolist(), Y.numpy(), pd.DataFrame(Y.numpy()), Y.repeat(2, 1)):
        assert_close(values(same), values(Y))
    for empty in ([], Y[:0], Y - 5):
        assert values(empty).isfinite().all()
    assert values(Y[0]).isfinite().all()


def test_use_in_inference_mode_leaves_gradients_working():
    model, _, Y = fitted()
    acqf, X = LogEHVI(model, REF, Y=Y), rand(3, 1, 3)
    model.likelihood.noise = 0.05
    with torch.inference_mode():
        expected = acqf(X)
    assert_close(value_and_gradient(acqf, X)[0], expected)


def test_global_random_state_is_left_alone():
    model, X, Y = fitted()
    probes, state = rand(3, 1, 3), torch.get_rng_state()
    for name in ALL_NAMES:
        build(name, model, X, Y, X_pending=X[:2])(probes)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": None}, "exactly one of `Y` and `partitioning`"),
        ({"Y": [[0, 0, math.inf]]}, "`Y` holds"),
        ({"Y": [[0, 0]]}, "`Y` has 2 columns"),
        ({"ref_point": [0, 0]}, "`ref_point` has 2 values"),
        ({"ref_point": None}, "`ref_point` is required"),
        ({"ref_point": [0, 0, -math.inf]}, "`ref_point`"),
        ({"maximize": [True, False]}, "`maximize`"),
        ({"maximize": "min"}, "`maximize`"),
        ({"objective_indices": [0, 0, 1]}, "`objective_indices`"),
        ({"objective_indices": [0, 1, 3]}, "`objective_indices`"),
        ({"X_pending": [[0.5, 0.5]]}, "`X_pending` has 2 columns"),
        ({"num_samples": 0}, "`num_samples`"),
        ({"max_boxes": 2}, "qLogPolarEHVI"),
    ],
)
def test_bad_arguments_are_named(change, message):
    model, _, Y = fitted()
    with pytest.raises(ValueError, match=message):
        LogEHVI(model, **{"ref_point": REF, "Y": Y} | change)


def test_misused_partitionings_and_bounds_are_refused():
    model, X, Y = fitted()
    partitioning = FastNondominatedPartitioning(tensor(REF), Y)
    with pytest.raises(ValueError, match="was built with"):
        EHVI(model, [0, 0, 0], partitioning)
    with pytest.raises(ValueError, match="always maximises"):
        EHVI(model, REF, partitioning, maximize=False)
    with pytest.raises(TypeError, match="Y=train_Y"):
        EHVI(model, REF, Y)
    with pytest.raises(ValueError, match="`objective_bounds` is inverted"):
        build("TEHVI", model, X, Y, limits=LIMITS.flip(0))
    with pytest.raises(ValueError, match="nothing better than `ref_point`"):
        build("TEHVI", model, X, Y, limits=LIMITS - 5)


def test_bad_candidates_are_refused():
    model, X, Y = fitted()
    for acqf in (EHVI(model, REF, Y=Y), LogNEHVI(model, REF, X)):
        with pytest.raises(ValueError, match="`X` has 4 columns"):
            acqf(rand(2, 1, 4))
        assert acqf(torch.full((1, 1, 3), math.nan, dtype=X.dtype)).isnan()
