"""Every mix of warp, ends, bounds and target, against quadrature of its definition."""

import itertools
import math
from functools import cache

import pytest

from botorch_ehvi3d.geometry.boxes import decompose_all
from tests.helpers import log_integral, make_factors, make_link, tensor
from tests.oracle import mp

INF = math.inf
ENDS = [(-INF, INF), (0.2, INF), (-INF, 0.9), (0.2, 0.9)]
AIMS = [None, "bounds", (0.5, 0.5), (0.3, 0.6)]
BOUNDS = 0.3, 1.1


@cache
def truth(sign, floor, ceiling, aim, mean, std, t):
    offset = 0.5 - 2 * sign

    def latent(y):
        return sign * mp.log(sign * (y - offset)) if sign and abs(y) < INF else y

    def objective(z):
        y = min(max(offset + sign * mp.exp(sign * z) if sign else z, floor), ceiling)
        return min(y - aim[0], aim[1] - y, 0) if isinstance(aim, tuple) else y

    lower, upper = mean - 14 * std, mean + 14 * std
    if aim == "bounds":
        lower, upper = latent(BOUNDS[0]), latent(BOUNDS[1]) if ceiling == INF else upper
    kinks = [floor, ceiling, t]
    if isinstance(aim, tuple):
        kinks = [floor, ceiling, *aim, aim[0] + mp.mpf(t), aim[1] - mp.mpf(t)]
    cuts = [*map(latent, kinks), mean - 5 * std, mean, mean + 5 * std]
    cuts = sorted({lower, upper, *(x for x in cuts if lower < x < upper)})

    def mean_of(f):
        return mp.quad(
            lambda z: f(z) * mp.npdf(z, mean, std), cuts, method="gauss-legendre"
        )

    whole = mean_of(lambda _: 1)
    excess = mean_of(lambda z: max(objective(z) - t, 0)) / whole
    return float(mp.log(excess)), float(mp.log(mean_of(lambda z: objective(z) > t)))


@pytest.mark.parametrize(
    ("sign", "ends", "aim"), list(itertools.product([0, 1, -1], ENDS, AIMS))
)
def test_the_factor_is_that_of_the_map(sign, ends, aim, form):
    link, is_aimed = make_link(1, sign, 0.5 - 2 * sign, *ends), isinstance(aim, tuple)
    bounds = tensor(BOUNDS).view(2, 1) if aim == "bounds" else None
    factors = make_factors(link, bounds, {0: aim} if is_aimed else None)
    mean, std = float(link.unwarp(tensor([0.7]))), 0.25
    for t in (-0.7, -0.35, -0.001) if is_aimed else (0.1, 0.25, 0.899):
        boxes = decompose_all([tensor([[t]]).numpy()], tensor([t]).numpy(), 9)
        with mp.workdps(20):
            expected = truth(sign, *ends, aim, mean, std, t)
        for is_chance in (False,) if aim == "bounds" else (False, True):
            moments = tensor([mean, std]).view(2, 1, 1, 1)
            value = log_integral(factors, *moments, boxes, is_chance).item()
            assert value == pytest.approx(expected[is_chance], abs=1e-10)
