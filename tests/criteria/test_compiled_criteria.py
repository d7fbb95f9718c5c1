"""Whole criteria on real models: the compiled forms against plain torch."""

import pickle

import pytest
import torch
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI, LogNEHVI, LogPoI, LogTEHVI, qLogPolarEHVI
from botorch_ehvi3d.compiling.kernels import SWITCH
from tests.criteria.test_contract import MODELS, build
from tests.criteria.test_targets import LIMIT, problem
from tests.helpers import fitted, rand, value_and_gradient


def assert_forms_agree(make, X, monkeypatch):
    results = []
    for switch in "10":
        monkeypatch.setenv(SWITCH, switch)
        results.append(value_and_gradient(make(), X))
    (values, slopes), (true_values, true_slopes) = results
    assert_close(values, true_values, rtol=1e-5, atol=1e-6)
    errors = (slopes - true_slopes).flatten(1).norm(dim=1)
    assert (errors <= 1e-4 * true_slopes.flatten(1).norm(dim=1) + 1e-6).all()


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("name", ["LogEHVI", "LogNEHVI", "qLogPolarEHVI"])
def test_on_every_kind_of_model(name, kind, monkeypatch):
    X, pending = rand(11, 2, 3), rand(2, 3)
    assert_forms_agree(lambda: build(name, kind, X_pending=pending), X, monkeypatch)


@pytest.mark.parametrize("q", [1, 3, 9])
@pytest.mark.parametrize("kind", ["plain", "warped", "clamped"])
@pytest.mark.parametrize("criterion", [LogEHVI, LogPoI, LogTEHVI, qLogPolarEHVI])
def test_with_warps_ends_targets_and_limits(criterion, kind, q, monkeypatch):
    model, _, Y, options = problem(kind)
    if criterion is LogTEHVI:
        options = {"constraints": LIMIT, "objective_bounds": [[-0.5, -1], [9, 0.9]]}

    def make():
        return criterion(model, [0.5, -0.8], Y=Y, **options)

    assert_forms_agree(make, rand(3, q, 3), monkeypatch)


@pytest.mark.parametrize("q", [1, 2])
def test_every_way_of_differentiating_gives_the_same_slopes(q):
    model, X, _ = fitted(noise=0.1)
    acqf, points = LogNEHVI(model, [-1] * 3, X, num_samples=8), rand(2, q, 3)
    _, slopes = value_and_gradient(acqf, points)
    assert_close(jacobian(acqf, points, vectorize=True).sum(0), slopes)
    assert_close(torch.func.grad(lambda x: acqf(x).sum())(points), slopes)
    with forward_ad.dual_level():
        values = acqf(forward_ad.make_dual(points, torch.ones_like(points)))
        assert_close(forward_ad.unpack_dual(values).tangent, slopes.sum((1, 2)))
    assert_close(
        value_and_gradient(pickle.loads(pickle.dumps(acqf)), points)[1], slopes
    )


def test_a_criterion_that_was_built_in_inference_mode_has_slopes(form):
    (model, _, Y), X = fitted(2), rand(3, 2, 3)
    options = {"Y": Y, "maximize": False, "objective_bounds": [[-1, -1], [1, 1]]}
    truth = value_and_gradient(LogTEHVI(model, [1, 1], **options), X)
    with torch.inference_mode():
        acqf = LogTEHVI(model, [1, 1], **options)
        acqf(X)
    assert_close(value_and_gradient(acqf, X), truth)
