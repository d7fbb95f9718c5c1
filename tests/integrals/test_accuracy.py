"""The functional interface against 120-digit arithmetic."""

import json
import math
from functools import cache

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from botorch_ehvi3d import decompose, functional
from tests import oracle
from tests.helpers import rand, sphere, tensor, tied

pytestmark = pytest.mark.usefixtures("form")

KINDS = ["ehvi", "poi", "tehvi"]
INF = math.inf
# Mean and std, for a front on the unit sphere.
PREDICTIONS = {
    "bulk": (0.6, 0.3),
    "wide": (0.5, 1e4),
    "sharp": (0.75, 1e-7),
    "far ahead": (300.0, 0.1),
    "behind": (0.1, 0.06),
    "near underflow": (-0.4, 0.035),
    "tail": (-2.0, 0.03),
    "far tail": (-50.0, 1e-3),
}


def evaluate(kind, mean, std, Y, ref_point, bounds=None, log=True):
    function = getattr(functional, f"log_{kind}" if log else kind)
    extra = [bounds] if kind == "tehvi" else []
    return function(mean, std, decompose(Y, ref_point), *extra)


def problem(kind, m, prediction, scale=1.0, dtype=torch.float64):
    centre, spread = PREDICTIONS[prediction]
    bounds = tensor([[-0.3, -INF, 0.25, -1], [1.4, 0.9, INF, 2]])[:, :m]
    ref_point = tensor([-INF if kind == "poi" else -0.1] * m)
    parts = (
        centre + 0.1 * rand(m),
        spread * (1 + rand(m)),
        tied(6, m),
        ref_point,
        bounds,
    )
    return [(part * scale).to(dtype) for part in parts]


@cache
def exact_answers(kind, parts_as_json):
    """The value and the slopes, which both forms share."""
    parts = json.loads(parts_as_json)
    return float(oracle.log_value(kind, *parts)), tensor(
        oracle.log_slopes(kind, *parts)
    )


def check(kind, parts, tolerance, slope_tolerance):
    truth, true_slopes = exact_answers(kind, json.dumps([x.tolist() for x in parts]))
    mean, std = (part.requires_grad_() for part in parts[:2])
    value = evaluate(kind, *parts)
    assert value.dtype == mean.dtype
    assert abs(value.item() - truth) <= tolerance * max(1, abs(truth))
    slopes = torch.stack(torch.autograd.grad(value, (mean, std))) * std.detach()
    error = (slopes.flatten() - true_slopes).abs().max()
    assert error <= slope_tolerance * max(1, true_slopes.abs().max())


