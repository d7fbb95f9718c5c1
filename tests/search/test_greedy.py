from itertools import combinations

import pytest
import torch

from botorch_ehvi3d.search.greedy import cover
from botorch_ehvi3d.search.stock import OutOfStockError, Stock
from tests.helpers import rand, tensor


@pytest.mark.parametrize("seed", range(4))
def test_the_lazy_cover_chooses_what_a_full_look_at_each_step_would(seed):
    torch.manual_seed(seed)
    table, bar = rand(300, 200), rand(200)
    reached, expected = bar, []
    for _ in range(20):
        expected.append(int(table.maximum(reached).sum(1).argmax()))
        reached = reached.maximum(table[expected[-1]])
    assert cover(table, bar, 20).tolist() == expected


def test_when_no_row_gains_the_best_of_the_rest_follow():
    table = tensor([[1, 1], [5, 5], [2, 2], [4, 4], [3, 3], [3, 3]])
    for bar in 0, 9:
        assert cover(table, tensor([bar] * 2), 6).tolist() == [1, 3, 4, 5, 2, 0]


@pytest.mark.parametrize("seed", range(40))
def test_a_batch_keeps_to_the_stock_whenever_any_batch_can(seed):
    torch.manual_seed(seed)
    uses = rand(9, 1 + seed % 3) - 0.2
    room = 0.9 * rand(uses.shape[1])
    batches = map(list, combinations(range(9), 4))
    if not any((uses[rows].sum(0) <= room).all() for rows in batches):
        with pytest.raises(OutOfStockError):
            Stock(uses, room, 4)
        return
    rows = cover(rand(9, 5), rand(5), 4, Stock(uses, room, 4))
    assert len(rows.unique()) == 4
    assert (uses[rows].sum(0) <= room).all()


def test_two_cheap_gains_beat_a_dear_one_that_is_a_little_larger():
    table = tensor([[1.1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]])
    uses = tensor([[10], [5], [5], [0]])
    for room, expected in (10, {1, 2}), (1e9, {0, 1}):
        stock = Stock(uses, tensor([room]), 2)
        assert set(cover(table, torch.zeros(3), 2, stock).tolist()) == expected
