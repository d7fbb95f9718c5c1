"""The factors of log-warped outputs against 120-digit arithmetic."""

import math

import pytest
import torch

from botorch_ehvi3d.geometry.boxes import decompose_all
from tests.helpers import log_integral, make_factors, make_link, tensor
from tests.oracle import mass, mp

FRONT = tensor([[1.5, -0.9], [2.5, -2.0], [4.0, -3.0]])
REF, BOUNDS = tensor([0.2, -5.0]), tensor([[0.8, -6.0], [6.0, -0.5]])
# The first objective is 0.5 + exp(z), the second 0.1 - exp(-z).
WARP = tensor([1, -1]), tensor([0.5, 0.1])
PREDICTIONS = {
    "bulk": ([0.5, -0.5], [0.4, 0.6]),
    "wide": ([0.5, -0.5], [6.0, 9.0]),
    "sharp": ([0.9, -0.5], [1e-7, 1e-7]),
    "sharp on an edge": ([math.log(2), -math.log(2.1)], [1e-5, 1e-5]),
    "far ahead": ([20.0, 20.0], [0.1, 0.1]),
    "behind": ([-0.6, -1.3], [0.06, 0.05]),
    "tail": ([-2.0, -3.0], [0.03, 0.02]),
    "wide tail": ([-200.0, -300.0], [4.0, 5.0]),
    "far tail": ([-30.0, -20.0], [1e-3, 2e-3]),
}


def factor(kind, j, mean, std, t):
    sign, offset = (mp.mpf(float(field[j])) for field in WARP)

    def latent(y):
        reach = sign * (y - offset)
        return sign * mp.log(reach) if reach > 0 else -sign * mp.inf

    lower, upper = map(
        mp.mpf, BOUNDS[:, j].tolist() if kind == "tehvi" else ("-inf", "inf")
    )
    a, b = latent(max(t, lower)), latent(upper)
    if a >= b:
        return mp.zero
    if kind == "poi":
        return mass(mean, std, a, b)
    growth = mp.exp(sign * mean + std**2 / 2) * mass(mean + sign * std**2, std, a, b)
    gain = (offset - t) * mass(mean, std, a, b) + sign * growth
    return gain / mass(mean, std, latent(lower), b)


def log_truth(kind, moments):
    """A sum over the stripes below the front's steps."""
    xs = [*map(mp.mpf, [float(REF[0]), *FRONT[:, 0].tolist()]), mp.inf]
    ys = map(mp.mpf, [*FRONT[:, 1].tolist(), float(REF[1])])
    along = [factor(kind, 0, moments[0], moments[2], x) for x in xs]
    up = [factor(kind, 1, moments[1], moments[3], y) for y in ys]
    return mp.log(sum((along[i] - along[i + 1]) * up[i] for i in range(4)))


@pytest.mark.parametrize("prediction", PREDICTIONS)
@pytest.mark.parametrize("kind", ["ehvi", "poi", "tehvi"])
def test_logs_and_slopes_are_exact(kind, prediction, form):
    mean, std = (tensor([[x]]).requires_grad_() for x in PREDICTIONS[prediction])
    factors = make_factors(make_link(2, *WARP), BOUNDS if kind == "tehvi" else None)
    boxes = decompose_all([FRONT.numpy()], REF.numpy(), 100)
    value = log_integral(factors, mean, std, boxes, kind == "poi")
    moments = [mp.mpf(x) for part in PREDICTIONS[prediction] for x in part]
    truth = float(log_truth(kind, moments))
    assert float(value.detach()) == pytest.approx(truth, rel=1e-9, abs=1e-9)

    slopes = torch.cat(
        [(x * std).flatten() for x in torch.autograd.grad(value, (mean, std))]
    )
    step, expected = mp.mpf(10) ** -30, []
    for i in range(4):
        moved = list(moments)
        moved[i] += step * moments[2 + i % 2]
        expected.append(
            float((log_truth(kind, moved) - log_truth(kind, moments)) / step)
        )
    slack = 1e-6 * max(1, abs(truth), *map(abs, expected))
    assert slopes.tolist() == pytest.approx(expected, abs=slack)