def test_the_oracle_matches_quadrature():
    mp = oracle.mp
    with mp.workdps(25):
        inside = mp.quad(lambda y: mp.npdf(y, 1, 2), [-1, 2])
        moment = mp.quad(lambda y: (y - 0.5) * mp.npdf(y, 1, 2), [0.5, 2])
        tail = mp.quad(lambda y: (y - 3) * mp.npdf(y, 1, 2), [3, 10, mp.inf])
        one, two = mp.mpf(1), mp.mpf(2)
        assert abs(oracle.excess(one, two, 3) - tail) < 1e-20
        truncated = oracle.truncated_excess(one, two, mp.mpf(0.5), -one, two)
        assert abs(truncated - moment / inside) < 1e-20


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("prediction", PREDICTIONS)
@pytest.mark.parametrize(("m", "scale"), [(1, 1), (2, 1e-9), (3, 1), (3, 1e10), (4, 1)])
def test_logs_and_their_gradients_are_exact(kind, prediction, m, scale):
    check(kind, problem(kind, m, prediction, scale), 1e-9, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("prediction", ["bulk", "behind", "near underflow", "tail"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e10])
def test_float32_works_to_its_own_precision(kind, prediction, scale):
    check(kind, problem(kind, 3, prediction, scale, torch.float32), 1e-5, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_no_seam_shows_where_the_direct_sum_underflows(kind):
    _, _, *rest = problem(kind, 2, "bulk")
    mean = torch.linspace(-1, -3, 60, dtype=torch.float64).unsqueeze(1).expand(-1, 2)
    values = evaluate(kind, mean, tensor([0.07, 0.07]), *rest)
    exact = [part.tolist() for part in rest]
    truth = [oracle.log_value(kind, row, [0.07] * 2, *exact) for row in mean.tolist()]
    assert values.tolist() == pytest.approx(list(map(float, truth)), rel=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gap", [1e-15, 1e-12, 1e-8])
@pytest.mark.parametrize("prediction", ["bulk", "tail"])
def test_near_ties_lose_nothing(kind, gap, prediction):
    parts = problem(kind, 3, prediction)
    parts[2] = parts[2] + gap * rand(6, 3)
    check(kind, parts, 1e-9, 1e-6)


@pytest.mark.parametrize("width", [1e-9, 1e-4, 0.3])
@pytest.mark.parametrize("mean", [-40.0, 0.8, 40.0])
def test_narrow_truncation_loses_nothing(width, mean):
    bounds = tensor([[0.8, 0.7], [0.8 + width, 0.7 + width]])
    parts = [
        tensor([mean, 0.5]),
        tensor([0.2, 3]),
        sphere(5, 2),
        tensor([0, 0]),
        bounds,
    ]
    check("tehvi", parts, 1e-9, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("log", [False, True])
def test_gradcheck_and_gradgradcheck(kind, log):
    _, _, *rest = problem(kind, 3, "bulk")
    # The last row underflows, so both paths meet in one call.
    mean = tensor([[0.5, 0.6, 0.7], [0.1, 0.2, 0.3], [-1, 0, -1], [-19, -18, -19]])
    mean.requires_grad_()
    std = (0.25 + 0.01 * rand(4, 3)).requires_grad_()

    def function(mean, std):
        return evaluate(kind, mean, std, *rest, log=log)

    assert gradcheck(function, (mean, std))
    assert gradgradcheck(function, (mean, std))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [-4.0, -7.0, -8.5])
def test_second_derivatives_on_the_way_to_underflow(kind, level):
    # Here finite differences of float64 slopes are too coarse a truth.
    parts = [tensor([level] * 2), tensor([0.25] * 2), *problem(kind, 2, "bulk")[2:]]
    hessian = torch.autograd.functional.hessian(
        lambda mean: evaluate(kind, mean, *parts[1:]), parts[0]
    )
    rest = [part.tolist() for part in parts[1:]]
    truth = oracle.mp.diff(
        lambda x: oracle.log_value(kind, [x, level], *rest), level, 2
    )
    assert hessian[0, 0].item() == pytest.approx(float(truth), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        [[0, 0, 0], [1.2, 1.2, 1.2]],
        [[0.3, -math.inf, 0.8], [0.9, math.inf, 0.801]],
        [[-math.inf, 0.2, -1e9], [0.7, math.inf, 1e9]],
    ],
)
def test_tehvi_takes_its_direct_form_only_where_that_keeps_its_digits(bounds):
    boxes = decompose(rand(30, 3), [0, 0, 0])
    mean = 0.5 + torch.randn(600, 3) * 10 ** (2 * rand(600, 1) - 1.5)
    std = 10 ** (4 * rand(600, 3) - 3)

    def total(mean, std):
        logs = functional.log_tehvi(mean, std, boxes, bounds)
        return logs.sum(), logs

    # Under `torch.func` all of it is in log space.
    slopes, logs = torch.func.grad(total, (0, 1), has_aux=True)(mean, std)
    value, ours = total(mean.requires_grad_(), std.requires_grad_())
    assert ((ours - logs).abs() <= 1e-9 * logs.abs().clamp_min(1)).all()
    found = torch.cat([std * x for x in torch.autograd.grad(value, (mean, std))], 1)
    truth = torch.cat([std * x for x in slopes], 1)
    assert ((found - truth).norm(dim=1) <= 1e-6 * truth.norm(dim=1).clamp_min(1)).all()
