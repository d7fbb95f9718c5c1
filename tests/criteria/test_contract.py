"""What BoTorch's optimisers, initialisers, wrappers and models expect of a class."""

import copy
import itertools
import pickle
from functools import cache, partial

import pytest
import torch
from botorch import models, optim
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Log
from botorch.models.transforms.input import AppendFeatures, InputPerturbation, Warp
from botorch.optim.initializers import is_nonnegative, sample_points_around_best
from botorch.optim.optimize import optimize_acqf_list
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
)
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, LogEHVI, LogNEHVI, fit_gp
from tests.criteria import test_exact
from tests.helpers import BOUNDS, bumps, fitted, rand, tensor, value_and_gradient
from tests.posterior.test_other_models import fully_bayesian, multi_task

pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")

NAMES = [*test_exact.ALL_NAMES, "qLogPolarEHVI"]
REF = [1.0, 1.0]


def outputs(X):
    return bumps(X, 2) + 2


def known(count):
    return models.GenericDeterministicModel(lambda x: outputs(x)[..., -count:], count)


MODELS = {
    "default": models.SingleTaskGP,
    "fit_gp": fit_gp,
    "log": partial(models.SingleTaskGP, outcome_transform=Log()),
    "input warp": lambda X, Y: models.SingleTaskGP(
        X, Y, input_transform=Warp(3, [0, 1])
    ),
    "mixed": partial(models.MixedSingleTaskGP, cat_dims=[2]),
    "multi-task": multi_task,
    "kronecker": models.KroneckerMultiTaskGP,
    "ensemble": lambda X, Y: models.ModelListGP(
        *(fully_bayesian(X, y) for y in Y.split(1, 1))
    ),
    "known cost": lambda X, Y: models.ModelList(
        models.SingleTaskGP(X, Y[:, :1]), known(1)
    ),
    "all known": lambda X, Y: known(2),
}
EFFORT = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 3}}
LEVELS = [0.0, 0.5, 1.0]
OPTIMISERS = {
    "joint": lambda a: optim.optimize_acqf(a, BOUNDS, 2, **EFFORT),
    "sequential": lambda a: optim.optimize_acqf(
        a, BOUNDS, 2, sequential=True, **EFFORT
    ),
    "around the best": lambda a: optim.optimize_acqf(
        a, BOUNDS, 2, 2, 16, {"maxiter": 3, "sample_around_best": True}
    ),
    "cyclic": lambda a: optim.optimize_acqf_cyclic(
        a, BOUNDS, 2, cyclic_options={"maxiter": 2}, **EFFORT
    ),
    "list": lambda a: optimize_acqf_list([a, a], BOUNDS, **EFFORT),
    "mixed": lambda a: optim.optimize_acqf_mixed(
        a, BOUNDS, 2, fixed_features_list=[{2: 0.0}, {2: 0.5}], **EFFORT
    ),
    "alternating": lambda a: optim.optimize_acqf_mixed_alternating(
        a,
        BOUNDS,
        {2: LEVELS},
        q=2,
        raw_samples=16,
        num_restarts=2,
        options={"maxiter_alternating": 1, "maxiter_continuous": 2},
    ),
    "discrete": lambda a: optim.optimize_acqf_discrete(a, 2, rand(16, 3)),
    "local search": lambda a: optim.optimize_acqf_discrete_local_search(
        a, [tensor(LEVELS)] * 3, 2, num_restarts=2, raw_samples=16
    ),
}


@cache
def model_and_data(kind):
    with torch.random.fork_rng():
        torch.manual_seed(2)
        X = rand(8, 3)
        return MODELS[kind](X, outputs(X)).eval(), X, outputs(X)


def build(name, kind="default", ref_point=REF, **options):
    model, X, Y = copy.deepcopy(model_and_data(kind))
    limits = tensor([[0, 0], [3.5, 3.5]])
    return test_exact.build(name, model, X, Y, ref_point, limits, **options)


def is_offered(name, kind):
    return not (name.endswith("TEHVI") and kind in ("multi-task", "kronecker"))


