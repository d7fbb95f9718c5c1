import bisect
import math
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_ehvi3d import decompose
from botorch_ehvi3d.geometry.fronts import front_rows, on_any_front
from botorch_ehvi3d.geometry.sweep import _RankSet
from tests.helpers import hypervolume, rand, sphere, tensor, tied


def corners(boxes):
    return sorted(torch.cat([boxes.lower, boxes.upper], 1).tolist())


@pytest.mark.parametrize("m", range(1, 7))
@pytest.mark.parametrize("make", [sphere, tied, rand])
def test_every_undominated_point_lies_in_exactly_one_box(m, make):
    for n in (0, 1, 2, 5, 12, 25):
        Y = make(n, m)
        boxes = decompose(Y, [0] * m)
        # Probes on the grid of `tied` test the faces too.
        probes = torch.cat([1.2 * rand(300, m), tied(100, m)]).unsqueeze(1)
        inside = ((boxes.lower <= probes) & (probes < boxes.upper)).all(-1).sum(1)
        assert torch.equal(inside, (~(probes < Y).all(-1).any(-1)).long())
        assert (boxes.lower < boxes.upper).all()


@pytest.mark.parametrize(
    ("m", "n"), [(2, 500), (3, 3000), (4, 300), (5, 60), (8, 20), (10, 12)]
)
@pytest.mark.parametrize("make", [sphere, tied])
def test_boxes_and_hypervolume_fill_the_cube(m, n, make):
    Y = make(n, m)
    boxes = decompose(Y, [-0.1] * m)
    free = (boxes.upper.clamp_max(1) - boxes.lower).prod(1).sum()
    assert free + hypervolume(Y, [-0.1] * m) == pytest.approx(1.1**m, rel=1e-12)


def test_a_cliff_front_that_keeps_its_whole_staircase():
    Y = torch.cat([sphere(70_000, 2), rand(70_000, 1)], 1)
    boxes = decompose(Y, [0, 0, 0])
    free = (boxes.upper.clamp_max(1) - boxes.lower).prod(1).sum()
    assert free + hypervolume(Y, [0, 0, 0]) == pytest.approx(1, rel=1e-11)


@pytest.mark.parametrize(
    "factors", [(0.999,) * 3, (1, 1, 1), (1, 0.999, 1), (1, 1, -1)]
)
def test_one_stray_row_is_dropped_from_a_large_front(factors):
    Y = sphere(1500, 3)
    boxes = decompose(torch.cat([Y[:1] * tensor(factors), Y]), [0, 0, 0])
    assert len(boxes.pareto_Y) == 1500
    assert corners(boxes) == corners(decompose(Y, [0, 0, 0]))


def test_the_staircase_finds_successors_like_a_sorted_list():
    rng, top = random.Random(0), 200_000
    ranks, members = _RankSet(top), [top]
    for rank in rng.sample(range(top), 3000):
        position = bisect.bisect(members, rank)
        assert ranks.insert(rank) == members[position]
        members.insert(position, rank)
        while len(members) > 1 and rng.random() < 0.48:
            ranks.discard(members.pop(rng.randrange(len(members) - 1)))


def test_box_counts():
    assert len(decompose(sphere(50, 2), [0, 0])) == 51
    assert len(decompose(sphere(50, 3), [0, 0, 0])) == 101
    assert len(decompose(tied(50, 3), [0, 0, 0])) <= 101


def test_the_slices_of_yangs_second_example():
    boxes = decompose([[1, 3, 4], [4, 2, 3], [2, 4, 2], [3, 5, 1]], [0, 0, 0])
    assert len(boxes) == 9
    assert [1, 2, 2, 2, 4, math.inf] in corners(boxes)
    assert boxes.upper[:, 2].isinf().all()


@pytest.mark.parametrize("m", [2, 3, 5])
def test_row_order_duplicates_and_dominated_rows_change_no_box(m):
    Y = sphere(15, m)
    cluttered = torch.cat([Y, Y[:5], 0.9 * Y, -Y])[torch.randperm(50)]
    assert corners(decompose(cluttered, [0] * m)) == corners(decompose(Y, [0] * m))
    assert len(decompose(cluttered, [0] * m).pareto_Y) == 15


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        pd.DataFrame,
        torch.tensor,
        lambda rows: np.array(rows[::-1])[::-1],
        lambda rows: np.array(rows, dtype=np.uint8),
        lambda rows: [torch.tensor(row) for row in rows],
    ],
)
@pytest.mark.parametrize(
    "ref_point", [[0, 0], (0.0, 0), np.zeros(2), pd.Series([0, 0])]
)
def test_lists_arrays_frames_and_integers_are_accepted(convert, ref_point):
    boxes = decompose(convert([[1, 2], [2, 1]]), ref_point)
    assert boxes.lower.tolist() == [[0, 2], [1, 1], [2, 0]]
    assert boxes.lower.dtype == torch.float64


@pytest.mark.parametrize("Y", [[], torch.empty(0, 3), [[-1, 5, 5], [0, 1, 1]]])
def test_without_a_point_above_the_reference_there_is_one_box(Y):
    assert corners(decompose(Y, [0, 0, 0])) == [[0, 0, 0, *[math.inf] * 3]]


def test_boxes_follow_the_dtype_and_can_be_pickled():
    boxes = pickle.loads(pickle.dumps(decompose(sphere(4, 3).float(), [0, 0, 0])))
    assert boxes.lower.dtype == boxes.pareto_Y.dtype == torch.float32


@pytest.mark.parametrize(
    ("Y", "ref_point", "message"),
    [
        ([[1, 2], [math.nan, 1]], [0, 0], "`Y` holds NaN.*row 1"),
        ([[1, math.inf]], [0, 0], "`Y` holds NaN or infinity"),
        ([[1, 2]], [0, 0, 0], "`ref_point` has 3 values"),
        ([[1, 2]], [0, math.nan], "`ref_point`"),
        ([[1, 2]], [0, math.inf], "`ref_point`"),
        ([[1, 2], [3]], [0, 0], "`Y` must hold only numbers"),
        ([["a", "b"]], [0, 0], "`Y` must hold only numbers"),
        (torch.ones(2, 3, 2), [0, 0], "no batch dimensions"),
    ],
)
def test_bad_input_is_named(Y, ref_point, message):
    with pytest.raises(ValueError, match=message):
        decompose(Y, ref_point)


@pytest.mark.parametrize("m", [2, 3, 5])
def test_the_box_limit_is_sharp_and_adjustable(m):
    Y = sphere(20, m)
    count = len(decompose(Y, [0] * m))
    assert len(decompose(Y, [0] * m, max_boxes=count)) == count
    with pytest.raises(ValueError, match=r"max_boxes.*qLogPolarEHVI"):
        decompose(Y, [0] * m, max_boxes=count - 1)


def test_a_hopeless_front_is_refused_by_default():
    with pytest.raises(ValueError, match="2,000,000"):
        decompose(sphere(300, 12), tensor([0] * 12))


@pytest.mark.parametrize(("n", "m"), [(1, 2), (40, 2), (60, 3), (400, 4)])
def test_a_row_is_on_any_front_if_it_is_on_that_of_one_draw(n, m):
    rng, ref = np.random.default_rng(n), np.full(m, 0.1)
    draws = (rng.random((n, m)) + 0.05 * rng.normal(size=(100, n, m))).round(2)
    draws[rng.random((100, n)) < 0.1] = -np.inf
    rows = np.unique(np.concatenate([front_rows(Y, ref) for Y in draws]))
    assert np.flatnonzero(on_any_front(draws, ref)).tolist() == rows.tolist()
