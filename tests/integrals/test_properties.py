import math

import pytest
import torch
from torch.testing import assert_close

from botorch_ehvi3d import decompose
from botorch_ehvi3d import functional as F
from botorch_ehvi3d.integrals import gradients
from tests.helpers import hypervolume, rand, sphere, tensor, tied, value_and_gradient

pytestmark = pytest.mark.usefixtures("form")

TIGHT = {"rtol": 1e-11, "atol": 1e-14}


@pytest.mark.parametrize("m", [2, 3, 4, 5])
def test_without_uncertainty_ehvi_is_the_hypervolume_improvement(m):
    Y, origin = tied(12, m), [0] * m
    mean = torch.cat([1.1 * rand(20, m), tied(10, m), Y])
    gains = [hypervolume(torch.cat([Y, y[None]]), origin) for y in mean]
    gains = tensor(gains) - hypervolume(Y, origin)
    boxes, wide = decompose(Y, origin), [[-5] * m, [5] * m]
    for function in (
        lambda x: F.ehvi(x, 0.0, boxes),
        lambda x: F.log_ehvi(x, -0.0, boxes).exp(),
        lambda x: F.tehvi(x, 0.0, boxes, wide),
    ):
        values, gradient = value_and_gradient(function, mean)
        assert_close(values, gains, **TIGHT)
        assert gradient.isfinite().all()


def test_without_uncertainty_poi_tells_whether_the_point_is_new_and_undominated():
    boxes = decompose([[1, 2], [2, 1]])
    mean = tensor([[1.5, 1.5], [0, 3], [1, 2], [1, 1.5], [0, 0]])
    values, gradient = value_and_gradient(lambda x: F.poi(x, -0.0, boxes), mean)
    assert values.tolist() == [1, 1, 0, 0, 0]
    assert gradient.isfinite().all()
    assert F.log_poi(mean, 0.0, boxes).tolist() == [0, 0, *[-math.inf] * 3]


def test_yangs_first_example():
    boxes = decompose([[4, 4, 1], [1, 2, 4], [2, 1, 3]], [0, 0, 0])
    # Between heights 1 and 2, three of the nine unit squares are taken.
    assert F.ehvi([3, 3, 2], [0, 0, 0], boxes) == 6


def test_poi_matches_the_share_of_undominated_samples():
    Y, mean, std = sphere(10, 3), tensor([0.4, 0.5, 0.3]), tensor([0.2, 0.1, 0.3])
    samples = mean + std * torch.randn(200_000, 1, 3)
    share = (~(samples <= Y).all(-1).any(-1)).double().mean()
    assert F.poi(mean, std, decompose(Y)).item() == pytest.approx(
        share.item(), abs=0.004
    )


def test_tehvi_with_bounds_out_of_reach_is_ehvi():
    boxes, mean, std = decompose(tied(9, 3), [0] * 3), rand(30, 3), rand(30, 3)
    for end in (math.inf, 1e3):
        bounds = [[-end] * 3, [end] * 3]
        assert_close(
            F.tehvi(mean, std, boxes, bounds), F.ehvi(mean, std, boxes), **TIGHT
        )


@pytest.mark.parametrize("m", [2, 3, 5])
def test_column_order_changes_nothing_and_the_value_scales_with_the_units(m):
    Y, mean, std = tied(12, m), rand(8, m), 0.1 + rand(8, m)
    order, units, shift = torch.randperm(m), 10 ** (12 * rand(m) - 6), 3 * rand(m)

    def moved(values):
        return ((values + shift) * units)[..., order]

    before = decompose(Y, [0] * m)
    after = moved(mean), (std * units)[:, order], decompose(moved(Y), moved(0))
    assert_close(F.ehvi(*after) / units.prod(), F.ehvi(mean, std, before), **TIGHT)
    assert_close(F.poi(*after), F.poi(mean, std, before), **TIGHT)