def table():
    """Every class with every optimiser, and every model with every optimiser."""
    yield from itertools.product(NAMES, OPTIMISERS, ["default"])
    for i, kind in enumerate(list(MODELS)[1:]):
        for j, optimiser in enumerate(OPTIMISERS):
            name = NAMES[(i + j) % len(NAMES)]
            yield name if is_offered(name, kind) else "LogEHVI", optimiser, kind


@pytest.mark.filterwarnings(
    "ignore:Unable to find non-zero",
    "ignore:Failed to extract",
    "ignore:If using a 2-dim",
)
@pytest.mark.parametrize(("name", "optimiser", "kind"), list(table()))
def test_an_optimiser_returns_a_batch_and_leaves_nothing_pending(name, optimiser, kind):
    acqf = build(name, kind)
    batch, value = OPTIMISERS[optimiser](acqf)
    assert batch.shape == (2, 3)
    assert value.isfinite().all()
    if optimiser in ("joint", "mixed", "alternating"):
        assert_close(value.view(1), acqf(batch))
    # BoTorch's list optimiser alone leaves its earlier point pending.
    left = batch[:1] if optimiser == "list" else None
    assert_close(acqf.X_pending, left)
    # The scorer must have let go of the other points too.
    probes = (batch + 0.05 * rand(2, 3)).unsqueeze(1)
    assert_close(
        acqf(probes), build(name, kind, X_pending=left)(probes), atol=0, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "kind"), [x for x in itertools.product(NAMES, MODELS) if is_offered(*x)]
)
def test_batches_are_scored_apart_and_have_true_gradients(name, kind):
    acqf = build(name, kind)
    for q in (1, 2):
        X, step = 0.1 + 0.8 * rand(3, q, 3), 1e-6 * (rand(3, q, 3) - 0.5)
        step[..., 2] = 0  # It is a category to the mixed model.
        values, gradient = value_and_gradient(acqf, X)
        assert values.isfinite().all()
        assert_close(values[1:2], acqf(X[1:2]), rtol=1e-6, atol=1e-9)
        change = (acqf(X + step) - acqf(X - step)).detach() / 2
        slack = 1e-10 + 1e-14 * float(values.abs().max())
        assert_close((gradient * step).sum((1, 2)), change, rtol=0.02, atol=slack)


@pytest.mark.parametrize(
    "name", [name for name in NAMES if name[:3] == "Log" or "Polar" in name]
)
@pytest.mark.parametrize("kind", ["known cost", "all known"])
def test_the_search_leaves_where_a_known_output_rules_out_any_gain(name, kind):
    acqf, start = build(name, kind, [1.0, 2.9]), tensor([[[0.3, 0.8, 0.7]]])
    assert acqf(start).exp() == 0
    options = {"batch_initial_conditions": start, "options": {"maxiter": 100}}
    x, _ = optim.optimize_acqf(acqf, BOUNDS, 1, 1, **options)
    assert outputs(x)[0, 1] > 2.89


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "transform",
    [InputPerturbation(0.1 * rand(4, 3)), AppendFeatures(rand(4, 1))],
    ids=["perturbed", "appended"],
)
def test_several_rows_per_point_are_refused(name, transform):
    transform = copy.deepcopy(transform)
    X = rand(8, 4 if isinstance(transform, AppendFeatures) else 3)
    model = models.SingleTaskGP(X, outputs(X[:, :3]), input_transform=transform)
    with pytest.raises(UnsupportedError, match="one row of outputs per point"):
        test_exact.build(
            name, model, X[:, :3], outputs(X[:, :3]), REF, [[0, 0], [4, 4]]
        )(rand(2, 1, 3))


@pytest.mark.parametrize("kind", ["multi-task", "kronecker", "mixed", "known cost"])
def test_points_of_the_wrong_width_are_refused_by_name(kind):
    model, X, _ = model_and_data(kind)
    wide = torch.cat([X, X.new_zeros(8, 1)], 1)
    with pytest.raises(ValueError, match="`X_baseline` has 4 columns"):
        LogNEHVI(model, REF, wide)
    with pytest.raises(ValueError, match="`X_pending` has 4 columns"):
        LogNEHVI(model, REF, X, X_pending=wide)
    with pytest.raises(ValueError, match="`X` has 4 columns"):
        LogNEHVI(model, REF, X)(wide[:, None])


