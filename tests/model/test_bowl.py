"""The prior mean expects worse values on the faces, unless the data say otherwise."""

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d import LogEHVI, Optimizer, fit_gp
from tests.helpers import rand, value_and_gradient

D = 9
BOX = torch.tensor([[-2.0] * D, [6.0] * D], dtype=torch.float64)


def corners(count):
    return BOX[0].lerp(BOX[1], rand(count, D).round())


def bowls(X):
    distance = ((X[:, 1:] - 2) / 4).square().sum(1)
    return -torch.stack([X[:, 0], -X[:, 0]], 1) / 4 - distance.unsqueeze(1)


@pytest.mark.parametrize("sign", [1, -1])
def test_few_points_are_enough_to_expect_little_of_the_corners(sign):
    X, probes = BOX[0].lerp(BOX[1], rand(20, D)), corners(50)
    model = fit_gp(X, sign * bowls(X), BOX, maximize=sign > 0)
    optimizer = Optimizer(BOX, 2, maximize=sign > 0)
    optimizer.tell(X, sign * bowls(X))
    gap = (bowls(X).mean() - bowls(probes).mean()).item()
    for mean in model.posterior(probes).mean, optimizer.predict(probes)[0]:
        assert (sign * mean - bowls(probes)).abs().mean() < 0.5 * gap


def test_a_plane_gets_no_bowl():
    X, probes = BOX[0].lerp(BOX[1], rand(20, D)), corners(50)
    mean = fit_gp(X, X.sum(1), BOX).posterior(probes).mean[:, 0]
    assert_close(mean, probes.sum(1), rtol=0, atol=0.1)


def test_without_bounds_no_face_is_known_and_far_points_are_not_written_off():
    X = BOX[0].lerp(BOX[1], rand(20, D))
    Y = bowls(X).sum(1)
    far = fit_gp(X, Y).posterior(5 * corners(50))
    assert (far.mean + 3 * far.variance.sqrt() > Y.mean()).all()


def test_in_two_inputs_the_bowl_stays_shallow_whatever_the_data():
    X = rand(24, 2)
    Y = -(X - 0.5).square().sum(1, keepdim=True) + 0.1 * rand(1, 24).T
    model = fit_gp(X, Y, [[0, 0], [1, 1]], noisy=True).models[0]
    # From the centre to a corner, the prior mean falls by under a deviation.
    assert 0 < -model.mean_module.curvatures.sum() / 4 < 1


def test_the_fast_posterior_has_the_bowl_too(form):
    X = BOX[0].lerp(BOX[1], rand(20, D))
    model, x = fit_gp(X, bowls(X), BOX), X[:6].view(3, 2, D) / 2
    fast, general = (
        LogEHVI(model, [-9, -9], Y=bowls(X), fast_posterior=flag)
        for flag in (True, False)
    )
    assert fast.uses_fast_posterior
    assert all(member.mean_module.curvatures.all() for member in model.models)
    assert_close(
        value_and_gradient(fast, x),
        value_and_gradient(general, x),
        rtol=1e-5,
        atol=1e-6,
    )
