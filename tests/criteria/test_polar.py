import math

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from botorch.test_functions.multi_objective import DTLZ2
from torch.autograd import gradcheck
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI, qAEHVI, qLogAEHVI, qLogPolarEHVI, select_batch
from botorch_ehvi3d.geometry.directions import uniform_directions
from tests.helpers import bumps, fit, fitted, rand, value_and_gradient

REF = [-1.0] * 3


@pytest.mark.parametrize("warped", [False, True])
@pytest.mark.parametrize("maximize", [True, [False, True]])
def test_it_converges_to_log_ehvi_in_any_units(warped, maximize):
    X, probes = rand(14, 3), rand(40, 1, 3)
    Y = bumps(X).exp() * torch.tensor([1e3, 1e-2, 1])
    model = fit(SingleTaskGP(X, Y, **({"outcome_transform": Log()} if warped else {})))
    args = model, [300 if maximize is True else 3000, 0.003]
    options = {"Y": Y, "maximize": maximize, "constraints": {2: (0.5, None)}}
    truth = LogEHVI(*args, **options)(probes)
    errors = []
    for count in (8, 64, 2048):
        directions = uniform_directions(2, count, seed=0)
        values = qLogPolarEHVI(*args, directions=directions, **options)(probes)
        errors.append((values - truth)[truth > truth.max() - 7].abs().max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.01


@pytest.mark.parametrize("m", [1, 2, 3, 4, 5])
def test_by_default_it_is_within_a_tenth(m):
    X, probes = rand(30, 6), rand(60, 1, 6)
    Y = -DTLZ2(6, max(m, 2))(X)[:, :m]
    model = fit(SingleTaskGP(X, Y))
    truth = LogEHVI(model, [-1.1] * m, Y=Y)(probes)
    is_large = truth > truth.max() + math.log(0.1)
    values = qLogPolarEHVI(model, [-1.1] * m, Y=Y)(probes[is_large])
    assert_close(values.exp(), truth[is_large].exp(), rtol=0.1, atol=0)


def test_far_behind_the_front_it_follows_log_ehvi():
    model, _, Y = fitted()
    probes = rand(10, 1, 3)
    truth = value_and_gradient(LogEHVI(model, REF, Y=Y + 20), probes)
    ours = value_and_gradient(qLogPolarEHVI(model, REF, Y=Y + 20), probes)
    assert truth[0].max() < -1000
    assert_close(ours[0], truth[0], rtol=0.05, atol=0)
    assert torch.cosine_similarity(ours[1], truth[1], -1).median() > 0.95


def test_the_gradient_is_that_of_the_value():
    model, _, Y = fitted()
    acqf = qLogPolarEHVI(model, REF, Y=Y, X_pending=rand(1, 3), directions=rand(9, 3))
    assert gradcheck(acqf, rand(2, 2, 3).requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("cls", [qAEHVI, qLogAEHVI, qLogPolarEHVI])
def test_the_incremental_value_is_the_gain_over_the_pending_points(cls):
    model, _, Y = fitted()
    pending, probes = 0.3 + 0.4 * rand(2, 3), rand(20, 2, 3)

    def value(X, **options):
        values = cls(model, REF, Y=Y, **options)(X).detach()
        return values if cls is qAEHVI else values.exp()

    whole = value(probes, X_pending=pending, incremental=False)
    gain = value(probes, X_pending=pending, incremental=True)
    # The log classes smooth their maximum.
    slack = (1e-12 if cls is qAEHVI else 3e-3) * float(whole.max())
    assert_close(gain, whole - value(pending), rtol=0, atol=slack)
    assert value(pending, X_pending=pending, incremental=True) <= slack


def test_a_point_that_loses_every_direction_keeps_a_gradient():
    model, _, Y = fitted()
    probes = rand(100, 1, 3)
    values = qLogPolarEHVI(model, REF, Y=Y)(probes)
    acqf = qLogPolarEHVI(model, REF, Y=Y, X_pending=probes[:, 0])
    value, gradient = value_and_gradient(acqf, probes[values.argmin()])
    assert value.isfinite().all()
    assert gradient.norm() > 0.1


@pytest.mark.parametrize("cls", [qLogAEHVI, qLogPolarEHVI])
def test_select_batch_avoids_the_given_rows(cls):
    model, _, Y = fitted()
    acqf, pool = cls(model, REF, Y=Y), rand(12, 3)
    first = select_batch(acqf, pool, 4)
    rest = select_batch(acqf, pool, 8, X_avoid=pool[first])
    assert sorted([*first.tolist(), *rest.tolist()]) == list(range(12))
    with pytest.raises(ValueError, match="only 8 distinct rows"):
        select_batch(acqf, pool, 9, X_avoid=pool[first])
    with pytest.raises(ValueError, match="`X_avoid`"):
        select_batch(acqf, pool, 1, X_avoid=rand(2, 4))
