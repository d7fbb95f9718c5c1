"""Each rule of thumb of the search does what it is there for."""

import pytest
import torch

from botorch_ehvi3d import Optimizer
from botorch_ehvi3d.model import driver
from botorch_ehvi3d.propose import point_by_point
from botorch_ehvi3d.propose.scorers import Scorers
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import rand


@pytest.fixture
def ref_points(monkeypatch):
    """That of each point that is searched for, in turn."""
    used = []
    by_boxes = Scorers.by_boxes

    def noted(scorers, pending):
        used.append(scorers.window.ref_point)
        return by_boxes(scorers, pending)

    monkeypatch.setattr(Scorers, "by_boxes", noted)
    return used


def told_of_two_hills(**options):
    optimizer = Optimizer(UNIT_SQUARE, 2, seed=0, **options)
    X = rand(30, 2)
    optimizer.tell(X, [two_hills(x) for x in X])
    return optimizer


@pytest.mark.parametrize("sizes", [[4, 4], [3, 3, 2], [1] * 8])
def test_one_point_in_four_is_scored_from_past_the_worst_values(sizes, ref_points):
    optimizer = told_of_two_hills()
    for q in sizes:
        optimizer.ask(q)
    is_scout = (torch.stack(ref_points) < optimizer.Y.amin(0)).all(1)
    assert is_scout.tolist() == [False, False, False, True] * 2


def test_a_scout_keeps_to_the_users_reference_point(ref_points):
    told_of_two_hills(ref_point=[-0.2, -0.3]).ask(4)
    assert torch.stack(ref_points).tolist() == [[-0.2, -0.3]] * 4


def test_early_points_keep_off_the_faces(monkeypatch):
    # The model's bowl would keep them off by itself.
    monkeypatch.setattr(driver, "_bowl", lambda gp: [gp])
    X = rand(14, 6)
    Y = rand(14, 2) + X[:, :2]

    def share_on_faces():
        optimizer = Optimizer([[0] * 6, [1] * 6], 2, seed=0)
        optimizer.tell(X, Y)
        return (optimizer.ask(4) % 1 == 0).double().mean()

    with_the_rule = share_on_faces()
    monkeypatch.setattr(point_by_point, "_CORNER_PENALTY", 0.0)
    assert with_the_rule < share_on_faces() / 2


def test_late_points_are_free_to_go_to_the_faces(monkeypatch):
    with_the_rule = told_of_two_hills().ask(2)
    monkeypatch.setattr(point_by_point, "_CORNER_PENALTY", 0.0)
    torch.manual_seed(0)
    assert torch.equal(told_of_two_hills().ask(2), with_the_rule)
