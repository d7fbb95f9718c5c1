"""The criteria on a model whose outputs stop at a floor or a ceiling."""

import math
from functools import cache

import moocore
import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d import EHVI, TEHVI, LogEHVI, LogNEHVI, PoI, fit_gp, qLogPolarEHVI
from botorch_ehvi3d.geometry.boxes import decompose_all
from botorch_ehvi3d.geometry.directions import uniform_directions
from tests import oracle
from tests.helpers import (
    BOUNDS,
    bumps,
    log_integral,
    make_factors,
    make_link,
    rand,
    tensor,
    value_and_gradient,
)

REF, LIMIT = [-0.6, -0.6], {2: (None, 0.0)}


@cache
def clamped():
    torch.manual_seed(3)
    X = rand(16, 3)
    Y = bumps(X).clamp(tensor([-0.3, -2, 0]), tensor([0.4, 2, 2]))
    model = fit_gp(X, Y, BOUNDS, maximize=[True, True, False])
    assert [hasattr(x.outcome_transform, "log") for x in model.models] == [1, 0, 1]
    return model, X, Y


def sampled(batch, count=20_000):
    """Each draw's gain in hypervolume, from the model's own posterior."""
    model, _, Y = clamped()
    draws = model.posterior(batch).rsample(torch.Size([count])).detach()
    volume, front = moocore.Hypervolume(ref=REF, maximise=True), Y[Y[:, 2] <= 0, :2]
    points = draws[..., :2].masked_fill(draws[..., 2:] > 0, -1)
    fronts = torch.cat([front.expand(count, -1, -1), points], 1).numpy()
    return tensor([volume(one) for one in fronts]) - volume(front.numpy())


def promising(count):
    model, _, Y = clamped()
    X = rand(200, 1, 3)
    return X[
        EHVI(model, REF, Y=Y, constraints=LIMIT)(X).topk(60).indices[:: 60 // count]
    ]


@pytest.mark.parametrize("mean", [-40, -1.2, 0.3, 2.5])
@pytest.mark.parametrize("ends", [(0.5, math.inf), (-math.inf, 1.5), (0.5, 1.5)])
def test_the_value_is_that_of_the_oracle(mean, ends, form):
    Y, (floor, ceiling) = [[0.5, 2.0], [1.0, 1.0]], ends
    link = make_link(2, floor=[floor, -math.inf], ceiling=[ceiling, math.inf])

    def first(t):
        inside = min(max(t, floor), ceiling)
        rest = oracle.excess(mean, 0.7, oracle.mp.mpf(inside))
        return (
            rest - oracle.excess(mean, 0.7, oracle.mp.mpf(ceiling)) + max(floor - t, 0)
        )

    stripes = [(0, 0.5, 2.0), (0.5, 1.0, 1.0), (1.0, math.inf, 0.0)]
    truth = sum(
        (first(a) - first(b)) * oracle.excess(1.1, 0.4, oracle.mp.mpf(height))
        for a, b, height in stripes
    )
    boxes = decompose_all([tensor(Y).numpy()], tensor([0, 0]).numpy(), 100)
    factors, std = make_factors(link), tensor([[[0.7, 0.4]]])

    def log_value(mean):
        return log_integral(factors, mean, std, boxes)

    means = tensor([[[mean, 1.1]]]).requires_grad_()
    assert log_value(means).item() == pytest.approx(
        float(oracle.mp.log(truth)), rel=1e-9
    )
    assert torch.autograd.gradcheck(log_value, means)


def test_the_criteria_match_draws_from_the_model():
    model, _, Y = clamped()
    options = {"Y": Y, "constraints": LIMIT}
    wide = [[-0.3, -50], [0.4, 50]]
    # With this many directions, any error that is left is the integrand's.
    directions = uniform_directions(2, 8192, seed=0)
    polar = qLogPolarEHVI(model, REF, directions=directions, **options)
    for x in promising(3):
        gains = sampled(x)
        error = 4 * float(gains.std()) / len(gains) ** 0.5
        value = EHVI(model, REF, **options)(x)
        assert value.item() == pytest.approx(gains.mean().item(), abs=error)
        chance = (gains > 1e-12).double().mean().item()
        assert PoI(model, REF, **options)(x).item() == pytest.approx(chance, abs=0.015)
        assert_close(TEHVI(model, REF, objective_bounds=wide, **options)(x), value)
        assert_close(polar(x).exp(), value, rtol=0.003, atol=0)


def test_batches_pending_points_and_noisy_fronts():
    model, X, Y = clamped()
    batch, options = promising(2)[:, 0], {"constraints": LIMIT, "num_samples": 512}
    both, first = sampled(batch).mean().item(), sampled(batch[:1]).mean().item()
    assert EHVI(model, REF, Y=Y, **options)(batch).item() == pytest.approx(
        both, rel=0.05
    )
    gain = EHVI(model, REF, Y=Y, X_pending=batch[:1], **options)(batch[1:])
    assert gain.item() == pytest.approx(both - first, abs=0.05 * both)
    assert LogNEHVI(model, REF, X, **options)(batch[:1]).exp().item() == pytest.approx(
        first, rel=0.1
    )
    for kind in LogEHVI, qLogPolarEHVI:
        results = value_and_gradient(
            kind(model, REF, Y=Y, constraints=LIMIT), rand(6, 2, 3)
        )
        assert all(x.isfinite().all() for x in results)


@pytest.mark.parametrize("sign", [0, 1, -1])
def test_the_moments_match_draws(sign):
    link, mean, std = (
        make_link(1, sign, -2 * sign, -0.5, 1),
        tensor([[0.6 * sign]]),
        0.8,
    )
    draws = link(mean + std * torch.randn(400_000, 1).double())
    moments = link.moments(mean, torch.full_like(mean, std**2))
    assert torch.cat(moments)[:, 0].tolist() == pytest.approx(
        [draws.mean().item(), draws.var().item()], abs=0.003
    )