@pytest.mark.parametrize("name", NAMES)
def test_the_initialiser_knows_which_values_are_never_negative(name):
    assert is_nonnegative(build(name)) == ("Log" not in name)


@pytest.mark.parametrize("name", ["LogEHVI", "LogNEHVI", "qLogPolarEHVI"])
def test_the_best_points_are_those_of_the_users_own_signs_and_constraints(name):
    X = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]
    Y = torch.cat([X, -X, X], 1)
    options = {"maximize": [False, True], "constraints": {2: (0.25, None)}}
    model = fit_gp(X, Y, Y_var=1e-8)
    acqf = test_exact.build(name, model, X, Y, [2, -2], **options)
    near = sample_points_around_best(acqf, 20, 1e-3, BOUNDS[:, :1])
    assert_close(near, torch.full_like(near, 0.3), rtol=0, atol=0.01)


@pytest.mark.parametrize("name", NAMES)
def test_wrappers_give_the_wrapped_value(name):
    acqf, X = build(name), rand(4, 2, 3)
    X[..., 2] = 0.5
    fixed = FixedFeatureAcquisitionFunction(acqf, 3, [2], [0.5])
    assert_close(fixed(X[..., :2]), acqf(X))
    penalty = L2Penalty(X.new_zeros(3))
    penalized = PenalizedAcquisitionFunction(acqf, penalty, 0.1)
    batch, value = optim.optimize_acqf(penalized, BOUNDS, 2, **EFFORT)
    assert_close(value.view(1), acqf(batch) - 0.1 * penalty(batch[None]))
    fixed.set_X_pending(X[0, :, :2])
    assert_close(acqf.X_pending, X[0])


@pytest.mark.parametrize("name", NAMES)
def test_copies_and_loaded_states_give_the_same_values(name):
    saved, probes = build(name, "fit_gp"), rand(4, 2, 3)
    model, X, Y = copy.deepcopy(model_and_data("fit_gp"))
    loaded = test_exact.build(
        name, model, X[:3], Y[:3], [0.5, 0.5], [[0, 0], [3.5, 3.5]]
    )
    assert not torch.allclose(loaded(probes), saved(probes))
    loaded.load_state_dict(saved.state_dict())
    for twin in loaded, copy.deepcopy(saved), pickle.loads(pickle.dumps(saved)):
        assert_close(twin(probes), saved(probes))


def test_a_state_without_a_front_still_loads():
    acqf, probes = build("EHVI"), rand(4, 1, 3)
    state = {k: v for k, v in acqf.state_dict().items() if not k.startswith("_")}
    acqf.load_state_dict(state | {"ref_point": tensor([0, 0])})
    assert_close(acqf(probes), build("EHVI", ref_point=[0, 0])(probes))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("q", [1, 2])
def test_torch_func_gives_autograds_gradient(name, q):
    acqf, X = build(name, "fit_gp"), rand(3, q, 3)
    gradient = torch.func.grad(lambda x: acqf(x).sum())(X)
    assert_close(gradient, value_and_gradient(acqf, X)[1])


@pytest.mark.parametrize("cls", [EHVI, LogEHVI])
def test_ehvi_has_the_attributes_of_botorchs(cls):
    model, _, Y = fitted(2)
    args = model, [-1.0, -1.0], FastNondominatedPartitioning(tensor([-1, -1]), Y)
    ours, theirs = cls(*args), ExpectedHypervolumeImprovement(*args)
    assert_close(ours.partitioning.pareto_Y, theirs.partitioning.pareto_Y)
    ours_volume, their_volume = (
        (a.cell_upper_bounds.clamp_max(2) - a.cell_lower_bounds).prod(1).sum()
        for a in (ours, theirs)
    )
    assert_close(ours_volume, their_volume)
