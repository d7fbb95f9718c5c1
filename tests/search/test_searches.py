import pytest
import torch

from botorch_ehvi3d.geometry.directions import spread_directions
from botorch_ehvi3d.search.moead import moead
from botorch_ehvi3d.search.vaea import select_by_angle, vaea
from botorch_ehvi3d.search.variation import breed, differential
from tests.helpers import rand, sphere


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def quarter_circle(X):
    """The front is the unit circle, where all inputs but the first are 0.5."""
    radius = 1 - (X[:, 1:] - 0.5).square().sum(1, keepdim=True)
    angle = torch.pi / 2 * X[:, :1]
    return radius * torch.cat([angle.cos(), angle.sin()], 1)


def test_offspring_are_new_and_stay_in_the_cube(generator):
    X = rand(500, 4).round(decimals=1)
    for children in (breed(X, generator), differential(X, X.flip(0), X, generator)):
        assert ((children >= 0) & (children <= 1)).all()
        assert (children != X).any(1).double().mean() > 0.8


def test_vaea_converges_and_spreads(generator):
    X, Y = vaea(quarter_circle, rand(40, 4), 40, 60, generator)
    assert torch.equal(Y, quarter_circle(X))
    assert Y.norm(dim=1).min() > 0.97
    # Seen from the ideal point, no gap is three times that of an even spread.
    angles = torch.atan2(*(Y.amax(0) - Y).T).sort().values
    assert angles.diff().max() < 3 * torch.pi / 2 / 39
    assert X[:, 0].max() - X[:, 0].min() > 0.95


def test_selection_by_angle_keeps_better_fronts_and_repeats_no_row():
    best = sphere(6, 3)
    Y = torch.cat([best, (sphere(10, 3) - 2).repeat(3, 1)])
    rows = select_by_angle(Y, 20).tolist()
    assert len(set(rows)) == 20
    assert set(range(6)) <= set(rows)


def test_moead_solves_every_direction(generator):
    directions = spread_directions(2, 50, seed=0)

    def score(X, to_beat=None):
        return quarter_circle(X) @ directions.T

    X = moead(score, rand(10, 4), directions, 50, generator)
    assert score(X).diagonal().min() > 0.995
