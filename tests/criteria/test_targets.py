"""Objectives that should hit a value or an interval."""

import math
from functools import cache
from itertools import pairwise

import moocore
import numpy as np
import pytest
import torch

from botorch_ehvi3d import (
    EHVI,
    TEHVI,
    LogEHVI,
    LogNEHVI,
    LogPoI,
    Optimizer,
    PoI,
    fit_gp,
    qLogAEHVI,
    qLogPolarEHVI,
    select_batch,
)
from botorch_ehvi3d.geometry.boxes import decompose_all
from botorch_ehvi3d.posterior.tracking import read_model
from tests import oracle
from tests.functions import UNIT_SQUARE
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

mp = oracle.mp
REF, LIMIT = [0.5, -0.8], {2: (None, 0.3)}


def true_factor(is_chance, mean, std, r, low, high, sign, floor):
    """From the output's own survival function and expected excess."""

    def beyond(t):
        if t < floor:
            return 1 if is_chance else beyond(mp.mpf(floor)) + floor - t
        if not sign:
            return (oracle.survival if is_chance else oracle.excess)(mean, std, t)
        strike, forward = sign * (t - (550 - sign)), mp.exp(sign * mean + std**2 / 2)
        if strike <= 0:
            return (sign > 0) * (1 if is_chance else forward - strike)
        u = (sign * mp.log(strike) - mean) / std
        chance = mp.ncdf(-u)
        return (
            chance
            if is_chance
            else sign * (forward * mp.ncdf(sign * std - u) - strike * chance)
        )

    if is_chance:
        return beyond(low - r) - beyond(high + r) if r else 0
    return beyond(low - r) - beyond(low) - beyond(high) + beyond(high + r)


@pytest.mark.parametrize("is_chance", [False, True])
@pytest.mark.parametrize("width", [0, 2**-20, 0.25])
@pytest.mark.parametrize(
    ("sign", "floor"), [(0, -math.inf), (1, -math.inf), (-1, 549.9), (0, 549.9)]
)
def test_nine_digits_in_the_tails_and_at_tiny_distances(
    is_chance, width, sign, floor, form
):
    link = make_link(2, [sign, 0], [550 - sign, 0], [floor, -math.inf])
    factors, std = make_factors(link, targets={0: (550, 550 + width)}), 0.2
    for reach in (2e-7, 1e-3, 4):
        front = tensor([[-0.7 * reach, 2], [-0.1 * reach, 1]])
        boxes = decompose_all([front.numpy()], tensor([-reach, 0]).numpy(), 99)
        distances = [reach, 0.7 * reach, 0.1 * reach, 0]
        for z in (-20, 0.4, 20):
            mean = (0 if sign else 550) + z * std
            ends = mp.mpf(550), 550 + mp.mpf(width)
            G = [
                true_factor(
                    is_chance, mp.mpf(mean), mp.mpf(std), mp.mpf(r), *ends, sign, floor
                )
                for r in distances
            ]
            other = oracle.survival if is_chance else oracle.excess
            truth = mp.log(
                sum(
                    (a - b) * other(0.5, 0.5, mp.mpf(t))
                    for (a, b), t in zip(pairwise(G), (2, 1, 0), strict=True)
                )
            )
            moments = tensor([[mean, 0.5], [std, 0.5]]).view(2, 1, 1, 2)
            value, slopes = value_and_gradient(
                lambda x, boxes=boxes: log_integral(factors, *x, boxes, is_chance),
                moments,
            )
            assert value.item() == pytest.approx(float(truth), rel=1e-9, abs=1e-9)
            assert slopes.isfinite().all()


@pytest.mark.parametrize("is_chance", [False, True])
def test_the_gradient_is_the_values(is_chance, form):
    link = make_link(3, [0, 0, 1], [0, 0, -1])
    factors = make_factors(link, targets={0: (0, 0.2), 1: 1})
    boxes = decompose_all([(rand(6, 3) - 1).numpy()], tensor([-1] * 3).numpy(), 99)
    moments = torch.stack(
        [2 * rand(4, 1, 3) - 0.5, 0.2 + rand(4, 1, 3)]
    ).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: log_integral(factors, *x, boxes, is_chance), moments
    )


@cache
def problem(kind):
    torch.manual_seed(1)
    X = rand(18, 3)
    Y = bumps(X)
    if kind == "warped":
        Y[:, 0] = 0.1 * (6 * X[:, 0] * X[:, 1] - 1 + X[:, 2]).exp()
    Y[:, 0] = Y[:, 0].clamp_min(-0.2) if kind == "clamped" else Y[:, 0]
    model = fit_gp(X, Y, BOUNDS, maximize=[False, True, False])
    fields = read_model(model).link.fields
    assert (fields[0].any(), fields[2:].isfinite().any()) == (
        kind == "warped",
        kind == "clamped",
    )
    return model, X, Y, {"targets": {0: (0.1, 0.12)}, "constraints": LIMIT}