def test_a_constant_objective_multiplies_the_rest():
    Y, mean, std = sphere(6, 2), rand(2), rand(2)
    boxes = decompose(torch.cat([Y, torch.full((6, 1), 3.0)], 1), [0, 0, 1])
    value = F.ehvi([*mean, 3], [*std, 0], boxes)
    assert_close(value, 2 * F.ehvi(mean, std, decompose(Y, [0, 0])), **TIGHT)


@pytest.mark.parametrize("function", [F.ehvi, F.log_ehvi, F.poi, F.log_poi])
def test_tiles_change_neither_values_nor_gradients(function, monkeypatch):
    boxes, mean = decompose(sphere(20, 3), [0] * 3), 4 * rand(5, 31, 3) - 3

    def evaluate(x):
        return function(x, 0.02 + 0.01 * x.square(), boxes)

    whole = value_and_gradient(evaluate, mean)
    monkeypatch.setattr(gradients, "_TILE_SIZE", 500)
    assert_close(value_and_gradient(evaluate, mean), whole, **TIGHT)
    assert whole[0].shape == (5, 31)


@pytest.mark.parametrize("level", [0.5, -50.0])
def test_no_tensor_grows_with_candidates_times_boxes(level):
    boxes, mean = decompose(sphere(300, 3), [0] * 3), level + rand(3000, 3)
    with torch.profiler.profile(profile_memory=True) as profile:
        F.log_ehvi(mean, 0.1, boxes)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < len(mean) * len(boxes) * 8 / 4


def test_no_candidates_give_no_values():
    boxes = decompose(sphere(3, 2), [0, 0])
    assert F.log_ehvi(rand(0, 2), rand(0, 2), boxes).shape == (0,)
    assert F.tehvi(rand(0, 2), rand(0, 2), boxes, [[0, 0], [1, 1]]).shape == (0,)


@pytest.mark.parametrize(
    ("mean", "std", "message"),
    [
        ([1, 1], [1, -1], "`std` holds a negative"),
        ([1, 1], [1, math.nan], "`std`"),
        ([1, math.nan], [1, 1], "`mean` holds NaN"),
        ([1, 1, 1], [1, 1, 1], "`mean` has shape"),
        ([1, 1], [1, 1, 1], "`std` has shape"),
    ],
)
def test_bad_predictions_are_named(mean, std, message):
    with pytest.raises(ValueError, match=message):
        F.ehvi(mean, std, decompose([[1, 2]], [0, 0]))


def test_bad_boxes_and_bounds_are_named():
    with pytest.raises(ValueError, match="finite `ref_point`"):
        F.ehvi([1, 1], [1, 1], decompose([[1, 2]]))
    with pytest.raises(TypeError, match="decompose"):
        F.ehvi([1, 1], [1, 1], [[1, 2]])
    with pytest.raises(ValueError, match=r"`objective_bounds` is inverted.*\[1\]"):
        F.tehvi([1, 1], [1, 1], decompose([[1, 2]], [0, 0]), [[0, 3], [1, 2]])


def test_autograd_keeps_nothing_that_grows_with_candidates_times_boxes():
    boxes, mean, kept = decompose(sphere(300, 3), [0] * 3), rand(2000, 3), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: kept.append(x.numel()) or x, lambda x: x
    ):
        F.log_ehvi(mean.requires_grad_(), 0.1, boxes)
    assert 0 < sum(kept) < len(mean) * len(boxes) / 10


def test_a_result_may_be_changed_in_place_and_the_function_traced():
    boxes, mean = decompose(sphere(5, 2), [0, 0]), rand(4, 2)
    values, slopes = value_and_gradient(lambda x: F.ehvi(x, 0.1, boxes), mean)

    def doubled(x):
        return F.ehvi(x, 0.1, boxes).mul_(2)

    for function in doubled, torch.compile(doubled, backend="eager"):
        assert_close(value_and_gradient(function, mean), (2 * values, 2 * slopes))
