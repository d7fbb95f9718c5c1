"""EHVI(mean, std) - EHVI(mean, 0), beside that difference in 200 digits."""

import pytest
import torch

from botorch_ehvi3d.integrals.information import InformationSum
from tests import oracle
from tests.helpers import rand, sphere, tied
from tests.oracle import mp


def log_difference(mean, std, Y):
    ref_point = [0.0] * len(mean)
    # A deviation that is nothing beside any distance from an edge.
    none = [mp.mpf(10) ** -9] * len(mean)
    logs = [oracle.log_value("ehvi", mean, x, Y, ref_point) for x in (std, none)]
    return mp.log(mp.exp(logs[0]) - mp.exp(logs[1]))


def log_slopes(mean, std, Y):
    step = mp.mpf(10) ** -20
    m = len(mean)
    base = log_difference(mean, std, Y)
    slopes = []
    for i in range(2 * m):
        moved = [mp.mpf(x) for x in (*mean, *std)]
        moved[i] += step
        slopes.append(float((log_difference(moved[:m], moved[m:], Y) - base) / step))
    return slopes


@pytest.mark.parametrize("make_front", [sphere, tied])
@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize(
    ("centre", "scale"),
    [(0.5, 0.3), (1.2, 0.02), (1.6, 0.03), (0.1, 0.01), (-1.0, 0.05)],
    ids=["on the front", "ahead", "far ahead", "behind", "far behind"],
)
def test_the_log_keeps_its_digits_and_its_slope(make_front, m, centre, scale, form):
    Y = make_front(4, m)
    mean = (centre + 0.1 * rand(1, 1, m)).requires_grad_()
    std = (scale * (1 + rand(1, m))).requires_grad_()
    worth = InformationSum(Y[None].numpy(), Y.new_zeros(m).numpy(), 10**6)
    value = worth(mean, std, Y.new_zeros(1, 1))
    slopes = torch.cat([x.flatten() for x in torch.autograd.grad(value, (mean, std))])

    given = mean.flatten().tolist(), std.flatten().tolist(), Y.tolist()
    with mp.workdps(200):
        assert value.item() == pytest.approx(float(log_difference(*given)), rel=1e-11)
        assert slopes.tolist() == pytest.approx(log_slopes(*given), rel=1e-8, abs=1e-8)


def test_it_is_finite_where_no_float_could_hold_the_difference(form):
    worth = InformationSum(rand(1, 0, 1).numpy(), rand(1).numpy() * 0, 10)
    z = 1e4
    value = worth(torch.full((1, 1, 1), z).double(), rand(1, 1) ** 0, rand(1, 1) * 0)
    assert value.item() == pytest.approx(float(mp.log(oracle.excess(-z, 1, 0))), 1e-13)