def gains(kind, batch):
    model, _, Y, _ = problem(kind)

    def volume(Y):
        Y = Y[Y[:, 2] <= 0.3]
        distances = abs(Y[:, 0] - Y[:, 0].clip(0.1, 0.12))
        return moocore.hypervolume(
            np.column_stack([distances, -Y[:, 1]]), ref=[0.5, 0.8]
        )

    draws = model.posterior(batch).rsample(torch.Size([4000])).detach()
    joined = torch.cat([Y.expand(len(draws), -1, -1), draws], 1).numpy()
    return tensor([volume(one) for one in joined]) - volume(Y.numpy())


@pytest.mark.parametrize("kind", ["plain", "warped", "clamped"])
def test_every_class_matches_draws_from_the_model(kind):
    model, X, Y, options = problem(kind)
    pool = rand(300, 1, 3)
    values = EHVI(model, REF, Y=Y, **options)(pool)
    batch = pool[values.topk(9).indices[::8], 0]
    one, both = gains(kind, batch[:1]), gains(kind, batch)
    exact, options = values.max().item(), {**options, "Y": Y}
    assert exact == pytest.approx(
        one.mean().item(), abs=4 * one.std().item() / 4000**0.5
    )
    for draws, points in (one, batch[:1]), (both, batch):
        chance = PoI(model, REF, **options)(points).item()
        assert chance == pytest.approx((draws > 1e-12).double().mean().item(), abs=0.04)
    total = both.mean().item()
    assert EHVI(model, REF, **options)(batch).item() == pytest.approx(total, rel=0.07)
    gain = EHVI(model, REF, X_pending=batch[:1], **options)(batch[1:]).item()
    assert exact + gain == pytest.approx(total, rel=0.07)
    polar = qLogPolarEHVI(model, REF, **options)
    assert polar(batch[:1]).exp().item() == pytest.approx(exact, rel=0.05)
    assert values[select_batch(polar, pool[:, 0], 1)] > 0.9 * exact
    noisy = LogNEHVI(model, REF, X, **problem(kind)[3])
    assert noisy(batch[:1]).exp().item() == pytest.approx(exact, rel=0.1)
    for acqf in polar, noisy, LogEHVI(model, REF, **options), LogPoI(model, **options):
        for q in (1, 2):
            assert all(
                x.isfinite().all() for x in value_and_gradient(acqf, rand(4, q, 3))
            )


@pytest.mark.parametrize("options", [{}, {"strategy": "aehvi"}, {"noisy": True}])
def test_the_loop_lands_on_the_target_and_saves_it(options, tmp_path):
    def f(x):
        return [400 + 300 * x[0] * (0.5 + x[1]), x[1] - (x[0] - 0.9) ** 2]

    optimizer = Optimizer(
        UNIT_SQUARE, 2, targets={0: 550}, ref_point=[5, -1], seed=0, **options
    )
    optimizer.run(f, 16, 2, checkpoint=tmp_path / "run.json", progress=False)
    assert ((optimizer.Y[-6:, 0] - 550).abs() < 6).sum() >= 4
    assert (optimizer.pareto_Y[:, 0] - 550).abs().min() < 1
    assert torch.equal(Optimizer.load(tmp_path / "run.json").ask(), optimizer.ask())


@pytest.mark.parametrize(
    ("targets", "ref_point", "message"),
    [
        ({2: 0}, REF, "`targets`.*no objectives"),
        ({7: 0}, REF, "`targets`"),
        ({0: (2, 1)}, REF, r"`targets\[0\]`.*reversed"),
        ({0: (1, math.inf)}, REF, r"`targets\[0\]`"),
        ({0: 1}, [0, 0], "`ref_point`.*distance"),
    ],
)
def test_bad_targets_are_refused_by_name(targets, ref_point, message):
    model, _, Y, _ = problem("plain")
    options = {"ref_point": ref_point, "targets": targets, "constraints": LIMIT}
    with pytest.raises(ValueError, match=message):
        LogEHVI(model, Y=Y, **options)
    with pytest.raises(ValueError, match=message):
        Optimizer(BOUNDS, 2, **options)


def test_what_cannot_take_targets_says_so():
    model, _, Y, options = problem("plain")
    for build in (
        lambda: qLogAEHVI(model, REF, Y=Y, **options),
        lambda: TEHVI(model, REF, Y=Y, objective_bounds=UNIT_SQUARE, **options),
        lambda: Optimizer(BOUNDS, 2, objective_bounds=UNIT_SQUARE, **options),
    ):
        with pytest.raises(ValueError, match="`targets`"):
            build()
