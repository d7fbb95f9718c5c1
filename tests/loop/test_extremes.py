"""Units, sizes and modes far from the usual ones."""

import math
import sys

import moocore
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from matplotlib import pyplot

from botorch_ehvi3d import Optimizer, fit_gp
from botorch_ehvi3d.geometry.fronts import is_nondominated
from botorch_ehvi3d.geometry.volume import hypervolume
from tests.functions import UNIT_SQUARE, two_hills
from tests.helpers import rand, sphere, tensor

pytestmark = pytest.mark.usefixtures("short_searches")


@pytest.mark.parametrize(
    ("units", "has_levels"),
    [((1e-15,) * 3, False), ((1e15,) * 3, True), ((1e-15, 1, 1e15), True)],
)
def test_input_limits_hold_in_any_units(units, has_levels):
    units = tensor(units)
    space = {
        "bounds": torch.stack([units, 10 * units]),
        "equality_constraints": [([0, 1, 2], 1 / units, 14)],
        "discrete_dims": {0: units[0] * tensor([1, 2.2, 4.7])} if has_levels else None,
    }
    limit = ([0, 2], -1 / units[::2], -6)
    optimizer = Optimizer(
        num_objectives=2, inequality_constraints=[limit], seed=0, **space
    )
    optimizer.run(lambda x: two_hills((x / units)[:2] / 10), 12, 2, progress=False)
    X = optimizer.X / units
    assert X.sum(1).tolist() == pytest.approx([14] * 12, rel=1e-9)
    assert (X[:, 0] + X[:, 2] <= 6 + 1e-8).all()
    with pytest.raises(ValueError, match="empty"):
        Optimizer(
            num_objectives=2, inequality_constraints=[(*limit[:2], -3.9)], **space
        )


def test_a_limit_holds_at_the_small_end_of_a_log_scale():
    optimizer = Optimizer(
        [[1e-15] * 2, [1] * 2],
        2,
        log_dims=[0, 1],
        inequality_constraints=[([0, 1], [-1, -1], -1e-12)],
        seed=0,
    )
    X = optimizer.run(torch.log, 10, 2, progress=False).X
    assert (X.sum(1) <= 1e-12 * (1 + 1e-9)).all()
    assert len(X.unique(dim=0)) == 10


@pytest.mark.parametrize("penalty", [1e140, sys.float_info.max])
@pytest.mark.parametrize(("m", "sign"), [(2, -1), (3, 1)])
def test_penalties_up_to_the_largest_float(penalty, m, sign, monkeypatch):
    def checking(function):
        def checked(points, **options):
            assert np.isfinite(points).all()
            return function(points, **options)

        return checked

    for name in ("is_nondominated", "hypervolume"):
        monkeypatch.setattr(moocore, name, checking(getattr(moocore, name)))

    def f(x):
        real = [math.exp((x - c).square().sum()) for c in (0.1, 0.5, 0.8)[:m]]
        return [sign * y for y in (real if x[0] < 0.3 else [penalty] * m)]

    optimizer = Optimizer(UNIT_SQUARE, m, maximize=sign < 0, seed=0).run(f, 16, 2)
    assert len(optimizer.X) == 16
    assert (optimizer.pareto_X[:, 0] < 0.3).all()
    pyplot.close(optimizer.plot())
    model = fit_gp(optimizer.X, optimizer.Y, maximize=sign < 0)
    assert model.posterior(rand(3, 2)).mean.abs().max() < 10


def test_dominance_takes_any_values_and_any_number_of_objectives():
    Y = tensor([[math.nan, 1, 1], [0, 1, 1], [math.inf, 0, 0], [-math.inf, 0, 2]])
    assert is_nondominated(Y).tolist() == [False, True, True, True]
    Y = rand(4, 300)
    assert is_nondominated(torch.cat([Y, Y[:1] / 2])).tolist() == [True] * 4 + [False]


def test_the_hypervolume_takes_any_units_and_any_number_of_objectives():
    Y, units = sphere(9, 3), tensor([1e300, 1e-300, 1e200])
    truth = moocore.hypervolume(Y.numpy(), ref=[0] * 3, maximise=True)
    assert hypervolume(Y * units, 0 * units) == pytest.approx(truth * 1e200)
    Y = 1 + rand(2, 40)
    truth = Y.prod(1).sum() - Y.amin(0).prod()
    assert truth / 2 <= hypervolume(Y, 0 * Y[0], quick=True) <= 1.01 * truth


def test_the_progress_bar_takes_more_objectives_than_moocore(capsys):
    optimizer = Optimizer(UNIT_SQUARE, 33, num_initial=4)
    optimizer.run(lambda x: -((x[0] - torch.linspace(0, 1, 33)) ** 2), 4)
    assert "hypervolume=" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noisy": True},
        {"model_factory": SingleTaskGP},
        {"cat_dims": {0: [0, 0.5, 1]}},
    ],
)
def test_inference_mode_changes_no_point(options):
    def run():
        optimizer = Optimizer(UNIT_SQUARE, 2, seed=0, **options)
        optimizer.run(two_hills, 8, 2, progress=False).predict([0.5, 0.5])
        return torch.cat([optimizer.X, optimizer.ask()])

    with torch.inference_mode():
        X = run()
    assert torch.equal(X, run())
